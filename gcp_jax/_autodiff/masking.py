"""Keeps a failed instance's NaN out of the derivatives of the rest of its batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gcp_jax._tracing import varying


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
        return (solved, _of_first_solved(solved, value)), (True, False)
    return (jnp.any(solved), value), (False, False)


# Each trace of a `custom_vmap` is a new rule, and so another program. This one is traced once.
_traced_stand_in = jax.jit(_stand_in)


def _of_first_solved(solved: Array, value: Array) -> Array:
    if all(jax.typeof(a).sharding.mesh.empty for a in (solved, value)):
        return value[jnp.argmax(solved)]
    # An index into a sharded batch would gather all of it, and a sum moves one instance.
    places = jnp.where(solved, jnp.arange(len(solved)), len(solved))
    is_first = (solved & (places == jnp.min(places))).reshape(-1, *[1] * (value.ndim - 1))
    return jnp.sum(jnp.where(is_first, value, jnp.zeros_like(value)), axis=0).astype(value.dtype)


def from_solved(solved: Array, value: Array) -> Array:
    """`value`, but in a failed instance that of a solved one, cut off from all derivatives.

    Masking the output is not enough, since 0 * NaN is NaN in a shared parameter's gradient, and
    masking that parameter by instance would copy it for each.
    """
    if varying.axes_in(solved) - varying.axes_in(value):  # devices share it, and must agree on it
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    keep, other = _traced_stand_in(solved, lax.stop_gradient(value))
    return lax.select(keep, value, other)


def guarded(solved: Array, function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`, with no derivative, and so no NaN, where the solve has failed."""
    safe = jax.tree.map(lambda a: from_solved(solved, a), arguments)
    return jnp.where(solved, function(*safe), function(*lax.stop_gradient(arguments)))
