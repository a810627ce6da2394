"""Hashable values that are equal only for traced programs that compute the same.

Whatever cannot be compared with certainty equals nothing else, and so compiles anew.
"""

import contextlib
import weakref
from collections.abc import Hashable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Parameters that are new objects at every trace. A trace of the derivative stands in for them.
_CUSTOM_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "derivative_rule"}


def is_hoisted(atom: Any) -> bool:
    """Floats are data, like a Python `theta`. Integer scalars are structure, like an index."""
    aval = atom.aval
    return isinstance(atom, Literal) and (jnp.issubdtype(aval.dtype, jnp.floating) or aval.ndim > 0)


class _Hashed(tuple):
    """A tuple that is hashed once."""

    def __hash__(self) -> int:
        if not hasattr(self, "_hash"):
            self._hash = super().__hash__()
        return self._hash


_nested: weakref.WeakKeyDictionary[Any, tuple[Hashable, bool]] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr, *, hoisting: bool) -> tuple[Hashable, bool]:
    """A value that is equal for equal programs, and whether a custom rule was left out of it."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    positions = {var: number for number, var in enumerate(inputs)}
    custom_rules: list[bool] = []

    def name(atom: Any, hoisting: bool) -> Hashable:
        if not isinstance(atom, Literal):
            return positions[atom]
        return atom.aval, None if hoisting and is_hoisted(atom) else _contents(atom.val)

    parts: list[Hashable] = [tuple(var.aval for var in inputs)]
    for eqn in jaxpr.eqns:
        custom_rules.append(not _CUSTOM_RULES.isdisjoint(eqn.params))
        params = [
            (k, describe(v, custom_rules)) for k, v in eqn.params.items() if k not in _CUSTOM_RULES
        ]
        operands = (name(atom, hoisting) for atom in eqn.invars)
        parts.append((eqn.primitive, eqn.ctx, *params, *operands))
        for var in eqn.outvars:
            positions[var] = len(positions)
    parts.append(tuple(name(atom, False) for atom in jaxpr.outvars))
    return tuple(parts), any(custom_rules)


def describe(value: Any, custom_rules: list[bool]) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _describe_nested(value, custom_rules)
    if isinstance(value, tuple | list):
        return tuple(describe(item, custom_rules) for item in value)
    if isinstance(value, float | complex | np.generic):  # 0.0 equals -0.0, and NaN nothing
        return _contents(value)
    with contextlib.suppress(TypeError):
        hash(value)
        return cast(Hashable, (type(value), value))  # 1 equals True
    return _contents(value)


def _describe_nested(program: Any, custom_rules: list[bool]) -> Hashable:
    """A jitted function keeps its program, so its constants are read only at the first call."""
    if program not in _nested:
        key, has_custom_rule = fingerprint(getattr(program, "jaxpr", program), hoisting=False)
        constants = map(_contents, getattr(program, "consts", ()))
        _nested[program] = _Hashed((key, *constants)), has_custom_rule
    key, has_custom_rule = _nested[program]
    custom_rules.append(has_custom_rule)
    return key


def _contents(value: Any) -> Hashable:
    """An array by value. Whatever has no readable value equals nothing, and so compiles anew."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _contents(jax.random.key_data(value))
    with contextlib.suppress(TypeError):
        array = np.asarray(value)
        if array.dtype != object:
            return array.dtype, array.shape, array.tobytes()
    return object()
