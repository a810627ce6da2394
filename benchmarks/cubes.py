"""Cubes that slide, spin and are tossed, over 100 steps in float32, beside Gauss-Seidel in JAX."""

import argparse
import functools
from collections.abc import Callable

import jax
import numpy as np

from benchmarks.measure import best_times, describe_machine, pin_to_cores, print_table
from benchmarks.problems import cubes


def _distance(solve: Callable) -> Callable:
    def distance(scene: jax.Array) -> tuple:
        centre, solved = cubes.final_position(scene, solve)
        return centre[0], solved

    return distance


@functools.cache
def _in_float64(compliance: float) -> Callable:
    return jax.jit(jax.vmap(_distance(cubes.by_solver(compliance))))


def reference(scenes: np.ndarray, compliance: float) -> tuple[np.ndarray, np.ndarray]:
    """The distances in float64, and their slopes in friction; NaN where those are not smooth."""
    steps = -1e-4, 0, 1e-4
    less, same, more = (_in_float64(compliance)(scenes + h * np.eye(8)[0])[0] for h in steps)
    is_smooth = abs(more - 2 * same + less) < 0.002 * abs(more - less)
    return same, np.where(is_smooth, (more - less) / 2e-4, np.nan)


def _rows(name: str, solve: Callable, compliance: float, count: int) -> list[list]:
    distance, rows = _distance(solve), []
    runs = [jax.jit(jax.vmap(f)) for f in (distance, jax.grad(distance, has_aux=True))]
    for kind in cubes.KINDS:
        scenes = cubes.scenes(kind, count)
        calls = {k: functools.partial(run, scenes.astype("f")) for k, run in enumerate(runs)}
        (x, solved), slopes = calls[0](), np.asarray(calls[1]()[0][:, 0])
        exact, expected = reference(scenes, compliance)
        is_right = abs(slopes / expected - 1) < 0.02
        counts = solved.sum(), np.isfinite(slopes).sum()
        right = f"{is_right.sum()} of {np.isfinite(expected).sum()}"
        times = (f"{t / count * 1e3:.1f}" for t in best_times(calls, repeats=3).values())
        rows.append([name, kind, *counts, right, f"{np.median(abs(x - exact)):.0e}", *times])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=64, help="scenes of each kind")
    parser.add_argument("--compliances", type=float, nargs="+", default=[1e-3, 0])
    given = parser.parse_args()
    pin_to_cores(1)
    print(describe_machine())
    solvers = [(f"compliance={c:g}", cubes.by_solver(c), c) for c in given.compliances]
    solvers.append(("30 sweeps", cubes.by_gauss_seidel, given.compliances[-1]))
    header = ["solver", "cubes", "solved", "finite gradients", "within 2%, where smooth"]
    rows = (row for solver in solvers for row in _rows(*solver, given.count))
    print_table([*header, "median error, m", "ms a scene", "with the gradient"], rows)


if __name__ == "__main__":
    main()
