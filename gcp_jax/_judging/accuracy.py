"""When a point is a success, and how far it is from a solution whatever the units."""

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.task import Task
from gcp_jax._linalg.lanes import epsilon, every, largest, max_norm, positive_or_one
from gcp_jax._options import default_tolerance
from gcp_jax._paper import reformulation
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks

_FARTHEST = 1e30
_ROUNDING_MARGIN = 64


def _shrunk(value: Array, by: Array) -> Array:
    return value - jnp.clip(value, -by, by)


def is_within_tolerance(task: Task, point: Point, residual: Array) -> Array:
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


def first_margin(like: Array) -> float:
    """The distance up to which a first success is left alone, so that a warm start is free."""
    return 100.0 if like.dtype == jnp.float64 else 10.0


def distance(task: Task, point: Point) -> Array:
    """The residual, in multiples of what a small relative change of x could mend."""
    x, (of_f, of_g) = point.x, task.jacobians(point)
    least = default_tolerance(x.dtype)
    share, size = (
        jnp.maximum(task.tol + (0 if task.rtol is None else task.rtol), least),
        max_norm(x),
    )
    change = share * jnp.abs(x) + max(least**2, 16 * epsilon(x)) * size + least**2
    f_unit, f_rate = of_f.term_sizes(change), of_f.term_sizes(jnp.ones_like(x))
    # A bound counts as reached from a small share of the way by which F would overshoot it.
    g_unit = change + share * jnp.fmin(size, jnp.abs(point.f) / positive_or_one(f_rate))
    g_unit = g_unit if of_g is None else of_g.term_sizes(g_unit)
    if task.model.is_affine:  # nothing will ever move a constant row
        f_unit, g_unit = (jnp.where(unit > 0, unit, 1) for unit in (f_unit, g_unit))
    f, below, above, fixed = task.slacks(point.f, point.g)
    f_unit, g_unit = (jnp.maximum(unit, jnp.finfo(x.dtype).tiny) for unit in (f_unit, g_unit))
    scaled = Slacks(f / f_unit, below / g_unit, None if above is None else above / g_unit, fixed)
    rows = jnp.abs(reformulation.violations(scaled))
    return largest(jnp.where(rows > 0, jnp.minimum(rows, _FARTHEST), 0))


def is_exact(task: Task, residual: Array, distance: Array) -> Array:
    """Whether a success is far nearer than it need be, by either measure."""
    return (distance <= 1e-6) | (residual <= 1e-6 * task.tol)


def is_rounding(task: Task, point: Point, tol: Array) -> Array:
    """Whether rounding x alone could explain every violation above the tolerance."""
    of_f, of_g = task.jacobians(point)
    unit = _ROUNDING_MARGIN * epsilon(point.x)
    f_noise = unit * of_f.scale_columns(point.x).row_norms()
    g_size = jnp.abs(point.g) if of_g is None else of_g.scale_columns(point.x).row_norms()
    clean_f = jnp.where(jnp.abs(point.f) <= f_noise, 0, point.f)
    left = jnp.abs(reformulation.violations(task.slacks(clean_f, point.g)))
    return every(left <= jnp.maximum(unit * g_size, tol))


def has_drifted(task: Task, x: Array) -> Array:
    """Rounding also swamps a point that has drifted far off, which another attempt may avoid."""
    return epsilon(x) ** 0.5 * max_norm(x) > 1 + max_norm(task.x0)
