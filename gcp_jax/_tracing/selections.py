"""Writes a maximum or a minimum as a choice of one entry, by its index or by a comparison.

JAX differentiates a maximum by looking for the entries that equal it. XLA may compute those twice,
and round them differently, so that none does: the derivative is then NaN, or zero.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Var

from gcp_jax._tracing import jaxprs

_MANY = 16  # a pattern that holds all of fewer entries is still sparse
_PAIRWISE, _REDUCING, _RUNNING = {"max", "min"}, {"reduce_max", "reduce_min"}, {"cummax", "cummin"}


def as_choices(jaxpr: Jaxpr, gathers: bool) -> Callable[..., list]:
    """A program so written. If it `gathers`, one of many entries is read by its index."""

    def is_choice(eqn: Any) -> bool:
        name = eqn.primitive.name
        if name not in _PAIRWISE | _REDUCING | _RUNNING or eqn.outvars[0].aval.dtype.kind != "f":
            return False
        return gathers and _count(eqn) > _MANY if name in _RUNNING else _count(eqn) > 1

    def key(eqn: Any) -> int:
        is_open = eqn.primitive.name in ("jit", *jaxprs.BRANCHING)
        return id(eqn) if any(map(is_choice, jaxprs.within(eqn) if is_open else [eqn])) else 0

    def inner(closed: Any, *arguments: Any) -> list:
        return as_choices(closed.jaxpr, gathers)(*closed.consts, *arguments)

    def choose(eqn: Any, *operands: Any) -> list:
        if eqn.primitive.name == "jit":
            return inner(eqn.params["jaxpr"], *operands)
        first, *rest = (jnp.asarray(a, eqn.outvars[0].aval.dtype) for a in operands)
        if rest:
            return [_compared(eqn, first, *rest)]
        return [_chosen(eqn, first, gathers and _count(eqn) > _MANY)]

    def prepare(has_choice: int, stretch: Jaxpr) -> Callable[..., list]:
        eqn = stretch.eqns[0]
        if has_choice and eqn.primitive.name not in jaxprs.BRANCHING:
            return jaxprs.as_stretch(stretch, functools.partial(choose, eqn))
        if has_choice:
            stretch = stretch.replace(eqns=[jaxprs.with_bodies_run_by(inner, eqn)])
        return functools.partial(jaxprs.evaluate, stretch)

    return jaxprs.in_stretches(jaxpr, key, prepare)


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
    is_max, fixed = eqn.primitive.name.endswith("max"), lax.stop_gradient(entries)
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
    axis, reverse = eqn.params["axis"], eqn.params["reverse"]
    before = jnp.roll(eqn.primitive.bind(fixed, **eqn.params), -1 if reverse else 1, axis)
    is_best = ~(fixed < before if is_max else fixed > before)
    places = lax.broadcasted_iota(jnp.int32, entries.shape, axis)
    places = jnp.where(is_best, places, entries.shape[axis] - 1 if reverse else 0)
    index = (lax.cummin if reverse else lax.cummax)(places, axis, reverse)
    return jnp.take_along_axis(entries, index, axis, mode="clip")


def has_moving_index(jaxpr: Any, moves: list[bool]) -> bool:
    """Whether an array that depends on the inputs that move is read at an index that does too."""
    return _spread(jaxpr, moves)[1]


def _spread(jaxpr: Any, moves: list[bool]) -> tuple[list[bool], bool]:
    moving = {var for var, flag in zip(jaxpr.invars, moves, strict=True) if flag}
    is_found = False
    for eqn in jaxpr.eqns:
        flags = [isinstance(atom, Var) and atom in moving for atom in eqn.invars]
        results, is_here = [any(flags)] * len(eqn.outvars), False
        if eqn.primitive.name == "jit":
            results, is_here = _spread(eqn.params["jaxpr"].jaxpr, flags)
        elif eqn.primitive.name in ("gather", "dynamic_slice"):
            is_here = flags[0] and any(flags[1:])
        is_found |= is_here
        moving.update(var for var, flag in zip(eqn.outvars, results, strict=True) if flag)
    return [isinstance(atom, Var) and atom in moving for atom in jaxpr.outvars], is_found
