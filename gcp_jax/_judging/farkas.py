"""Proofs that an affine problem has no solution.

F_i must be >= 0 where G_i has no upper bound, and <= 0 where it has no lower one. For weights y
with those signs, yᵀF >= 0 at any solution. If yᵀF < 0 all over the bounds, there is none.
"""

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.progress import RUNNING, UNBOUNDED
from gcp_jax._judging.task import Task
from gcp_jax._linalg.lanes import dot, epsilon, indices, max_norm, positive_or_one, total
from gcp_jax._solution import Status


def cleaned(direction: Array) -> Array:
    """A direction in equilibrated units, without the entries that are only noise."""
    direction = direction / positive_or_one(max_norm(direction))
    return jnp.where(jnp.abs(direction) > epsilon(direction) ** 0.5, direction, 0)


def verdict(task: Task, y: Array) -> Array:
    """The status that y proves, or RUNNING."""
    infeasible = jnp.int32(Status.INFEASIBLE)
    if not task.model.is_qp:
        return jnp.where(_is_certificate(task, y), infeasible, RUNNING)

    def attempt(k: Array, status: Array) -> Array:
        """The whole of y, and then its weights on the constraints alone."""
        is_proof = _is_certificate(task, jnp.where(indices(y) < k * task.model.primal, 0, y))
        return jnp.where(is_proof, jnp.where(k == 0, UNBOUNDED, infeasible), status)

    return lax.fori_loop(0, 2, attempt, jnp.full(y.shape[1:], RUNNING, jnp.int32))


def _is_certificate(task: Task, y: Array) -> Array:
    """Whether y is a proof. It is exact for a Jacobian within rounding errors of the given one."""
    lower, upper = task.lower, task.upper
    y = jnp.where(jnp.where(y > 0, upper == jnp.inf, lower == -jnp.inf), y, 0)
    point = task.linearize(jnp.clip(jnp.zeros_like(y), lower, upper))
    of_f = task.jacobians(point).f
    rounding = (256 if y.dtype == jnp.float64 else 4) * epsilon(y)
    slope, noise = of_f.T @ y, rounding * of_f.T.term_sizes(y)
    room = jnp.where(slope > 0, upper, lower) - point.x
    is_flat = (jnp.abs(slope) <= noise) & jnp.isinf(room)
    gain = jnp.where(is_flat, 0, slope * room + noise * jnp.abs(room))
    # A conflict smaller than the tolerance still leaves room for a success.
    margin = task.tol + rounding * (jnp.abs(point.f) + of_f.term_sizes(point.x))
    return total(gain) + dot(y, point.f) < -dot(jnp.abs(y), margin)
