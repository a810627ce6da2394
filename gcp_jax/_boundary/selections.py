"""Writes a maximum or a minimum over many entries as a choice of one, by its index."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Var

from gcp_jax._boundary import jaxprs

_MANY = 16  # a pattern that holds all of fewer entries is still sparse


def by_index(closed: Any, *arguments: Any) -> list:
    """Evaluates a program that way. Of tied entries, one gets the whole derivative."""

    def prepare(call: Any, stretch: Jaxpr) -> Callable[..., list]:
        if not call:
            return functools.partial(jaxprs.evaluate, stretch)
        (eqn,) = stretch.eqns
        if eqn.primitive.name == "jit":
            return jaxprs.as_stretch(stretch, functools.partial(by_index, eqn.params["jaxpr"]))
        return jaxprs.as_stretch(stretch, lambda entries: [_chosen(eqn, jnp.asarray(entries))])

    run = jaxprs.in_stretches(closed.jaxpr, lambda eqn: _selects(eqn) and id(eqn), prepare)
    return run(*closed.consts, *arguments)


def _selects(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "jit":
        return any(map(_selects, eqn.params["jaxpr"].eqns))
    if name not in ("reduce_max", "reduce_min", "cummax", "cummin"):
        return False
    aval, axes = eqn.invars[0].aval, eqn.params.get("axes", [eqn.params.get("axis")])
    return aval.dtype.kind == "f" and math.prod(aval.shape[axis] for axis in axes) > _MANY


def _chosen(eqn: Any, entries: Array) -> Array:
    is_max, fixed = eqn.primitive.name.endswith("max"), lax.stop_gradient(entries)
    if "axes" in eqn.params:
        axes, shape = eqn.params["axes"], (*eqn.outvars[0].aval.shape, -1)
        entries, fixed = (
            jnp.moveaxis(a, axes, range(-len(axes), 0)).reshape(shape) for a in (entries, fixed)
        )
        index = (jnp.argmax if is_max else jnp.argmin)(fixed, axis=-1, keepdims=True)
        return jnp.take_along_axis(entries, index, -1, mode="clip")[..., 0]
    # The best so far is at the latest place that equalled it.
    axis, reverse = eqn.params["axis"], eqn.params["reverse"]
    is_best = (fixed == eqn.primitive.bind(fixed, **eqn.params)) | jnp.isnan(fixed)
    places = lax.broadcasted_iota(jnp.int32, entries.shape, axis)
    places = jnp.where(is_best, places, entries.shape[axis] if reverse else 0)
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
