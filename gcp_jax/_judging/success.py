"""The test of success, as "What counts as solved" in `docs/method.md` states it.

Each row must hold to a small share of its terms, Σ_j |∂F_i/∂x_j| |x_j|: that is Oettli and Prager's
(1964) backward error. Far along a ray every row does, so x must also be determined.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging import terms
from gcp_jax._judging.terms import Rows
from gcp_jax._linalg.control import only_if, usually_if
from gcp_jax._linalg.matrix import Identity, Jacobians
from gcp_jax._linalg.vectors import finite_or_zero, indices, max_norm
from gcp_jax._paper import reformulation
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import LEFTOVER, ROUNDING, SMALL, default_tolerance, epsilon

_LARGEST_SHALLOW = 64  # in larger problems, rounding averages out over long chains of rows
_LEAST_SIZES = 0.1, 1e-4  # for a curved F, which may have a multiple root, and for an affine one
_EXACT = 1e-11  # the share of its terms by which a row may miss after an exact step
_FARTHEST = 1e30


class Verdict(NamedTuple):
    distance: Array  # infinite unless the point is a success; up to 1 if none better is needed
    sides: Array  # 1 where the lower bound holds a row, -1 where the upper does, and 0 elsewhere
    is_at_rounding: Array  # whether rounding alone keeps it from being one
    has_faded: Array  # whether a row is zero only because it has underflowed


def judge(
    task: Task, point: Point, best: Point, newton_step: Array, is_near: Array, is_thorough: Array
) -> Verdict:
    """`newton_step` led to the point, or is infinite. Unless `is_thorough`, a hard case fails."""
    x, no, slacks = point.x, jnp.array(False), task.slacks(point.f, point.g)
    failure = Verdict(jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x), no, no)

    def closely() -> Verdict:
        (of_f, of_g), bound = task.jacobians(point), task.nearer_bound(point.g)
        values = (point.f, best.f), (point.g - bound, best.g - bound)
        rows = [
            Rows(matrix, *pair, finite_or_zero(matrix.term_sizes(x)))
            for matrix, pair in zip((of_f, of_g or Identity()), values, strict=True)
        ]
        # Most solutions need no more than this: each row has a constant of its own, and meets it.
        sizes = [a.terms for a in rows]
        goal = _allowed(task, rows, sizes, is_goal=True)
        holds = slacks.hold_within(*goal) & (task.model.is_affine | ~rows[0].has_vanished())
        for a, allowed in zip(rows[: 2 - task.g_is_x], goal, strict=False):
            holds &= ~(a.is_tight(allowed) & a.loses(a.value - a.matrix @ x))
        distance = jnp.where(holds.all(), 0, failure.distance)
        verdict = failure._replace(distance=distance, sides=_sides(task, slacks, sizes))
        is_open, step = (distance > 0) & (is_thorough | _is_given(task)), x - best.x
        # On a large problem the full test is costly, and without hidden terms it excuses no more.
        if (task.model.kind.primal or len(x)) > _LARGEST_SHALLOW and not task.has_hidden_terms:
            most = _allowed(task, rows, [jnp.full_like(x, jnp.inf)] * 2, is_goal=False)
            is_open &= jnp.all(slacks.hold_within(*most) | (sizes[0] == 0))
        is_newton = jnp.abs(step - newton_step) <= SMALL * jnp.abs(step) + epsilon(x) * jnp.abs(x)
        step = jnp.where(is_newton, step, jnp.nan)
        return usually_if(is_open, lambda: _in_full(task, point, bound, rows, step), verdict)

    return usually_if(is_near, closely, failure)


def _is_given(task: Task) -> Array:
    """Whether `tol` alone decides."""
    return ~task.data.has_default_tol if task.options.scaling else jnp.array(True)


def _sides(task: Task, slacks: reformulation.Slacks, sizes: list[Array]) -> Array:
    at_lower, at_upper = reformulation.on_bounds(slacks.in_units(*sizes))
    sides = at_lower.astype(slacks.f.dtype) - at_upper.astype(slacks.f.dtype)
    if (first := task.model.kind.first_force) is not None:
        # Wherever x has a derivative, a constraint that is tight stays so, whatever its force.
        is_tight = (abs(slacks.f) < 16 * epsilon(sides) * sizes[0]) & (task.lower < task.upper)
        sides = jnp.where(is_tight & (indices(sides) >= first), 0, sides)
    return sides


def _tolerances(task: Task, rows: list[Rows]) -> tuple[Array, Array]:
    """F's terms excuse an error in F, but never a distance from a bound, which has other units."""
    if task.data.rtol is None:
        return task.tol, task.tol
    of_g = 0 if task.g_is_x else task.data.rtol * jnp.minimum(rows[0].terms, rows[1].terms)
    return task.tol + task.data.rtol * rows[0].terms, task.tol + of_g


def _is_exact(task: Task) -> bool:
    """Whether a Newton step lands on a solution, to nearly all the digits of float64."""
    return task.x0.dtype == jnp.float64 and task.model.is_affine and task.model.has_entries


def _allowed(task: Task, rows: list[Rows], sizes: list[Array], is_goal: bool) -> list[Array]:
    """The errors in F and G that end a solve, or else those that a success may have."""
    dtype, eps = sizes[0].dtype, epsilon(sizes[0])
    goal, limit = (1e-8, 1e-7) if dtype == jnp.float64 else (16 * eps, 1e-5)
    if _is_exact(task):  # unless repeated rows make the step singular
        goal, limit = _EXACT if task.model.kind.repeats_rows else 16 * eps, _EXACT
    share: Any = limit
    rounding: Any = ROUNDING * eps
    if is_goal:
        share = jnp.where(_is_given(task), 10 * task.tol + default_tolerance(dtype), goal)
        rounding = jnp.where(_is_given(task), 0, jnp.asarray(eps, dtype))
    share += 0 if task.data.rtol is None else task.data.rtol
    return [
        jnp.maximum(jnp.minimum(share * size, most), rounding * a.terms)
        for a, size, most in zip(rows, sizes, _tolerances(task, rows), strict=True)
    ]


def _in_full(task: Task, point: Point, bound: Array, rows: list[Rows], step: Array) -> Verdict:
    """The test for rows that have no constant of their own, or that lose it in rounding."""
    origin, ones, own = jnp.zeros_like(point.x), jnp.ones_like(point.x), slice(2 - task.g_is_x)
    rows = [a._replace(slopes=finite_or_zero(a.matrix.term_sizes(ones))) for a in rows]
    (x, f, g, *_), of_f, tol = point, rows[0], default_tolerance(point.x.dtype)
    f0, g0 = task.values(task.clip(origin) if task.g_is_x else origin)
    pairs = zip((f0, bound if task.g_is_x else g0 - bound), rows, strict=True)
    constants = [jnp.where(jnp.isfinite(c), jnp.abs(c), a.terms) for c, a in pairs]

    # A variable that should be zero has no size of its own, so it gets one from its rows.
    leftover = LEFTOVER * max_norm(constants[0]) if task.model.is_affine else 0
    lacks, share = [c <= leftover for c in constants], _LEAST_SIZES[task.model.is_affine]
    least, empty = terms.least_sizes(rows[own], lacks, x, task.x0, tol, share)
    size = jnp.maximum(jnp.abs(x), least) + jnp.finfo(x.dtype).tiny / epsilon(x) ** 2
    sizes = []
    for a, is_empty in zip(rows, [*empty, jnp.array(True)], strict=False):
        lent = finite_or_zero(a.matrix.term_sizes(size))
        if _is_exact(task):  # which leaves no larger remains of a zero
            is_empty &= a.terms <= 10 * _EXACT * lent
        sizes.append(jnp.where(is_empty, lent, a.terms))

    # Every row must hold, once leftovers in the data and rounding inside F and G are set aside.
    f = jnp.where((of_f.slopes == 0) & (ROUNDING * constants[0] < leftover), 0, f)
    has_faded, reach = jnp.array(False), tol * (1 + max_norm(x))
    if task.has_hidden_terms:
        predicted, before = of_f.predicted(step), jnp.abs(of_f.before)
        f = jnp.where(of_f.is_rounding(predicted, reach), 0, f)
        is_flat = ~(before > tol * jnp.abs(f0)) & ~(predicted < before / 2)
        has_faded = jnp.any(of_f.has_vanished() & is_flat) & (not task.model.is_affine)
    if not task.g_is_x:
        g = jnp.where(rows[1].is_rounding(rows[1].predicted(step), reach), bound, g)
    raw, allowed = task.slacks(point.f, point.g), _allowed(task, rows, sizes, is_goal=False)
    slacks = raw._replace(f=f) if task.g_is_x else task.slacks(f, g)
    holds, sides = jnp.all(slacks.hold_within(*allowed)) & ~has_faded, _sides(task, slacks, sizes)

    # x must be determined: no row loses a nearby constant, or the Newton correction is small.
    is_tight = [a.is_tight(most) for a, most in zip(rows, allowed, strict=True)]
    large = jnp.where(abs(x) > tol * least, x, 0)
    constants = terms.nearby_constants(rows, is_tight, constants, large)
    is_determined = jnp.array(True)
    for k, (a, near) in enumerate(zip(rows[own], constants, strict=False)):
        # With no constant nearby, only the largest one can tell how far along a ray x is.
        near = jnp.where(near > 0, near, max_norm(near)) if task.model.is_affine else near
        # A row that has slack must only show it above its rounding, and an empty one hides nothing.
        counts = jnp.where((sides == 0) == (k == 0), is_tight[k], a.is_tight(0 * x))
        is_determined &= ~jnp.any(counts & (a.terms > SMALL * sizes[k]) & a.loses_any(near, x, tol))
    if (task.model.kind.primal or len(x)) > _LARGEST_SHALLOW:
        jacobians = Jacobians(of_f.matrix, task.model.g and rows[1].matrix)
        test = partial(terms.is_regular, jacobians, rows, jnp.abs(sides), size)
        is_determined = only_if(holds & ~is_determined, test, is_determined)
    is_limited, holds = holds & (is_determined | task.model.is_affine), holds & is_determined

    # An explicit `tol` overrules all of that. The distance tells how much nearer x could come.
    is_within = jnp.all(raw.hold_within(*_tolerances(task, rows)))
    holds |= task.model.kind.accepts(slacks, of_f.terms, task.tol)
    is_success = jnp.where(_is_given(task), is_within, holds)
    distance = reformulation.residual(slacks.in_units(*_allowed(task, rows, sizes, is_goal=True)))
    distance = jnp.minimum(distance, _FARTHEST) * task.options.scaling
    distance = jnp.where(is_success, distance, jnp.inf)
    return Verdict(distance, sides, is_limited & ~is_success, has_faded & ~is_success)
