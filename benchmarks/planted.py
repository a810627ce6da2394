"""Planted solutions in bad units: how often the status, x and the gradient are right."""

import argparse
from typing import Any

import numpy as np

import gcp_jax as gcp
from benchmarks.measure import print_table
from benchmarks.problems import planted


def check(kind: str, dtype: Any, count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """For each instance, what happened.

    Rounding the data alone moves x by ε times the condition number. Past 0.01 / ε it may move x
    anywhere, so there a success is held to the KKT conditions instead.
    """
    problems, eps = planted.make(kind, count, seed), np.finfo(dtype).eps
    sols, z, gradient = planted.solve(problems, dtype)
    x, errors = z[:, : planted.N], planted.backward_errors(problems, z)
    expected, condition = planted.reference(problems)
    if kind == "LP":  # the copies of a row share its gradient
        is_copy = problems.variant == 2
        gradient[is_copy, 0], gradient[is_copy, 1] = gradient[is_copy, :2].sum(1), 0
    floor = 1e-2 if dtype == np.float32 else 1e-3
    allowed = floor + 30 * eps * condition

    def is_off(actual: np.ndarray, wanted: np.ndarray, share: np.ndarray) -> np.ndarray:
        return np.abs(actual - wanted).max(1) > share * np.maximum(np.abs(wanted).max(1), 1)

    success, is_well_posed = np.asarray(sols.success), condition < 0.01 / eps
    is_strict = success & (problems.variant != 3)
    return {
        "false successes": success
        & np.where(is_well_posed, is_off(x, problems.z[:, : planted.N], allowed), errors > floor),
        "false proofs": np.asarray(sols.status) == gcp.Status.INFEASIBLE,
        "wrong gradients": is_strict & is_off(gradient, expected, 3 * allowed),
        "well posed": is_well_posed,
        "unsolved": is_well_posed & ~success,
        "NaN gradients": is_well_posed & is_strict & np.isnan(gradient).any(1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000, help="instances of each kind")
    parser.add_argument("--seed", type=int, default=0)
    arguments, rows = parser.parse_args(), []
    for dtype in (np.float32, np.float64):
        for kind in planted.KINDS:
            found = check(kind, dtype, arguments.count, arguments.seed)
            rows.append([kind, dtype.__name__, *(f"{mask.sum():,}" for mask in found.values())])
    print_table(["kind", "precision", *found], rows)


if __name__ == "__main__":
    main()
