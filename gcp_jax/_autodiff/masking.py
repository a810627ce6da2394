"""Keeps a failed instance's NaN out of the derivatives of the rest of its batch."""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gcp_jax._boundary import varying


@custom_vmap
def _stand_in(solved: Array, value: Array) -> tuple[Array, Array]:
    return solved, value


@_stand_in.def_vmap
def _stand_in_from_batch(
    size: int, is_batched: list[bool], solved: Array, value: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    if not (is_batched[0] and size):
        return (solved, value), (is_batched[0], is_batched[1])
    if is_batched[1]:
        return (solved, value[jnp.argmax(solved)]), (True, False)
    return (jnp.any(solved), value), (False, False)


def harmless(solved: Array, value: Array) -> Array:
    """`value`, but in a failed instance that of a solved one, cut off from all derivatives.

    Masking the output is not enough, since 0 * NaN is NaN in a shared parameter's gradient, and
    masking that parameter by instance would copy it for each.
    """
    if varying.axes_in(solved) - varying.axes_in(value):  # devices share it, and must agree on it
        return value
    keep, other = _stand_in(solved, lax.stop_gradient(value))
    return lax.select(keep, value, other)
