"""Batches along a grid or in time, with default options, beside their peers on one core."""

import argparse

import jax
import numpy as np

from benchmarks.measure import best_times, compiled, describe_machine, pin_to_cores, print_table
from benchmarks.problems.paths import CASES


def _row(name: str, size: int | None, count: int | None, with_gradient: bool) -> list:
    case = CASES[name](**{key: a for key, a in (("size", size), ("count", count)) if a})
    calls, data = {}, jax.numpy.asarray(case.data)
    calls["solve"], seconds = compiled(jax.vmap(case.solve), data)
    if with_gradient:
        gradient = jax.grad(lambda one: (case.solve(one)[0] ** 2).sum())
        calls["gradient"] = compiled(jax.vmap(gradient), data)[0]
    times, (x, solved) = best_times(calls, repeats=3), calls["solve"]()
    each, compared = 1e6 / len(data) / case.solves, ["", "", ""]
    if case.peer and data.dtype == np.float64:
        answers, peer = min((case.peer(case.data) for _ in range(4)), key=lambda run: run[1])
        error = np.abs(np.asarray(answers) - x).max()
        compared = [f"{peer * each:,.0f}", f"{times['solve'] / peer:.1f}", f"{error:.0e}"]
    ratio = f"{times['gradient'] / times['solve']:.1f}" if with_gradient else ""
    ours = [f"{solved.sum()} of {len(data)}", f"{times['solve'] * each:,.0f}"]
    return [name, size or "", *ours, *compared, ratio, f"{seconds:.0f}"]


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
    print(describe_machine())
    header = ["work", "n", "solved", "µs a solve", "its peer's", "ours over that", "difference"]
    rows = (_row(name, n, given.count, given.gradients) for name in given.only for n in given.sizes)
    print_table([*header, "with the gradient, over the solve", "compilation, s"], rows)


if __name__ == "__main__":
    main()
