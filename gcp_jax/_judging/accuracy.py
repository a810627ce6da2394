"""When a point is a success, and how far it is from a solution whatever the units.

The measure is Oettli and Prager's (1964) backward error: each row's violation over the size of its
own terms. The limits on it were fixed on `benchmarks.planted` and `benchmarks.matrices`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._boundary.model import Affine
from gcp_jax._judging.task import Task
from gcp_jax._linalg.lanes import (
    dot,
    epsilon,
    every,
    indices,
    largest,
    max_norm,
    usually_needed,
)
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._options import default_tolerance
from gcp_jax._paper import reformulation
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks

NEAR_ENOUGH = 3.0  # a distance up to which no further method is tried
_FARTHEST = 1e30
ROUNDING = 64  # the backward error, in units of ε, that rounding alone can explain
_TIGHT = 16  # the slack of a constraint, in the same units, that counts as none
_CONFIRMING_STEP = 2e-3  # the longest Newton step, relative to x, that confirms it
_LEAST_SIZE = 1e-6  # of a variable of a curved F, whose root at the origin is never met exactly


class _Limits(NamedTuple):
    """Of the backward error."""

    exact: float  # ends the solve of an affine problem, on which a Newton step is exact
    acceptable: float  # the most that a success on a QP or an LCP may have
    margin: float  # times the tolerance: leaves a first success on a curved F alone


def _limits(like: Array) -> _Limits:
    return _Limits(4e-15, 1e-11, 100) if like.dtype == jnp.float64 else _Limits(1e-6, 1e-5, 10)


class Accuracy(NamedTuple):
    distance: Array  # infinite unless the point is a success; up to 1 if none better is needed
    is_at_rounding: Array  # whether it misses `tol` by rounding alone, as a Newton step confirms
    sides: Array  # 1 where the lower bound holds a row, -1 where the upper does, and 0 elsewhere


def _shrunk(value: Array, by: Array) -> Array:
    return value - jnp.clip(value, -by, by)


def _is_within_tolerance(task: Task, point: Point, residual: Array) -> Array:
    if task.rtol is None:
        return residual <= task.tol
    of_f, of_g = task.jacobians(point)
    allowed = task.rtol * of_f.term_sizes(point.x)
    allowed = jnp.where(allowed < jnp.inf, allowed, 0)
    # F's terms excuse an error in F, but never a distance from a bound, which has other units.
    slacks = task.slacks(_shrunk(point.f, allowed), point.g)
    if of_g is not None:
        allowed = jnp.fmin(allowed, task.rtol * of_g.term_sizes(point.x))
        above = None if slacks.above is None else _shrunk(slacks.above, allowed)
        slacks = slacks._replace(below=_shrunk(slacks.below, allowed), above=above)
    return (reformulation.residual(slacks) <= task.tol) & (residual < jnp.inf)


def assess(
    task: Task,
    point: Point,
    residual: Array,
    newton_step: Array | None,
    units: Array | None,
    is_first: Array,
    needed: Array,
) -> Accuracy:
    """`newton_step` led to the point. `is_first` says that there has been no success before."""
    is_within = needed & _is_within_tolerance(task, point, residual)
    is_short = jnp.zeros_like(is_within)
    x, model, limits = point.x, task.model, _limits(point.x)
    # Multipliers need not be unique, so only the variables before them need confirming.
    is_primal = indices(x) < (model.primal or model.size)
    if not task.options.scaling:
        newton_step = None
    if newton_step is not None:
        step = jnp.where(is_primal, jnp.abs(newton_step), 0)
        is_short = (
            needed & (max_norm(step) <= _CONFIRMING_STEP * max_norm(x)) & (residual < jnp.inf)
        )

    def measure() -> Accuracy:
        jacobians = task.jacobians(point)
        is_exact = model.is_affine and model.jacobian != "matrix-free"
        least = jnp.where(is_primal & (not is_exact), _LEAST_SIZE, epsilon(x) ** 2).astype(x.dtype)
        y = jnp.where(is_primal, 0, x)
        # Multipliers can be huge and cancel, so sizes are taken from F without their terms.
        f_at_zero = point.f - jacobians.f @ y if model.primal else point.f
        own_terms = jacobians.f.term_sizes(x - y) + jnp.abs(f_at_zero)
        sizes = jnp.abs(x) + _sizes_in_equations(task, point, jacobians, own_terms) / 16 + least
        if units is not None and is_exact:
            sizes += _typical_sizes(sizes, units, is_primal) / 16
        error, terms, sides = _backward_error(task, point, jacobians, sizes)
        if not task.options.scaling:
            return Accuracy(jnp.zeros_like(residual), is_short, sides)

        share = task.tol + (0 if task.rtol is None else task.rtol)
        share = jnp.maximum(share, default_tolerance(x.dtype))
        # Redundant contacts show as such, to the derivative, only close to a solution.
        goal = jnp.where(is_first & (not model.is_contact), limits.margin * share, share)
        is_strict = task.has_default_tol & (task.rtol is None or task.rtol == 0)
        is_acceptable: Array | bool = True
        if is_exact:
            # Players who repeat a constraint make the Newton matrix singular, so no step is exact.
            goal = jnp.where(is_strict, limits.acceptable if model.own_rows else limits.exact, goal)
        if is_exact and (model.primal or isinstance(model.f, Affine)):
            is_acceptable = error <= limits.acceptable
        elif model.primal:  # rounding may hide a root at the origin, so x counts as 1 at least
            is_acceptable = (
                _backward_error(task, point, jacobians, sizes + is_primal)[0] <= 100 * share
            )
        if model.primal:  # large multipliers make a slight violation worth much of the objective
            room = jnp.where(point.f > 0, x - task.lower, task.upper - x)
            gap = dot(
                jnp.minimum(jnp.abs(y), jnp.abs(room)),
                jnp.maximum(jnp.abs(point.f) - 4 * epsilon(x) * terms, 0),
            )
            objective_terms = dot(sizes, jnp.where(is_primal, own_terms, 0))
            if is_exact:  # a slight slope is worth much too, where x has run far along a ray
                slopes = jnp.abs(point.f) - 4 * epsilon(x) * jacobians.f.term_sizes(x)
                reach = jnp.minimum(jnp.abs(x - y), jnp.abs(room))
                # Multipliers of zero serve instead, where the objective has no gradient.
                gap += jnp.minimum(
                    dot(reach, jnp.maximum(slopes, 0)), dot(jnp.abs(x - y), jnp.abs(f_at_zero))
                )
            is_acceptable &= gap <= 10 * share * objective_terms

        is_at_rounding = is_short & ~is_within & (error <= ROUNDING * epsilon(x))
        if newton_step is not None:
            is_at_rounding &= every(step <= _CONFIRMING_STEP * sizes)
        is_success = (is_acceptable | ~is_strict) & (
            is_within | (is_at_rounding & task.has_default_tol)
        )
        distance = jnp.where(is_within, error / goal, NEAR_ENOUGH - task.tol / residual)
        return Accuracy(jnp.where(is_success, distance, jnp.inf), is_at_rounding, sides)

    failure = Accuracy(
        jnp.full_like(residual, jnp.inf), jnp.zeros_like(is_within), jnp.zeros_like(x)
    )
    return usually_needed(is_within | is_short, measure, failure)


def _sizes_in_equations(task: Task, point: Point, jacobians: Jacobians, terms: Array) -> Array:
    """For each variable, the size at which it would match the other terms of its equations.

    A variable that should be zero is left with ε times that. It follows the variable's own units.
    """
    of_f = jacobians.f
    if task.model.jacobian == "matrix-free":  # whose columns are not known
        return jnp.broadcast_to(max_norm(point.x) / 16, point.x.shape)
    gap = jnp.minimum(point.g - task.lower, task.upper - point.g)
    # Other rows count only for a variable that is in no equation.
    weights = jnp.where(gap >= jnp.abs(point.f), 1, jnp.full_like(gap, epsilon(gap) ** 2))
    columns = of_f.scale_rows(weights).T
    sizes = columns.term_sizes(weights * terms) / columns.row_norms() ** 2
    return jnp.where(sizes < jnp.inf, sizes, 0)


def _typical_sizes(sizes: Array, units: Array, is_primal: Array) -> Array:
    """The largest variable, in each one's units. A linear solve errs by ε times that."""
    balanced = jnp.where(units > 0, sizes / units, 0)
    of_primal = largest(jnp.where(is_primal, balanced, 0))
    return units * jnp.where(is_primal, of_primal, largest(balanced))


def _backward_error(
    task: Task, point: Point, jacobians: Jacobians, sizes: Array
) -> tuple[Array, Array, Array]:
    """The largest over the rows, the sizes of F's terms, and the sides that hold the rows."""
    terms = jacobians.f.term_sizes(sizes)
    f, below, above, fixed = task.slacks(point.f, point.g)
    g_unit = sizes if jacobians.g is None else jacobians.g.term_sizes(sizes)
    f_unit, g_unit = (jnp.maximum(unit, jnp.finfo(f.dtype).tiny) for unit in (terms, g_unit))
    if task.model.is_affine:  # nothing will ever move a constant row
        is_constant = (terms == 0) & (indices(f) >= task.model.primal) & (jnp.abs(f) <= task.tol)
        f = jnp.where(is_constant, 0, f)
    scaled = Slacks(f / f_unit, below / g_unit, None if above is None else above / g_unit, fixed)
    rows = jnp.abs(reformulation.violations(scaled))
    at_lower, at_upper = (side.astype(f.dtype) for side in reformulation.on_bounds(scaled))
    sides = at_lower - at_upper
    if task.model.players or task.model.is_contact:
        # Wherever x has a derivative, a constraint that is tight stays so, whatever its force.
        is_tight = (jnp.abs(f) < _TIGHT * epsilon(f) * terms) & (task.lower < task.upper)
        sides = jnp.where(is_tight & (indices(f) >= task.model.primal), 0, sides)
    return max_norm(jnp.where(rows > 0, jnp.minimum(rows, _FARTHEST), 0)), terms, sides


def is_rounding(task: Task, point: Point) -> Array:
    """Whether rounding x alone could explain every violation above the tolerance."""
    of_f, of_g = task.jacobians(point)
    unit = ROUNDING * epsilon(point.x)
    f_noise = unit * of_f.scale_columns(point.x).row_norms()
    g_size = jnp.abs(point.g) if of_g is None else of_g.scale_columns(point.x).row_norms()
    clean_f = jnp.where(jnp.abs(point.f) <= f_noise, 0, point.f)
    left = jnp.abs(reformulation.violations(task.slacks(clean_f, point.g)))
    # A point within the tolerance is still at work only because that is not near enough.
    is_within = reformulation.residual(task.slacks(point.f, point.g)) <= task.tol
    return every(left <= jnp.maximum(unit * g_size, jnp.where(is_within, 0, task.tol)))


def has_drifted(task: Task, x: Array) -> Array:
    """Rounding also swamps a point that has drifted far off, which another attempt may avoid."""
    return epsilon(x) ** 0.5 * max_norm(x) > 1 + max_norm(task.x0)
