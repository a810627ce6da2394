"""Splits a user's function into a hashable program and the values that it closes over.

The function is traced at every call, so it never sees stale values, and `jit` is keyed on the
program's structure, so a new closure over new values does not compile again.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

_CUSTOM_RULE = "jvp_jaxpr_fun"  # a parameter that is a new object at every trace


class Program:
    """A function `program(x, constants)`, equal to any other of the same structure."""

    def __init__(self, jaxpr: Jaxpr, out_tree: Any, key: Hashable) -> None:
        self._jaxpr, self._out_tree, self._key = jaxpr, out_tree, (key, out_tree)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @property
    def is_identity(self) -> bool:
        return self._jaxpr.outvars[0] is self._jaxpr.invars[0]

    @functools.cached_property
    def _function(self) -> Callable[..., list[Array]]:
        """The program, with its constants and hoisted literals as further arguments."""
        jaxpr, hoisted = self._jaxpr, []

        def hoist(atom: Any) -> Any:
            if not _is_hoisted(atom):
                return atom
            hoisted.append(Var(atom.aval))
            return hoisted[-1]

        eqns = [eqn.replace(invars=[hoist(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
        opened = jaxpr.replace(constvars=[*jaxpr.constvars, *hoisted], eqns=eqns)
        return lambda x, constants: jaxpr_as_fun(ClosedJaxpr(opened, list(constants)))(*x)

    def __call__(self, x: Any, constants: Sequence[Any]) -> Any:
        return jax.tree.unflatten(self._out_tree, self._function(jax.tree.leaves(x), constants))


def convert(
    function: Callable[[Any], Any], x: Any, *, differentiable: bool = True
) -> tuple[Program, tuple]:
    """The program and its constants. `function` must be new, since JAX caches traces by it."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(x)
    eqns: list[Any] = closed.jaxpr.eqns
    literals = [
        np.asarray(atom.val, atom.aval.dtype)
        for eqn in eqns
        for atom in eqn.invars
        if _is_hoisted(atom)
    ]
    constants = (*closed.consts, *literals)
    key, has_custom_rule = _fingerprint(closed.jaxpr, hoisting=True)
    program = Program(closed.jaxpr, jax.tree.structure(result), key)
    if has_custom_rule and differentiable:
        key = key, _derivative_fingerprint(program, x, constants)
        program = Program(closed.jaxpr, jax.tree.structure(result), key)
    return program, constants


def _is_hoisted(atom: Any) -> bool:
    """Floats are data, like a Python `theta`. Integer scalars are structure, like an index."""
    aval = atom.aval
    return isinstance(atom, Literal) and (
        jnp.issubdtype(aval.dtype, jnp.floating) or aval.shape != ()
    )


def _derivative_fingerprint(program: Program, x: Any, constants: tuple) -> Hashable:
    """Tells apart functions that differ only in a `custom_jvp` rule."""

    shapes = [jax.ShapeDtypeStruct(c.shape, c.dtype) for c in constants]

    def trace(moving: list[int]) -> Hashable:
        def derivative(x: Array, constants: list) -> Any:
            def call(x: Array, moved: dict[int, Array]) -> Array:
                return program(x, [moved.get(i, c) for i, c in enumerate(constants)])

            primals = x, {i: constants[i] for i in moving}
            return jax.jvp(call, primals, primals)

        return _describe(jax.make_jaxpr(derivative)(x, shapes), [])

    try:
        return trace([i for i, c in enumerate(shapes) if jnp.issubdtype(c.dtype, jnp.floating)])
    except (NotImplementedError, TypeError, ValueError):  # F need only be differentiable in x
        return trace([])


_nested_fingerprints: weakref.WeakKeyDictionary[Jaxpr, tuple[Hashable, bool]] = (
    weakref.WeakKeyDictionary()
)


def _fingerprint(jaxpr: Jaxpr, *, hoisting: bool) -> tuple[Hashable, bool]:
    """A value that is equal for equal programs, and whether a custom rule was left out of it."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}
    custom_rules: list[bool] = []

    def name(atom: Any, hoisting: bool) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers[atom]
        return atom.aval, None if hoisting and _is_hoisted(atom) else _contents(atom.val)

    parts: list[Hashable] = [tuple(var.aval for var in inputs)]
    for eqn in jaxpr.eqns:
        custom_rules.append(_CUSTOM_RULE in eqn.params)
        params = [
            (k, _describe(v, custom_rules)) for k, v in eqn.params.items() if k != _CUSTOM_RULE
        ]
        parts.append((eqn.primitive, *params, *(name(atom, hoisting) for atom in eqn.invars)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    parts.append(tuple(name(atom, False) for atom in jaxpr.outvars))
    return tuple(parts), any(custom_rules)


def _describe(value: Any, custom_rules: list[bool]) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr, custom_rules), *map(_contents, value.consts)
    if isinstance(value, Jaxpr):
        return _describe_jaxpr(value, custom_rules)
    if isinstance(value, tuple | list):
        return tuple(_describe(item, custom_rules) for item in value)
    with contextlib.suppress(TypeError):
        hash(value)
        return value
    return _contents(value)


def _describe_jaxpr(jaxpr: Jaxpr, custom_rules: list[bool]) -> Hashable:
    if jaxpr not in _nested_fingerprints:
        _nested_fingerprints[jaxpr] = _fingerprint(jaxpr, hoisting=False)
    key, has_custom_rule = _nested_fingerprints[jaxpr]
    custom_rules.append(has_custom_rule)
    return key


def _contents(value: Any) -> Hashable:
    """An array by value. Whatever has no readable value equals nothing, and so compiles anew."""
    with contextlib.suppress(TypeError):
        array = np.asarray(value)
        if array.dtype != object:
            return array.dtype, array.shape, array.tobytes()
    return object()
