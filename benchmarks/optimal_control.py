"""HJB quasi-variational inequalities, beside Howard's policy iteration in SciPy's sparse LU."""

import argparse
import resource
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import best_times, describe_machine, pin_to_cores, print_table
from benchmarks.problems.optimal_control import MODELS, Control

SPARSE = gcp.Options(jacobian="sparse")


def solver(model: Control) -> Any:
    return lambda V, theta=1.0: gcp.solve(model.F, model.G, V, (theta,), options=SPARSE)


def starts(make: Any, n: int) -> dict[str, np.ndarray]:
    """A good one is the solution at 10% less cost; the others know nothing."""
    model = make(n)
    size = model.waiting.offsets.shape[-1]
    high = 100 + 10 * np.sin(np.linspace(0, 9, size))
    return {
        "good": np.asarray(solver(model)(np.zeros(size), 0.9).x),
        "zero": 0 * high,
        "high": high,
    }


def _runs(make: Any, n: int) -> Iterator[list]:
    model, reference = make(n), None
    solve = solver(model)
    for name, start in starts(make, n).items():
        (V, count), sol = model.howard(start), solve(start)
        reference = V if count is not None else reference
        error = np.abs(sol.x - reference).max() / np.abs(reference).max()
        calls = {"ours": lambda start=start: solve(start)}
        if count is not None:
            calls["Howard"] = lambda start=start: model.howard(start)
        seconds = best_times(calls, repeats=1 if (count or 0) > 100 else 3)
        limit = 100 if count is None or count >= 200 else 3 * count + 10
        ratio = seconds["ours"] / seconds.get("Howard", np.nan)
        is_solved = bool(sol.success) and error <= 1e-4
        yield [make.__name__, n, name, is_solved, int(sol.evaluations), count, limit, ratio]


def _has_right_gradient(model: Control, start: np.ndarray) -> bool:
    solve, step = solver(model), 1e-5
    V = solve(start).x
    slope = jax.grad(lambda theta: solve(V, theta).x.mean())(1.0)
    options = gcp.Options(jacobian="sparse", tol=1e-9)
    above, below = (
        gcp.solve(model.F, model.G, V, (1 + h,), options=options).x.mean() for h in (step, -step)
    )
    return bool(np.isclose(slope, (above - below) / (2 * step), rtol=1e-2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--only", nargs="+", help="the names of the models to use")
    parser.add_argument("--no-gradients", action="store_true")
    arguments, rows, gradients = parser.parse_args(), [], []
    pin_to_cores(1)
    print(describe_machine())
    warnings.simplefilter("ignore")  # Howard's method meets singular policies
    for make in (m for m in MODELS if not arguments.only or m.__name__ in arguments.only):
        for n in arguments.sizes:
            rows += _runs(make, n)
        if not arguments.no_gradients:
            n = arguments.sizes[0]
            gradients.append(_has_right_gradient(make(n), starts(make, n)["good"]))
        jax.clear_caches()
    header = (
        "model",
        "n",
        "start",
        "solved",
        "evaluations",
        "Howard",
        "target",
        "time over Howard's",
    )
    print_table(header, ([*row[:-1], f"{row[-1]:.2f}"] for row in rows))
    ratios = np.array([row[-1] for row in rows if row[1] >= 5000 and row[5]] or [np.nan])
    print(
        f"\n{sum(row[3] for row in rows)} of {len(rows)} solved, "
        f"{sum(row[4] <= row[6] for row in rows)} within the target; from n = 5,000 the median "
        f"time is {np.median(ratios):.2f} of Howard's, and {np.sum(ratios <= 1.5)} of "
        f"{len(ratios)} are within 1.5; {sum(gradients)} of {len(gradients)} gradients right; "
        f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"
    )


if __name__ == "__main__":
    main()
