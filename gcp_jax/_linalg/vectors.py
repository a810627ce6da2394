"""The array convention of the iteration: instances side by side on a last axis.

One instance has scalars (), vectors (n,) and matrices (n, n). A pool of L instances has (L,),
(n, L) and (n, n, L). Broadcasting and reductions over axis 0 then mean the same in both, so one
text serves both, vector instructions run across instances, and `where_needed` skips work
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
_SHORTEST_STORED = 100  # by `benchmarks.banded`
_LONGEST_IN_ONE_LOOP = 512  # longer sums are more accurate, and quicker, in parts


@contextlib.contextmanager
def lane_arithmetic() -> Iterator[None]:
    """Allows the broadcasting that this convention rests on, whatever the user has configured."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), full_precision():
        yield


def full_precision() -> Any:
    """A GPU's default for float32 products is TF32, whose errors exceed the tolerance.

    F's custom rules are traced later than F is, so all work on it needs this.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


ONE_KERNEL = "one CPU kernel"
_target = contextvars.ContextVar("target", default="")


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
    return _target.get() not in ("", "cpu", ONE_KERNEL)


def in_one_kernel() -> bool:
    """Whether it is to be one CPU kernel. There, loops are free and libraries out of reach."""
    return _target.get() == ONE_KERNEL


def unfolded(constant: Any) -> Any:
    """XLA would compute with it ahead of time, which for an accelerator's lanes takes seconds."""
    return lax.optimization_barrier(constant) if on_accelerator() else constant


def repeat(count: int, body: Callable[[Any, Tree], Tree], start: Tree) -> Tree:
    """A short loop of fixed length."""
    return lax.fori_loop(0, count, body, start, unroll=on_accelerator())


def entry(array: Array, k: Array | int, axis: int = 0, keepdims: bool = False) -> Array:
    """Entry k along an axis, for a k that all lanes share."""
    return lax.dynamic_index_in_dim(array, k, axis, keepdims, allow_negative_indices=False)


def put(array: Array, values: Array, k: Array | int, axis: int = 0) -> Array:
    """The array with a new entry k along an axis."""
    return lax.dynamic_update_index_in_dim(array, values, k, axis, allow_negative_indices=False)


def select(choice: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(choice, a, b), if_true, if_false)


def where_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` in the lanes that need it; it does not run if none does."""
    if not needed.ndim:
        return lax.cond(needed, compute, lambda: otherwise)
    return lax.cond(
        anywhere(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def usually_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`where_needed`, for work that some lane of an accelerator's wide pool always needs."""
    if on_accelerator():
        return select(needed, compute(), otherwise)
    return where_needed(needed, compute, otherwise)


def _reduced(a: Array, axis: int, start: Any, combine: Callable) -> Array:
    """On the CPU, XLA makes three kernels of a reduction over more than 32 entries, but not of two
    reductions that share a loop."""
    start = np.asarray(start, a.dtype)
    is_cpu, length = _target.get() in ("cpu", ONE_KERNEL), a.shape[axis]
    if is_cpu and axis == 0 and a.ndim <= 2 and length >= _SHORTEST_STORED:
        a = lax.optimization_barrier(a)  # or what computes it is fused in, and is not vectorized
    if not (is_cpu and axis == a.ndim - 1 and 32 < length <= _LONGEST_IN_ONE_LOOP):
        return lax.reduce(a, start, combine, (axis,))
    return lax.reduce(
        (a, a), (start, start), lambda p, q: (combine(p[0], q[1]), combine(p[1], q[0])), (axis,)
    )[0]


def total(a: Array, axis: int = 0) -> Array:
    """A sum that stays one fused loop. XLA hands a plain one to a library, slow at these sizes."""
    return _reduced(a, axis, 0, lambda left, right: left - -right)


def transposable_total(a: Array) -> Array:
    """`total` within a solve. Outside one it may be part of a derivative, so it is a plain sum."""
    return total(a) if _target.get() else a.sum(0)


def largest(a: Array) -> Array:
    return _reduced(a, 0, -np.inf if a.dtype.kind == "f" else np.iinfo(a.dtype).min, lax.max)


def smallest(a: Array) -> Array:
    return _reduced(a, 0, np.inf if a.dtype.kind == "f" else np.iinfo(a.dtype).max, lax.min)


def every(mask: Array) -> Array:
    return _reduced(mask, 0, True, lax.bitwise_and)


def some(mask: Array) -> Array:
    return _reduced(mask, 0, False, lax.bitwise_or)


def anywhere(mask: Array) -> Array:
    """Whether it holds for any entry in any lane."""
    return some(mask.ravel()) if mask.ndim else mask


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
    return total(a * b)


def max_norm(a: Array) -> Array:
    if not (in_one_kernel() or _target.get() == "cpu" and len(a) >= _SHORTEST_STORED):
        return largest(jnp.abs(a))
    # A maximum of integers is quicker there, and the bits of |a| have its order, with NaN on top.
    bits = lax.bitcast_convert_type(jnp.abs(a), f"int{8 * a.dtype.itemsize}")
    return lax.bitcast_convert_type(largest(bits), a.dtype)


def all_finite(a: Array) -> Array:
    return every(jnp.isfinite(a))


def positive_or_one(a: Array) -> Array:
    """A safe divisor in place of a norm that is zero or not finite."""
    return jnp.where((a > 0) & (a < jnp.inf), a, 1)


def finite_or_zero(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)


def cancelled_sum(x: Array, step: Array) -> Array:
    """x + step, or zero where that is only the rounding error of x."""
    return jnp.where(jnp.abs(x + step) <= 64 * epsilon(x) * jnp.abs(x), 0, x + step)


def as_vector(values: Any, like: Array) -> Array:
    """n values, shaped to broadcast against the vector `like`."""
    return jnp.reshape(values, (-1,) + (1,) * (like.ndim - 1))


def indices(like: Array) -> Array:
    return as_vector(jnp.arange(len(like), dtype=jnp.int32), like)


def is_largest(values: Array) -> Array:
    """A mask of the first largest entry."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    is_top, index = values == largest(values), indices(values)
    return index == smallest(jnp.where(is_top, index, len(values)))


def irregular(like: Array) -> Array:
    """A fixed vector with entries in [0.5, 1) and no pattern that a model is likely to share."""
    golden = (np.sqrt(5) - 1) / 2
    values = 0.5 + 0.5 * (golden * np.arange(1, len(like) + 1) ** 2 % 1)
    return jnp.broadcast_to(as_vector(unfolded(values.astype(like.dtype)), like), like.shape)


def generic(like: Array, seed: int = 0) -> Array:
    """A fixed vector with entries of either sign and of sizes from 0.5 to 1."""
    values = np.random.default_rng(seed).uniform(-0.5, 0.5, len(like))
    values = (values + np.copysign(0.5, values)).astype(like.dtype)
    return jnp.broadcast_to(as_vector(unfolded(values), like), like.shape)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
