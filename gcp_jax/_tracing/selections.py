"""Writes a maximum or a minimum as a choice of one entry, by its index or by a comparison.

JAX differentiates a maximum by looking for the entries that equal it. XLA may compute those twice,
and round them differently, so that none does: the derivative is then NaN, or zero.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from gcp_jax._tracing import jaxprs

_MANY = 16  # a pattern that holds all of fewer entries is still sparse
_PAIRWISE = {"max", "min"}
_REDUCING = {"reduce_max", "reduce_min"}
_RUNNING = {"cummax", "cummin"}


def as_choices(jaxpr: Jaxpr, gathers: bool, *inputs: Any) -> list:
    """Evaluates a program so written. If it `gathers`, one of many entries is read by its index."""

    def choose(eqn: Any, *operands: Any) -> list:
        first, *rest = (jnp.asarray(a, eqn.outvars[0].aval.dtype) for a in operands)
        if rest:
            return [_compared(eqn, first, *rest)]
        return [_chosen(eqn, first, gathers and _count(eqn) > _MANY)]

    def rule(eqn: Any) -> Callable | None:
        name = eqn.primitive.name
        if name not in _PAIRWISE | _REDUCING | _RUNNING or eqn.outvars[0].aval.dtype.kind != "f":
            return None
        is_choice = gathers and _count(eqn) > _MANY if name in _RUNNING else _count(eqn) > 1
        return partial(choose, eqn) if is_choice else None

    return jaxprs.rewritten(rule, jaxpr, *inputs)


def _count(eqn: Any) -> int:
    """Of the entries to choose from."""
    if eqn.primitive.name in _PAIRWISE:
        return 2
    axes = eqn.params.get("axes", [eqn.params.get("axis")])
    sizes = [eqn.invars[0].aval.shape[axis] for axis in axes]
    return math.prod(size if isinstance(size, int) else 2 for size in sizes)


def _compared(eqn: Any, a: Array, b: Array) -> Array:
    """A tie has the mean of the two derivatives, as in JAX."""
    first, second = (a, b) if eqn.primitive.name == "max" else (b, a)
    return jnp.where(a > b, first, jnp.where(a < b, second, a / 2 + b / 2))


def _chosen(eqn: Any, entries: Array, gathers: bool) -> Array:
    """Of tied entries, one gets the whole derivative."""
    is_max = eqn.primitive.name.endswith("max")
    fixed = lax.stop_gradient(entries)
    if "axes" in eqn.params:
        axes = eqn.params["axes"]
        shape = *eqn.outvars[0].aval.shape, math.prod(entries.shape[axis] for axis in axes)
        entries, fixed = (
            jnp.moveaxis(a, axes, range(-len(axes), 0)).reshape(shape) for a in (entries, fixed)
        )
        index = (jnp.argmax if is_max else jnp.argmin)(fixed, axis=-1, keepdims=True)
        if gathers:
            return jnp.take_along_axis(entries, index, -1, mode="clip")[..., 0]
        is_best = lax.broadcasted_iota(index.dtype, entries.shape, entries.ndim - 1) == index
        return jnp.sum(jnp.where(is_best, entries, 0), axis=-1)
    # The best so far is at the latest place that was no worse than all before it.
    axis = eqn.params["axis"]
    reverse = eqn.params["reverse"]
    before = jnp.roll(eqn.primitive.bind(fixed, **eqn.params), -1 if reverse else 1, axis)
    is_best = ~(fixed < before if is_max else fixed > before)
    places = lax.broadcasted_iota(jnp.int32, entries.shape, axis)
    places = jnp.where(is_best, places, entries.shape[axis] - 1 if reverse else 0)
    index = (lax.cummin if reverse else lax.cummax)(places, axis, reverse)
    return jnp.take_along_axis(entries, index, axis, mode="clip")
