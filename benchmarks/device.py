"""Throughput on whatever device JAX has, in one table. It needs no data and no other solver."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.measure import best_times, compiled, describe_machine, print_table
from benchmarks.problems import qp_batches, workloads


def _row(name: str, solve: Callable, arrays: tuple, share_solved: Callable[[Any], float]) -> list:
    """The gradient is that of Σx² in the last array."""

    def loss(*arrays: Any) -> jax.Array:
        return (solve(*arrays) ** 2).sum()

    alone, seconds = compiled(solve, *arrays)
    both, more_seconds = compiled(jax.grad(loss, len(arrays) - 1), *arrays)
    times, x = best_times({"alone": alone, "both": both}, repeats=5).values(), np.asarray(alone())
    with jax.enable_x64(True):
        solved = share_solved(x)
    each = (f"{time / len(x) * 1e6:,.2f}" for time in times)
    return [name, f"{len(x):,}", *each, f"{solved:.1%}", f"{seconds:.1f}", f"{more_seconds:.1f}"]


def measure(name: str, dtype: type, count: int | None) -> list:
    tol = 2e-4 if dtype is np.float32 else 1e-6
    if name in qp_batches.RANDOM:
        batch = qp_batches.random(name, count or 4096).astype(dtype)
        return _row(
            name, batch.mapped(qp_batches.solve), batch, lambda x: batch.share_solved(x, tol)
        )
    workload = workloads.make(name, count).transformed(lambda array: array.astype(dtype))
    solve = jax.vmap(lambda *arrays: workload.solver()(*arrays).x)
    return _row(name, solve, workload.inputs, lambda x: workload.share_solved(x, tol))


def main() -> None:
    names = [*workloads.NAMES, *qp_batches.RANDOM]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--count", type=int, help="of instances; a GPU may need more to fill it")
    parser.add_argument("--float64", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.float64)
    dtype = np.float64 if arguments.float64 else np.float32
    print(describe_machine())
    header = [dtype.__name__, "instances", "µs each", "with the gradient", "solved"]
    print_table(
        [*header, "compilation, s", "with the gradient"],
        (measure(name, dtype, arguments.count) for name in arguments.only),
    )


if __name__ == "__main__":
    main()
