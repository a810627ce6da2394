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
    "The Jacobian changes between this point and the exact solution, as near a multiple root, a "
    "kink or the edge of a flat region. Its derivative is in doubt, and it may not be unique."
)


def _active(local: Local, free: np.ndarray) -> np.ndarray:
    """The Jacobian of the equations that hold near a nondegenerate solution."""
    matrix = local.of_g.copy()
    matrix[free] = local.of_f[free]
    return matrix


def _beside(problem: Problem, local: Local, move: np.ndarray) -> list[Local]:
    points = local.x + np.array([-move, move])
    points = np.clip(points, local.lower, local.upper) if problem.model.g is None else points
    return [evaluate(problem, x) for x in points]


def _rounding_of_f(problem: Problem, local: Local, move: np.ndarray) -> np.ndarray:
    """The rounding error of F, which its slopes do not show if terms cancel inside it.

    Over a short move, the mean of the Jacobians at both ends predicts the change of a smooth F
    all but exactly. What it misses is taken for rounding.
    """
    misses = [
        near.f - local.f - (near.of_f + local.of_f) @ (near.x - local.x) / 2
        for near in _beside(problem, local, move)
    ]
    return np.nan_to_num(np.abs(misses), posinf=0).max(axis=0)


def _jacobian_change(problem: Problem, local: Local, free: np.ndarray, epsilon: float) -> float:
    """Kantorovich's measure: the relative change within two Newton steps, to either side."""
    matrix = _active(local, free)
    jitter = np.zeros_like(local.x)
    jitter[free] = np.random.default_rng(0).uniform(0.5, 1, len(free))
    jitter *= np.maximum(np.abs(local.x), epsilon)
    rounding = _rounding_of_f(problem, local, epsilon**0.5 * jitter)
    errors = local.violation.copy()
    errors[free] = (local.f + np.copysign(rounding, local.f))[free]
    reach = 2 * np.linalg.solve(matrix, errors)
    reach += np.copysign(16 * epsilon * jitter, reach)  # the rounding of x itself
    changes = [_active(near, free) - matrix for near in _beside(problem, local, reach)]
    relative = np.linalg.solve(matrix, np.nan_to_num(changes, posinf=0, neginf=0))
    return float(np.abs(np.linalg.eigvals(relative)).max())


def judge(problem: Problem, local: Local, sets: dict, regular: Any, epsilon: float) -> Verdict:
    """At a solution. `regular` is the outcome of Proposition 6.1."""
    if not local.is_factorized:
        return Verdict(obstacle=_DEGENERATE) if len(sets["beta"]) else Verdict(is_smooth=None)
    doubt = regularity.condition(_active(local, sets["alpha"])) * epsilon
    is_isolated = doubt <= 0.01
    change = 0.0
    if is_isolated and not problem.model.is_affine:
        change = _jacobian_change(problem, local, sets["alpha"], epsilon)
    if change > _STEADY:
        return Verdict(obstacle=_UNSTEADY)
    if len(sets["beta"]):
        return Verdict(regular or None, obstacle=_DEGENERATE)
    accuracy = limits(problem.data.x0).accuracy
    if change > 2 * accuracy:  # it was measured over twice the error of x
        return Verdict(is_unique=True, obstacle=_UNSTEADY)
    is_smooth = doubt <= accuracy / 10
    return Verdict(is_isolated or None, is_smooth, "" if is_smooth else _SINGULAR)
