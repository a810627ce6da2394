"""The coordinates y = G(x), in which the problem has G(y) = y and its bounds are a plain box."""

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import ROUNDING, epsilon

_INVERSION_STEPS = 30


def can_follow_g(task: Task) -> bool:
    """∇Fᵀ∇G⁻ᵀ is dense, so only dense problems are offered the coordinates y = G(x)."""
    return task.options.invert_g and not task.g_is_x and task.model.is_dense


def jacobians_along_g(jacobians: Jacobians, wanted: Array) -> tuple[Jacobians, Array]:
    """The Jacobians in y where that is `wanted` and ∇G is regular, else in x; and which it is."""
    of_f, of_g = jacobians
    in_x = [matrix.entries for matrix in jacobians]

    def in_y() -> tuple[list[Array], Array]:
        quotient, is_regular = of_f.divided_by(of_g)
        identity = jnp.eye(len(in_x[0]), dtype=in_x[0].dtype)
        return select(is_regular, [quotient.entries, identity], in_x), is_regular

    entries, along_g = only_if(wanted, in_y, (in_x, wanted))
    return Jacobians(*map(of_f.with_entries, entries)), along_g


def invert_g(task: Task, x: Array, target: Array) -> Array:
    """A point where G is `target`, or as near as damped Newton steps from x come."""

    def iterate(carry: tuple) -> tuple:
        count, x, least, step = carry
        g, jacobian = task.linearize_g(x + step)
        miss = (g - target) @ (g - target)
        newton = jacobian.solve(target - g)
        return count + 1, *select(miss < least, (x + step, miss, newton), (x, least, step / 2))

    def is_open(carry: tuple) -> Array:
        count, x, _, step = carry
        is_moving = max_norm(step) > ROUNDING * epsilon(x) * max_norm(x)
        return (count == 0) | (count < _INVERSION_STEPS) & is_moving

    start = 0, x, jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x)
    return lax.while_loop(is_open, iterate, start)[1]
