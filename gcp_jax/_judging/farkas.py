"""Proofs that an affine problem has no solution.

F_i must be >= 0 where G_i has no upper bound, and <= 0 where it has no lower one. For weights y
with those signs, yᵀF >= 0 at any solution. If yᵀF < 0 all over the bounds, there is none.
"""

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.progress import PROVED_UNBOUNDED, RUNNING, UNDECIDED
from gcp_jax._linalg.vectors import max_norm, positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._solution import Status
from gcp_jax._tolerances import half_precision

_DENOMINATOR = 840  # every ratio of integers up to 8 is a whole multiple of its inverse
_FEW_ROWS = 8


def cleaned(direction: Array) -> Array:
    """A direction in equilibrated units, without the entries that are only noise."""
    direction = direction / positive_or_one(max_norm(direction))
    return jnp.where(jnp.abs(direction) > half_precision(direction), direction, 0)


def verdict(task: Task, y: Array) -> Array:
    """The status that y, or a vector made from it, proves. Otherwise UNDECIDED or RUNNING."""
    point = task.linearize(task.clip(jnp.zeros_like(y)))
    is_curved = task.jacobians(point).f.diagonal() != 0
    is_primal = task.is_primal & task.model.kind.minimizes
    in_integers = jnp.round(_DENOMINATOR * y / positive_or_one(max_norm(y)))

    def attempt(k: Array, status: Array) -> Array:
        """y as it is or in integers: whole, without its curved part, and on constraints alone."""
        weights = jnp.where(k & 1 == 1, in_integers, y)
        weights = jnp.where(((k >= 2) & is_curved) | ((k >= 4) & is_primal), 0, weights)
        is_near, is_proof = _certificate(task, point, weights, is_curved)
        is_unbounded = jnp.any(is_primal & (weights != 0))
        proved = jnp.where(is_unbounded, PROVED_UNBOUNDED, jnp.int32(Status.INFEASIBLE))
        return jnp.where(is_proof, proved, jnp.where(is_near & (status < 0), UNDECIDED, status))

    count = 6 if task.model.kind.minimizes else 4
    return lax.fori_loop(0, count, attempt, jnp.int32(RUNNING))


def _certificate(task: Task, point: Point, y: Array, is_curved: Array) -> tuple[Array, Array]:
    """Whether y is a proof for a Jacobian within rounding errors of F's, and for F's itself."""
    lower = task.lower
    upper = task.upper
    of_f = task.jacobians(point).f
    y = jnp.where(jnp.where(y > 0, upper == jnp.inf, lower == -jnp.inf), y, 0)
    rounding = (256 if task.precision == jnp.float64 else 4) * task.data_epsilon
    slope = of_f.T @ y
    error = rounding * of_f.T.term_sizes(y)
    room = jnp.where(slope > 0, upper, lower) - point.x
    is_open = jnp.isinf(upper) | jnp.isinf(lower)
    is_flat = (jnp.abs(slope) <= error) & is_open
    gain = jnp.where(is_flat & jnp.isinf(room), 0, slope * room + error * jnp.abs(room))
    # A conflict smaller than the tolerance, or near rounding, still leaves room for a success.
    # With the default tolerance, no cost is too small to count.
    tol = jnp.where(task.is_primal & task.data.has_default_tol, 0, task.tol)
    margin = tol + 100 * rounding * (jnp.abs(point.f) + of_f.term_sizes(point.x))
    is_near = jnp.sum(gain + y * point.f + jnp.abs(y) * margin) < 0

    # An ill-conditioned matrix has such a y too. So the flat slopes must be exactly zero, or the
    # rows linear. Linear rows suffice if they are few, or if they outnumber the slight slopes,
    # which a change of y can then make zero.
    is_slight = (jnp.abs(slope) < half_precision(task.precision) / rounding * error) & is_open
    weights, flat = (jnp.sum(mask.astype(y.dtype)) for mask in (y != 0, is_slight))
    is_whole = jnp.all(~is_flat | (slope == 0)) & jnp.all(y == jnp.round(y))
    is_exact = is_whole | ~jnp.any(is_flat & (error > 0))
    is_linear = ~jnp.any(is_curved & (y != 0))
    return is_near, is_near & (is_exact | (is_linear & ((flat < weights) | (weights <= _FEW_ROWS))))
