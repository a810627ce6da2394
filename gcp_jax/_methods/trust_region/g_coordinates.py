"""The coordinates y = G(x), in which the problem has G(y) = y and its bounds are a plain box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.dense import solves as dense_solves
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._linalg.vectors import anywhere, dot, epsilon, max_norm, select, where_needed
from gcp_jax._paper.problem import Point
from gcp_jax._problem.model import Instances
from gcp_jax._problem.task import Task

_INVERSION_STEPS = 30


def can_follow_g(task: Task) -> bool:
    """∇Fᵀ∇G⁻ᵀ is dense, so only dense problems are offered the coordinates y = G(x)."""
    return task.options.invert_g and not task.g_is_x and task.model.jacobian == "dense"


def jacobians_along_g(point: Point, wanted: Array) -> tuple[Jacobians, Array]:
    """The Jacobians in y where that is `wanted` and ∇G is regular, else in x; and which it is."""
    of_f, of_g = point.f_entries, point.g_entries
    assert of_f is not None and of_g is not None

    def in_y() -> tuple[Array, Array, Array]:
        quotient, regular = dense_solves.divide_right(of_f, of_g, wanted)
        unit = Dense(jnp.zeros_like(of_g)).plus_diagonal(jnp.ones_like(point.x))
        return *select(regular, (quotient, unit.entries), (of_f, of_g)), regular

    f_entries, g_entries, along_g = where_needed(wanted, in_y, (of_f, of_g, jnp.zeros_like(wanted)))
    return Jacobians(Dense(f_entries), Dense(g_entries)), along_g


class _Inversion(NamedTuple):
    x: Array
    miss: Array  # ‖G(x) - target‖²
    step: Array
    running: Array


def invert_g(instances: Instances, x: Array, target: Array, needed: Array) -> Array:
    """A point where G is `target`, or as near as damped Newton steps from x come."""

    def iterate(carry: tuple[Array, _Inversion]) -> tuple[Array, _Inversion]:
        count, old = carry
        trial = old.x + old.step
        g, jacobian = instances.linearize_g(trial)
        miss = dot(g - target, g - target)
        newton = jacobian.solve(target - g, old.running)
        new = select(
            miss < old.miss,
            _Inversion(trial, miss, newton, old.running),
            old._replace(step=old.step / 2),
        )
        running = max_norm(new.step) > 64 * epsilon(x) * max_norm(new.x)
        return count + 1, select(old.running, new._replace(running=running), old)

    start = _Inversion(x, jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x), needed)
    return lax.while_loop(
        lambda carry: (carry[0] < _INVERSION_STEPS) & anywhere(carry[1].running),
        iterate,
        (jnp.int32(0), start),
    )[1].x
