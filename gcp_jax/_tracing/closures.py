"""Splits a user's function into a hashable program and the values that it closes over.

The function is traced at every call, so it never sees stale values, and `jit` is keyed on the
program's structure, so a new closure over new values does not compile again.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._tracing import affinity, jaxprs, selections, varying
from gcp_jax._tracing.fingerprints import describe, fingerprint, is_hoisted
from gcp_jax._tracing.jaxprs import operations

LARGEST_FORMED = 2000  # of a Jacobian that stands in for a missing forward or reverse rule


class Program:
    """A function `program(x, constants)`, equal to any other of the same structure."""

    def __init__(self, closed: ClosedJaxpr, out_tree: Any, rules: Hashable = None) -> None:
        jaxpr = closed.jaxpr
        self._count = len(closed.consts)
        # Its inputs are the constants and then x. Their values stay out, since caches keep this.
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self.jaxpr = jaxprs.program_of(inputs, jaxpr.outvars, jaxpr.eqns)
        key, self.has_custom_rule = fingerprint(self.jaxpr, hoisting=True)
        self._out_tree = out_tree
        self._key = (key, self._count, out_tree, rules)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @property
    def is_identity(self) -> bool:
        return self.jaxpr.outvars[0] is self.jaxpr.invars[self._count]

    @functools.cached_property
    def is_affine(self) -> bool:
        return affinity.is_affine(self.jaxpr, self._count)

    @property
    def effects(self) -> frozenset:
        return frozenset(self.jaxpr.effects)

    @functools.cached_property
    def _names(self) -> set[str]:
        # Under `jax_custom_vjp3`, one primitive serves many operations, which `_prim` tells apart.
        return {
            type(eqn.params["_prim"]).__name__ if "_prim" in eqn.params else eqn.primitive.name
            for eqn in operations(self.jaxpr)
        }

    @property
    def has_reverse_rule(self) -> bool:
        return bool({"custom_vjp_call", "CustomVJPTraced"} & self._names)

    @property
    def has_loop(self) -> bool:
        """One of no fixed length, which reverse mode cannot pass."""
        return "while" in self._names

    def _is_reverse_only(self, x: Array, constants: Sequence[Any]) -> bool:
        """Whether x passes through a `custom_vjp`, whose forward derivative cannot be run."""
        if not self.has_reverse_rule:
            return False
        try:
            pushed = jax.make_jaxpr(lambda x: jax.jvp(lambda x: self(x, constants), (x,), (x,)))(x)
        except (NotImplementedError, TypeError):
            return True
        names = (eqn.primitive.name for eqn in operations(pushed.jaxpr))
        return any(name == "custom_lin" or name.endswith("linearized") for name in names)

    def jacobian(self, x: Array, constants: Sequence[Any]) -> tuple[Array, Array]:
        """The value, and the dense Jacobian."""
        mode = jax.jacrev if self._is_reverse_only(x, constants) else jax.jacfwd
        return mode(lambda x: (self(x, constants),) * 2, has_aux=True)(x)[::-1]

    def along(self, x: Array, constants: Sequence[Any], direction: Array) -> tuple[Array, Array]:
        """The value, and the Jacobian's product with a direction."""
        if not self._is_reverse_only(x, constants):
            return jax.jvp(lambda x: self(x, constants), (x,), (direction,))
        if len(x) <= LARGEST_FORMED:
            value, jacobian = self.jacobian(x, constants)
            return value, jnp.matmul(jacobian, direction, precision="highest")
        value, pull_back = jax.vjp(lambda x: self(x, constants), x)
        return value, jax.vjp(pull_back, value)[1]((direction,))[0]

    @functools.cached_property
    def _opened(self) -> Jaxpr:
        """The program, with its constants and hoisted literals as further arguments."""
        jaxpr = self.jaxpr
        hoisted = []

        def hoist(atom: Any) -> Any:
            if not is_hoisted(atom):
                return atom
            hoisted.append(Var(atom.aval))
            return hoisted[-1]

        eqns = [eqn.replace(invars=[hoist(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
        inputs = [*jaxpr.invars[: self._count], *hoisted, *jaxpr.invars[self._count :]]
        return jaxprs.program_of(inputs, jaxpr.outvars, eqns)

    def gathering(self, x: Array, constants: Sequence[Any]) -> Array:
        """The value, with each maximum over many entries read by its index."""
        return selections.as_choices(self._opened, True, *constants, x)[0]

    @functools.cached_property
    def mesh(self) -> Any:
        atoms: list[Any] = [*self.jaxpr.invars[: self._count], *self.jaxpr.outvars]
        meshes = [atom.aval.sharding.mesh for atom in atoms]
        return next((mesh for mesh in meshes if not mesh.empty), meshes[0])

    def __call__(self, x: Any, constants: Sequence[Any]) -> Any:
        if not varying.is_outer(self.mesh):
            return self._call_marked(x, constants)
        here = jax.sharding.get_abstract_mesh()
        x, constants = jax.tree.map(lambda a: varying.on_mesh(a, self.mesh), (x, constants))
        with jax.sharding.use_abstract_mesh(self.mesh):
            return jax.tree.map(lambda a: varying.on_mesh(a, here), self._call_marked(x, constants))

    def _call_marked(self, x: Any, constants: Sequence[Any]) -> Any:
        """Within `shard_map`, the program's inputs get back the marks that it was traced with."""
        x = jax.tree.leaves(x)
        inputs = [*constants, *x]
        if is_marked := any(varying.axes_of(var.aval) for var in self.jaxpr.invars[self._count :]):
            marks = (varying.axes_of(var.aval) for var in self._opened.invars)
            inputs = list(map(varying.marked, inputs, marks))
        results = selections.as_choices(self._opened, False, *inputs)
        if is_marked:
            results = [varying.marked(a, varying.axes_in(x)) for a in results]
        return jax.tree.unflatten(self._out_tree, results)


def convert(function: Callable[[Any], Any], x: Any, name: str = "") -> tuple[Program, tuple]:
    """The program and its constants.

    Only a function with a `name` is going to be differentiated.
    """
    # JAX caches a trace by its function, so that is wrapped in a new one.
    closed, result = jax.make_jaxpr(functools.partial(function), return_shape=True)(x)
    if any(map(_holds_values, closed.eqns)):
        closed = jax.make_jaxpr(lambda x, whole=closed: _inlined(whole, *jax.tree.leaves(x)))(x)
    hoisted: Any = (atom for eqn in closed.eqns for atom in eqn.invars if is_hoisted(atom))
    values = *closed.consts, *(np.asarray(atom.val, atom.aval.dtype) for atom in hoisted)
    # NumPy's are copied, since their owner may change them while the solve still runs.
    constants = tuple(a if isinstance(a, Array) else np.array(a) for a in values)
    program = Program(closed, jax.tree.structure(result))
    if program.has_custom_rule and name:
        rules = _derivative_fingerprint(program, x, constants, name)
        program = Program(closed, jax.tree.structure(result), rules)
    return program, constants


def _holds_values(eqn: Any) -> bool:
    """Whether it is a call of a jitted function that closes over arrays."""
    inner = eqn.params["jaxpr"] if eqn.primitive.name == "jit" else None
    return inner is not None and (bool(inner.consts) or any(map(_holds_values, inner.eqns)))


def _inlined(closed: ClosedJaxpr, *arguments: Any) -> list:
    """Evaluates a program with such calls written out, so that their arrays become constants."""

    def apply(eqn: Any, *operands: Any) -> list:
        if _holds_values(eqn):
            return _inlined(eqn.params["jaxpr"], *operands)
        return jaxprs.bind(eqn, *operands)

    return jaxprs.walk(closed, arguments, apply)


def _derivative_fingerprint(program: Program, x: Any, constants: tuple, name: str) -> Hashable:
    """Tells apart functions that differ only in a custom rule."""
    shapes = [jax.ShapeDtypeStruct(c.shape, c.dtype) for c in constants]

    def trace(moving: list[int]) -> Hashable:
        def derivatives(x: Array, constants: list, tangents: tuple, cotangent: Array) -> Any:
            def call(x: Array, moved: dict[int, Array]) -> Array:
                return program(x, [moved.get(i, c) for i, c in enumerate(constants)])

            primals = x, {i: constants[i] for i in moving}
            if program.has_reverse_rule:
                return jax.vjp(call, *primals)[1](cotangent)
            return jax.jvp(call, primals, tangents)

        tangents = x, {i: shapes[i] for i in moving}
        try:
            cotangent = jax.eval_shape(program, x, shapes)
            closed = jax.make_jaxpr(derivatives)(x, shapes, tangents, cotangent)
        except jax.errors.UnexpectedTracerError:
            raise
        except Exception:  # JAX has no public class for a rule's refusal of a closed-over array
            return None
        if is_traced(closed.consts):  # which would be gone by the time that the rule is used
            raise TypeError(
                f"{name} has a custom_jvp or custom_vjp whose rule closes over a traced value. "
                "Pass that value to the custom function as an argument."
            )
        return describe(closed, [])

    # F need only be differentiable in x, and in whichever mode its use of the rule allows.
    floats = [i for i, c in enumerate(shapes) if jnp.issubdtype(c.dtype, jnp.inexact)]
    if (whole := trace(floats)) is not None:
        return whole
    parts = [trace(moving) for moving in ([], *([i] for i in floats))]
    return tuple(parts) if any(parts) else object()
