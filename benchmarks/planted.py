"""Planted problems in bad units: whether the status, x and the gradient keep the manual's word."""

import argparse
from typing import Any

import numpy as np

import gcp_jax as gcp
from benchmarks.measure import describe_machine, print_table
from benchmarks.problems import planted

# From "Precision" in docs/choosing.md.
BACKWARD_ERRORS = {"float32": (1e-5, 1e-5), "float64": (1e-11, 1e-7)}  # affine, and curved
GRADIENT_ERRORS = {"float32": 1e-2, "float64": 1e-4}


def _error(actual: np.ndarray, wanted: np.ndarray, least: np.ndarray | float = 0) -> np.ndarray:
    return np.abs(actual - wanted).max(1) / np.maximum(np.abs(wanted).max(1), least)


def check(kind: str, dtype: Any, count: int, seed: int = 0) -> tuple[dict, dict]:
    """For each instance, what happened; and the errors of the successes and the finite gradients.

    Past a condition number of 0.01 / ε, rounding the data may move x anywhere. A gradient is then
    compared only if the solve has ended on the planted rows, and these differ beyond rounding.
    Past 1e15 there is no reference.
    """
    problems, eps, name = planted.make(kind, count, seed), np.finfo(dtype).eps, np.dtype(dtype).name
    sols, z, gradient = planted.solve(problems, dtype)
    expected, condition = planted.reference(problems, dtype)
    if kind == "LP":  # the copies of a row share its gradient
        is_copy = problems.variant == 2
        gradient[is_copy, 0], gradient[is_copy, 1] = gradient[is_copy, :2].sum(1), 0
    x_errors = _error(z[:, : planted.N], problems.z[:, : planted.N])
    errors = _error(gradient, expected, np.abs(problems.weights).max(1))

    success, is_well_posed = np.asarray(sols.success), condition < 0.01 / eps
    limit = BACKWARD_ERRORS[name][kind == "NCP"]
    is_off = (planted.backward_errors(problems, z) > limit) | (
        is_well_posed & (x_errors > limit * condition)
    )
    is_same = (
        ((z != 0) == (problems.z != 0)).all(1) & (problems.angle > 100 * eps) & (condition < 1e15)
    )
    is_compared = success & (problems.variant != 3) & (is_well_posed | is_same)
    is_nan = np.isnan(gradient).any(1)
    found = {
        "well posed": is_well_posed,
        "unsolved": is_well_posed & ~success,
        "false successes": success & is_off,
        "false proofs": np.asarray(sols.status) == gcp.Status.INFEASIBLE,
        "wrong gradients": is_compared & (errors > GRADIENT_ERRORS[name]),
        "NaN gradients": is_compared & is_well_posed & is_nan,
    }
    return found, {
        "x": x_errors[success & is_well_posed],
        "gradient": errors[is_compared & ~is_nan],
    }


def check_singular(is_curved: bool, dtype: Any, count: int, seed: int = 0) -> dict:
    problems = planted.Singular.make(count, seed)
    sols, residuals = problems.solve(dtype, is_curved)
    success, is_solvable = np.asarray(sols.success), problems.is_solvable
    return {
        "with a ray": is_solvable,
        "unsolved": is_solvable & ~success,
        "false successes": success
        & (~is_solvable | (residuals > 2e-3 * abs(problems.q[:, :-1]).max(1).clip(1))),
        "false proofs": is_solvable & (np.asarray(sols.status) == gcp.Status.INFEASIBLE),
    }


def _counts(found: dict) -> list[str]:
    return [f"{mask.sum():,}" for mask in found.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000, help="instances of each kind")
    parser.add_argument("--seed", type=int, default=0)
    arguments, counts, spreads, singular = parser.parse_args(), [], [], []
    print(describe_machine())
    for dtype in (np.float32, np.float64):
        for kind in planted.KINDS:
            found, errors = check(kind, dtype, arguments.count, arguments.seed)
            counts.append([kind, dtype.__name__, *_counts(found)])
            quantiles = np.ravel([np.quantile(a, [0.5, 0.99, 1]) for a in errors.values()])
            spreads.append([kind, dtype.__name__, *(f"{a:.0e}" for a in quantiles)])
        for call in ("solve_lcp", "solve_ncp"):
            rays = check_singular(call == "solve_ncp", dtype, arguments.count, arguments.seed)
            singular.append([call, dtype.__name__, *_counts(rays)])
    print_table(["kind", "precision", *found], counts)
    titles = ["x: median", "99%", "largest", "gradient: median", "99%", "largest"]
    print_table(["kind", "precision", *titles], spreads)
    print_table(["call", "precision", *rays], singular)


if __name__ == "__main__":
    main()
