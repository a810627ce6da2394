"""Whether a solution is isolated, and a smooth function of the parameters."""

from typing import Any, NamedTuple

import numpy as np

from gcp_jax._diagnostics import regularity
from gcp_jax._diagnostics.local import Local, evaluate
from gcp_jax._problem.intake import Problem
from gcp_jax._tolerances import limits

_STEADY = 0.25  # the largest relative change of the Jacobian over the distance to the solution


class Verdict(NamedTuple):
    is_unique: bool | None = None
    is_smooth: bool | None = False
    obstacle: str = ""


_DEGENERATE = (
    "The solution is degenerate, so derivatives are one-sided. "
    "Options(derivative_smoothing=1e-4) blends both sides."
)
_SINGULAR = (
    "The active equations are singular or nearly so, and the solution may not be unique. "
    "Derivatives that this leaves in doubt are NaN. Fix a variable (a numeraire), remove a "
    "redundant constraint or add a small multiple of x to F."
)
_UNSTEADY = (
    "The Jacobian changes between this point and the exact solution, as at a multiple root, a kink "
    "or the edge of a flat region. The solution may not be unique, nor have a derivative."
)


def _active(local: Local, free: np.ndarray) -> np.ndarray:
    """The Jacobian of the equations that hold near a nondegenerate solution."""
    matrix = local.of_g.copy()
    matrix[free] = local.of_f[free]
    return matrix


def _is_steady(problem: Problem, local: Local, free: np.ndarray, epsilon: float) -> bool:
    """Kantorovich's test: the Jacobian hardly changes within two Newton steps, to either side."""
    matrix = _active(local, free)
    errors = local.violation.copy()
    errors[free] = local.f[free]
    jitter = np.zeros_like(errors)
    jitter[free] = np.random.default_rng(0).uniform(8, 16, len(free)) * epsilon
    reach = 2 * np.linalg.solve(matrix, errors)
    reach += np.where(reach < 0, -jitter, jitter) * np.maximum(np.abs(local.x), epsilon)
    for x in (local.x - reach, local.x + reach):
        x = np.clip(x, local.lower, local.upper) if problem.model.g is None else x
        change = np.nan_to_num(_active(evaluate(problem, x), free) - matrix, posinf=0, neginf=0)
        if np.abs(np.linalg.eigvals(np.linalg.solve(matrix, change))).max() > _STEADY:
            return False
    return True


def judge(problem: Problem, local: Local, sets: dict, regular: Any, epsilon: float) -> Verdict:
    """At a solution. `regular` is the outcome of Proposition 6.1."""
    if not local.is_factorized:
        return Verdict(obstacle=_DEGENERATE) if len(sets["beta"]) else Verdict(is_smooth=None)
    doubt = regularity.condition(_active(local, sets["alpha"])) * epsilon
    is_isolated = doubt <= 0.01
    is_affine = problem.model.is_affine
    if is_isolated and not is_affine and not _is_steady(problem, local, sets["alpha"], epsilon):
        return Verdict(obstacle=_UNSTEADY)
    if len(sets["beta"]):
        return Verdict(regular or None, obstacle=_DEGENERATE)
    is_smooth = doubt <= limits(problem.data.x0).accuracy / 10
    return Verdict(is_isolated or None, is_smooth, "" if is_smooth else _SINGULAR)
