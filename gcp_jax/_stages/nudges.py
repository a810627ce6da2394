"""Points to try beside a start where F, G or a Jacobian is not finite."""

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.lanes import irregular
from gcp_jax._stages.stage import Task

_OFFSETS = (1e-2, -1e-2, 1e-5, -1e-5)


def allowed(task: Task) -> int:
    return len(_OFFSETS) if task.options.stay_inside else 0


def beside(value: Array, number: Array, lower: Array | float, upper: Array | float) -> Array:
    """`value` after nudge `number`, counted from 1. It moves inwards where it is on a bound."""
    offset = jnp.asarray(_OFFSETS, value.dtype)[jnp.clip(number - 1, 0, len(_OFFSETS) - 1)]
    move = offset * irregular(value) * jnp.minimum(jnp.maximum(jnp.abs(value), 1), upper - lower)
    move = jnp.where((value + move < lower) | (value + move > upper), -move, move)
    return jnp.clip(value + move, lower, upper)
