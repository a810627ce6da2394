"""The array convention of the iteration: instances side by side on a last axis.

One instance has scalars (), vectors (n,) and matrices (n, n). A pool of L instances has (L,),
(n, L) and (n, n, L). Broadcasting and reductions over axis 0 then mean the same in both, so one
text serves both, vector instructions run across instances, and `lax.cond(jnp.any(...))` skips work
that no lane needs, which `vmap` cannot do.
"""

import contextlib
import contextvars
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


ONE_KERNEL = "one CPU kernel"
_target = contextvars.ContextVar("target", default="cpu")


@contextlib.contextmanager
def tracing_for(target: str) -> Iterator[None]:
    """`target` is a platform, or ONE_KERNEL."""
    token = _target.set(target)
    try:
        yield
    finally:
        _target.reset(token)


def on_accelerator() -> bool:
    """Whether the program being traced is for one. There, each branch is a trip to the host."""
    return _target.get() not in ("cpu", ONE_KERNEL)


def in_one_kernel() -> bool:
    """Whether it is to be one CPU kernel. There, loops are free and libraries out of reach."""
    return _target.get() == ONE_KERNEL


def repeat(count: int, body: Callable[[Any, Tree], Tree], start: Tree) -> Tree:
    """A short loop of fixed length."""
    return lax.fori_loop(0, count, body, start, unroll=on_accelerator())


def select(choice: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(choice, a, b), if_true, if_false)


def where_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` in the lanes that need it; it does not run if none does."""
    return lax.cond(
        jnp.any(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def usually_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`where_needed`, for work that some lane of an accelerator's wide pool always needs."""
    if on_accelerator():
        return select(needed, compute(), otherwise)
    return where_needed(needed, compute, otherwise)


def total(a: Array, axis: int) -> Array:
    """A sum that stays one fused loop. XLA hands a plain one to a library, slow at these sizes."""
    return lax.reduce(a, np.zeros((), a.dtype), lambda left, right: left - -right, (axis,))


def is_for_blas(vector: Array) -> bool:
    """Whether it is one instance's, outside a kernel. A sum then takes several slow operations."""
    return vector.ndim == 1 and not in_one_kernel()


def row_sums(matrix: Array, weights: Array) -> Array:
    if is_for_blas(weights):
        return jnp.matmul(matrix, weights, precision="highest")
    return total(matrix * weights, axis=1)


def dot(a: Array, b: Array) -> Array:
    if is_for_blas(a) and is_for_blas(b):
        return jnp.dot(a, b, precision="highest")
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


def is_largest(values: Array) -> Array:
    """A mask of the first largest entry."""
    is_top, index = values == jnp.max(values, axis=0), indices(values)
    return index == jnp.min(jnp.where(is_top, index, len(values)), axis=0)


def irregular(like: Array) -> Array:
    """A fixed vector with entries in [0.5, 1) and no pattern that a model is likely to share."""
    golden = (np.sqrt(5) - 1) / 2
    values = 0.5 + 0.5 * (golden * np.arange(1, len(like) + 1) ** 2 % 1)
    return jnp.broadcast_to(as_vector(values.astype(like.dtype), like), like.shape)


def generic(like: Array, seed: int = 0) -> Array:
    """A fixed vector with entries of either sign and of sizes from 0.5 to 1."""
    values = np.random.default_rng(seed).uniform(-0.5, 0.5, len(like))
    values = (values + np.copysign(0.5, values)).astype(like.dtype)
    return jnp.broadcast_to(as_vector(values, like), like.shape)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
