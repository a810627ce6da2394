"""Points to try beside a start where F, G or a Jacobian is not finite."""

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.vectors import irregular
from gcp_jax._options import Options


def allowed(options: Options) -> int:
    return 4 if options.stay_inside else 0


def perturbed(
    value: Array, number: Array | int, lower: Array | float, upper: Array | float
) -> Array:
    """`value`, moved within its bounds by 0, 1e-2, -1e-2, 1e-5 or -1e-5 of its size."""
    scale = jnp.minimum(jnp.maximum(jnp.abs(value), 1), upper - lower)
    move = irregular(value) * jnp.where(number > 2, 1e-5 * scale, 1e-2 * scale)
    move = jnp.where(number & 1 == 1, move, -move)
    move = jnp.where((value + move < lower) | (value + move > upper), -move, move)
    return jnp.clip(jnp.where(number > 0, value + move, value), lower, upper)
