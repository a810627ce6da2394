"""Small operations on the vectors of one instance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._tolerances import ROUNDING, epsilon


def entry(array: Array, k: Array | int, axis: int = 0, keepdims: bool = False) -> Array:
    return lax.dynamic_index_in_dim(array, k, axis, keepdims, allow_negative_indices=False)


def put(array: Array, values: Array, k: Array | int, axis: int = 0) -> Array:
    """The array with a new entry k along an axis."""
    return lax.dynamic_update_index_in_dim(array, values, k, axis, allow_negative_indices=False)


def take(array: Array, index: Any) -> Array:
    """`array[index]`, without the operations that check and wrap an index."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def max_norm(a: Array) -> Array:
    """A maximum of integers is quicker, and the bits of |a| have its order, with NaN on top."""
    bits = lax.bitcast_convert_type(jnp.abs(a), f"int{8 * a.dtype.itemsize}")
    return lax.bitcast_convert_type(bits.max(initial=None if len(a) else 0), a.dtype)


def all_finite(a: Array) -> Array:
    return jnp.isfinite(a).all()


def indices(like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.int32)


def is_largest(values: Array) -> Array:
    """A mask of the first largest entry."""
    return indices(values) == lax.argmax(values, 0, jnp.int32)


def irregular(like: Array) -> Array:
    """A fixed vector with entries in [0.5, 1) and no pattern that a model is likely to share."""
    golden = (np.sqrt(5) - 1) / 2
    return jnp.asarray(0.5 + 0.5 * (golden * np.arange(1, len(like) + 1) ** 2 % 1), like.dtype)


def generic(like: Array, seed: int = 0) -> Array:
    """A fixed vector with entries of either sign and of sizes from 0.5 to 1."""
    values = np.random.default_rng(seed).uniform(-0.5, 0.5, len(like))
    return jnp.asarray(values + np.copysign(0.5, values), like.dtype)


def positive_or_one(a: Array) -> Array:
    """A safe divisor in place of a norm that is zero or not finite."""
    return jnp.where((a > 0) & (a < jnp.inf), a, 1)


def finite_or_zero(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)


def cancelled_sum(x: Array, step: Array) -> Array:
    """x + step, or zero where that is only the rounding error of x."""
    return jnp.where(jnp.abs(x + step) <= ROUNDING * epsilon(x) * jnp.abs(x), 0, x + step)


def place_of_largest(sizes: Array) -> Array:
    """The index of the largest size, to within a few last bits; or -1 if all are zero.

    With its index in those bits, this is a maximum of integers, which is quicker than `argmax`.
    """
    bits = lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}")
    mask = 2 ** len(sizes).bit_length() - 1
    largest = jnp.max(bits & ~mask | indices(sizes).astype(bits.dtype))
    return jnp.where(largest > mask, largest & mask, -1).astype(jnp.int32)
