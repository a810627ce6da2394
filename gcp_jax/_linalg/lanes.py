"""The array convention of the iteration: instances side by side on a last axis.

One instance has scalars (), vectors (n,) and matrices (n, n). A pool of L instances has (L,),
(n, L) and (n, n, L). Broadcasting and reductions over axis 0 then mean the same in both, so one
text serves both, vector instructions run across instances, and `lax.cond(jnp.any(...))` skips work
that no lane needs, which `vmap` cannot do.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


@contextlib.contextmanager
def lane_arithmetic() -> Iterator[None]:
    """Allows the broadcasting that this convention rests on, whatever the user has configured."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def select(choice: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(choice, a, b), if_true, if_false)


def where_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` in the lanes that need it; it does not run if none does."""
    return lax.cond(
        jnp.any(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def total(a: Array, axis: int) -> Array:
    """A sum that stays one fused loop. XLA hands a plain one to a library, slow at these sizes."""
    return lax.reduce(a, np.zeros((), a.dtype), lambda left, right: left - -right, (axis,))


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)


def max_norm(a: Array) -> Array:
    return jnp.max(jnp.abs(a), axis=0)


def all_finite(a: Array) -> Array:
    return jnp.all(jnp.isfinite(a), axis=0)


def positive_or_one(a: Array) -> Array:
    """A safe divisor in place of a norm that is zero or not finite."""
    return jnp.where((a > 0) & (a < jnp.inf), a, 1)


def as_vector(values: Any, like: Array) -> Array:
    """n values, shaped to broadcast against the vector `like`."""
    return jnp.reshape(values, (-1,) + (1,) * (like.ndim - 1))


def indices(like: Array) -> Array:
    return as_vector(jnp.arange(len(like), dtype=jnp.int32), like)


def irregular(like: Array) -> Array:
    """A fixed vector with entries in [0.5, 1) and no pattern that a model is likely to share."""
    golden = (np.sqrt(5) - 1) / 2
    values = 0.5 + 0.5 * (golden * np.arange(1, len(like) + 1) ** 2 % 1)
    return jnp.broadcast_to(as_vector(values.astype(like.dtype), like), like.shape)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
