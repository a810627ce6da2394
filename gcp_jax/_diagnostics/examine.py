"""Examines a result on the host and explains it."""

import dataclasses
from typing import Any

import numpy as np

from gcp_jax._diagnosis import Component, Diagnosis, listing
from gcp_jax._diagnostics import regularity, uniqueness
from gcp_jax._diagnostics.advice import advice
from gcp_jax._diagnostics.conflicts import conflicting_rows
from gcp_jax._diagnostics.local import LARGEST_FACTORIZED, Local, evaluate, try_derivative
from gcp_jax._diagnostics.uniqueness import Verdict
from gcp_jax._problem.intake import Problem
from gcp_jax._problem.model import Model
from gcp_jax._solution import Status

_WORST_LISTED = 5


class _Names:
    """The paths of a problem's variables and rows."""

    def __init__(self, problem: Problem) -> None:
        self._of_x = problem.x_layout.labels()
        self._of_f = problem.f_layout.labels()

    def __call__(self, prefix: str, members: Any) -> tuple[str, ...]:
        return tuple(prefix + (self._of_x if prefix == "x" else self._of_f)[i] for i in members)


def examine(problem: Problem, as_solved: Problem, status: Status) -> Diagnosis:
    """`problem` has the fullest Jacobian that its size allows, and `as_solved` the user's kind."""
    local = evaluate(problem)
    names = _Names(problem)
    epsilon = float(np.finfo(problem.data.x0.dtype).eps)
    non_finite = _non_finite(local, names, has_g=problem.model.g is not None)
    is_factorized = not non_finite and len(local.x) <= LARGEST_FACTORIZED
    violation = np.where(np.isfinite(local.f + local.g), local.violation, -np.inf)
    local = local._replace(violation=violation, is_factorized=is_factorized)

    sets = _index_sets(local, float(problem.data.tol))
    regular, reason = _test_regularity(local, sets, not non_finite, epsilon)
    is_solution = "alpha" in sets
    verdict = uniqueness.judge(problem, local, sets, regular, epsilon) if is_solution else Verdict()
    if not as_solved.model.is_dense and not non_finite:
        verdict = _with_own_solver(verdict, as_solved, names)
    may_conflict = not is_solution and not non_finite and local.of_f is not None
    may_conflict &= problem.model.is_affine and problem.model.g is None

    diagnosis = Diagnosis(
        status=status,
        residual=float(np.abs(local.violation).max()),
        worst=_worst(local, names),
        non_finite=non_finite,
        zero_rows=names("F", _zeros(local.f_rows)) + names("G", _zeros(local.g_rows)),
        zero_columns=names("x", np.intersect1d(_zeros(local.f_columns), _zeros(local.g_columns))),
        row_spread=_spread(local.f_rows),
        column_spread=_spread(local.f_columns),
        index_sets={name: names("F", members) for name, members in sets.items()},
        condition=float(np.linalg.cond(local.v)) if is_factorized else None,
        regular=regular,
        regularity=reason,
        locally_unique=verdict.is_unique,
        derivative_reliable=verdict.is_smooth,
        advice=(),
        conflicts=names("F", conflicting_rows(local)) if may_conflict else (),
        derivative_obstacle=verdict.obstacle,
    )
    is_exact = problem.data.smoothing is None
    needs_smoothing = is_solution and is_exact and _is_lp(problem.model, local)
    return dataclasses.replace(diagnosis, advice=tuple(advice(diagnosis, epsilon, needs_smoothing)))


def _is_lp(model: Model, local: Local) -> bool:
    if not (model.kind.minimizes and model.is_affine and model.has_entries):
        return False
    return not abs(local.of_f[: model.kind.primal, : model.kind.primal]).sum()


def _non_finite(local: Local, names: _Names, has_g: bool) -> tuple[str, ...]:
    arrays = {"x": local.x, "F": local.f, "G": local.g, "∇F": local.f_rows, "∇G": local.g_rows}
    shown = (name for name, a in arrays.items() if a is not None and (has_g or "G" not in name))
    return sum((names(name, np.flatnonzero(~np.isfinite(arrays[name]))) for name in shown), ())


def _worst(local: Local, names: _Names) -> tuple[Component, ...]:
    sizes = np.abs(local.violation)
    rows = [i for i in np.argsort(-sizes, kind="stable")[:_WORST_LISTED] if sizes[i] > 0]
    columns = sizes, local.f, local.g, local.lower, local.upper
    return tuple(Component(names("F", [i])[0], *(float(a[i]) for a in columns)) for i in rows)


def _zeros(norms: np.ndarray | None) -> np.ndarray:
    return np.zeros(0, int) if norms is None else np.flatnonzero(norms == 0)


def _spread(norms: np.ndarray | None) -> float | None:
    if norms is None or not np.isfinite(norms).all():
        return None
    return float(norms.max() / norms[norms > 0].min()) if norms.any() else 1.0


def _less(values: np.ndarray, allowance: np.ndarray) -> np.ndarray:
    return values - np.clip(values, -allowance, allowance)


def _index_sets(local: Local, tol: float) -> dict[str, np.ndarray]:
    """Sections 4 and 6, to within the tolerance. At an upper bound, signs are mirrored."""
    f = _less(local.f, local.f_allowance)
    slack = np.nan_to_num(local.g_allowance, posinf=0)
    below = _less(local.g - local.lower, slack)
    above = _less(local.g - local.upper, slack)
    excused = np.abs(np.clip(f, above, below)) <= tol
    complementary = (np.abs(local.violation) <= tol) | excused & np.isfinite(local.violation)
    positive = ~complementary & (local.violation > 0)
    sets = {"C": complementary, "P": positive, "N": ~complementary & ~positive}
    if complementary.all():
        # Near a degenerate solution both F and the slack may be far above the residual.
        near = 10 * tol
        is_inside = np.minimum(below, -above) > near
        is_held = ~is_inside & ((np.abs(f) > near) | (local.lower == local.upper))
        sets |= {"alpha": is_inside, "beta": ~is_inside & ~is_held, "gamma": is_held}
    return {name: np.flatnonzero(members) for name, members in sets.items()}


def _test_regularity(
    local: Local, sets: dict[str, np.ndarray], is_finite: bool, epsilon: float
) -> tuple[bool | None, str]:
    skipped = "Propositions 4.4 and 6.1 were skipped"
    if not is_finite:
        return None, f"{skipped}: they need finite values."
    if len(local.x) > LARGEST_FACTORIZED:
        return None, f"{skipped} for size, as was V's condition (limit {LARGEST_FACTORIZED:,})."
    if regularity.condition(local.of_g) * epsilon > 0.01:
        return None, f"{skipped}: they need an invertible ∇G."
    m = np.linalg.solve(local.of_g.T, local.of_f.T).T
    if "alpha" not in sets:
        return regularity.s0_regularity(m, sets["P"], sets["N"])
    signs = np.where(local.upper - local.g < local.g - local.lower, -1, 1)
    return regularity.r_regularity(m, sets["alpha"], sets["beta"], signs, epsilon)


def _with_own_solver(verdict: Verdict, problem: Problem, names: _Names) -> Verdict:
    """A sparse or matrix-free Jacobian can lose a derivative that the problem has."""
    missed, is_solved = try_derivative(problem.model, problem.data)
    if len(missed := np.flatnonzero(missed)):
        obstacle = (
            f"The sparsity pattern lacks entries in {listing(names('F', missed))}, so "
            "steps are poor and derivatives NaN. Correct it, or leave it out to have it detected."
        )
    elif is_solved or verdict.is_smooth is False:
        return verdict
    elif not problem.model.has_entries:
        obstacle = (
            "The iterative (Krylov) solve of a derivative is inaccurate here, which gives NaN. "
            "Give a preconditioner, or use float64 or Options(jacobian='sparse')."
        )
    else:
        obstacle = "The active equations are singular or nearly so: derivatives in doubt are NaN."
    return verdict._replace(is_smooth=False, obstacle=obstacle)
