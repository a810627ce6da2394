"""Batches along a grid or in time, with default options, beside their peers on one core."""

import argparse

import jax
import numpy as np

from benchmarks.measure import (
    BESIDE,
    beside,
    best_times,
    compiled,
    describe_machine,
    pin_to_cores,
    print_table,
)
from benchmarks.problems.paths import CASES

PEERS = dict.fromkeys(["puts", "growth"], "a JAX solver for the one model")
PEERS |= {"masses": "PIQP, multistage", "unicycle": "Fatrop"}


def _row(name: str, size: int | None, count: int | None, with_gradient: bool) -> list:
    case = CASES[name](**{key: a for key, a in (("size", size), ("count", count)) if a})
    calls, data = {}, jax.numpy.asarray(case.data)
    calls["solve"], seconds = compiled(jax.vmap(case.solve), data)
    if with_gradient:
        gradient = jax.grad(lambda one: (case.solve(one)[0] ** 2).sum())
        calls["gradient"] = compiled(jax.vmap(gradient), data)[0]
    times, (x, solved) = best_times(calls, repeats=3), calls["solve"]()
    count = len(data) * case.solves
    compared = [*beside("", times["solve"] / count, 1)[:2], "", "", ""]
    if case.peer and data.dtype == np.float64:
        answers, peer = min((case.peer(case.data) for _ in range(4)), key=lambda run: run[1])
        error = np.abs(np.asarray(answers) - x).max()
        compared = [*beside(PEERS[name], times["solve"] / count, peer / count), f"{error:.0e}"]
    ratio = f"{times['gradient'] / times['solve']:.1f}" if with_gradient else ""
    title = f"{name}, n = {size:,}" if size else name
    return [title, f"{solved.sum()} of {len(data)}", *compared, ratio, f"{seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--sizes", type=int, nargs="+", default=[None], help="with multipliers")
    parser.add_argument("--count", type=int, help="of instances")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--gradients", action="store_true")
    given = parser.parse_args()
    pin_to_cores(1)
    jax.config.update("jax_enable_x64", not given.float32)
    print(describe_machine("PIQP", "CasADi"))
    header = ["work", "solved", *BESIDE, "answers differ by"]
    rows = (_row(name, n, given.count, given.gradients) for name in given.only for n in given.sizes)
    print_table([*header, "with the gradient, over the solve", "compilation, s"], rows)


if __name__ == "__main__":
    main()
