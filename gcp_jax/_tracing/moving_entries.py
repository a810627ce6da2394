"""A sparse Jacobian whose few entries a row lie in columns that move with x.

No fixed pattern is sparse then. So the derivative's program is run on lists of entries, each with
its column, in place of a direction. Entries in one column add up.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._tracing import jaxprs
from gcp_jax._tracing.closures import Program

_LONGEST_ROW = 256
_SCALINGS = {"neg", "mul", "div", "convert_element_type", "copy"}
_CHOICES = jaxprs.MOVES | {"gather", "dynamic_slice", "dynamic_update_slice", "select_n", "scatter"}


class Entries(NamedTuple):
    """The Jacobian of an array: for each of its elements, a list along a first axis."""

    values: Array
    columns: Array  # as floats, so that the derivative's own operations can move them


@functools.lru_cache(maxsize=8)
def applies(program: Any, x: jax.ShapeDtypeStruct, constants: tuple) -> bool:
    """Whether a column moves, and the entries can be followed."""

    def trace(x: Array, constants: tuple) -> Array:
        moves = _has_moving_index(_derivative(program, x, constants))
        return jacobian(program, x, constants)[1].values if moves else x[:0]

    if not isinstance(program, Program) or program.has_reverse_rule:
        return False
    if x.size > 2 ** jnp.finfo(x.dtype).nmant:
        return False
    try:
        with standard_arithmetic():
            return len(jax.eval_shape(trace, x, constants)) > 0
    except NotImplementedError:
        return False


def _derivative(program: Program, x: Array, constants: Sequence[Any]) -> Any:
    function = functools.partial(program.gathering, constants=constants)
    return jax.make_jaxpr(lambda x, direction: jax.jvp(function, (x,), (direction,)))(x, x)


def jacobian(program: Program, x: Array, constants: Sequence[Any]) -> tuple[Array, Entries]:
    """The value, and the Jacobian."""
    identity = Entries(jnp.ones_like(x)[None], jnp.arange(len(x), dtype=x.dtype)[None])
    value, entries = _follow(_derivative(program, x, constants), [x, identity])
    return value, _of_length(entries, 0 if isinstance(entries, Entries) else 1)


def _has_moving_index(program: Any) -> bool:
    """Whether an array that depends on the inputs is read at an index that does too."""
    found = []

    def apply(eqn: Any, *moves: bool) -> list[bool]:
        if eqn.primitive.name == "jit":
            return jaxprs.walk(eqn.params["jaxpr"], moves, apply, lambda _: False)
        if eqn.primitive.name in ("gather", "dynamic_slice"):
            found.append(moves[0] and any(moves[1:]))
        return [any(moves)] * len(eqn.outvars)

    jaxprs.walk(program, [True] * len(program.in_avals), apply, lambda _: False)
    return any(found)


def _follow(program: Any, inputs: Sequence) -> list:
    def apply(eqn: Any, *operands: Any) -> list:
        # A search for an index may be handed a direction, but makes no use of it.
        gives_floats = any(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in eqn.outvars)
        if not (gives_floats and any(isinstance(operand, Entries) for operand in operands)):
            return jaxprs.bind(eqn, *(a[0][0] if isinstance(a, Entries) else a for a in operands))
        if eqn.primitive.name == "jit":
            return _follow(eqn.params["jaxpr"], operands)
        return _apply(eqn, list(operands))

    return jaxprs.walk(program, inputs, apply, jnp.asarray)


def _apply(eqn: Any, operands: list) -> list[Entries]:
    """A linear operation. Whatever it adds to entries, or chooses beside them, is zero."""
    name = eqn.primitive.name
    shape = eqn.outvars[0].aval.shape
    if name in _CHOICES:
        return _moved(eqn, operands)
    if name in _SCALINGS:
        (own,) = (a for a in operands if isinstance(a, Entries))
        values = _each(eqn, operands)
        return [_joined([Entries(values[0], own.columns)], shape)]
    if name == "sub" and isinstance(operands[1], Entries):
        operands[1] = operands[1]._replace(values=-operands[1].values)
    if name == "scatter-add" and eqn.params["unique_indices"]:
        blank = jnp.zeros(shape, eqn.outvars[0].aval.dtype)
        return [_joined([operands[0], *_moved(eqn, [blank, *operands[1:]])], shape)]
    if name in ("add", "add_any", "sub"):
        return [_joined(operands, shape)]
    if name in ("reduce_sum", "dot_general"):
        return [_summed(eqn, operands)]
    raise NotImplementedError(name)


def _each(eqn: Any, operands: list, field: str = "values") -> list[Array]:
    """The operation's results for one field of each entry in the lists."""
    axes = [0 if isinstance(a, Entries) else None for a in operands]
    arrays = [getattr(a, field) if isinstance(a, Entries) else a for a in operands]
    results = jax.vmap(functools.partial(eqn.primitive.bind, **eqn.params), axes)(*arrays)
    return list(results) if eqn.primitive.multiple_results else [results]


def _of_length(entries: Any, length: int) -> Entries:
    """Padded with zeros to that length at least. An array stands for no entries."""
    if not isinstance(entries, Entries):
        return Entries(*[jnp.zeros((length, *entries.shape), entries.dtype)] * 2)
    widths = [(0, max(length - len(entries.values), 0))] + [(0, 0)] * (entries.values.ndim - 1)
    return Entries(*(jnp.pad(part, widths) for part in entries)) if widths[0][1] else entries


def _moved(eqn: Any, operands: list) -> list[Entries]:
    length = max((len(a.values) for a in operands if isinstance(a, Entries)), default=1)
    operands = [
        _of_length(operand, length) if atom.aval.dtype.kind == "f" else operand
        for atom, operand in zip(eqn.invars, operands, strict=True)
    ]
    return list(map(Entries, *(_each(eqn, operands, field) for field in Entries._fields)))


def _checked(length: int) -> int:
    if length > _LONGEST_ROW:
        raise NotImplementedError("too long a row")
    return length


def _joined(parts: list, shape: tuple[int, ...]) -> Entries:
    parts = [part for part in parts if isinstance(part, Entries)]
    _checked(sum(len(part.values) for part in parts))
    spread = jax.vmap(lambda a: jnp.broadcast_to(a, shape))
    return jax.tree.map(lambda *fields: jnp.concatenate(list(map(spread, fields))), *parts)


def _summed(eqn: Any, operands: list) -> Entries:
    """Each term of a short sum keeps its own entries."""
    side = next(k for k, operand in enumerate(operands) if isinstance(operand, Entries))
    length, *shape = operands[side].values.shape
    axes = eqn.params["axes"] if "axes" in eqn.params else eqn.params["dimension_numbers"][0][side]
    summed = [size if axis in axes else 1 for axis, size in enumerate(shape)]
    terms = math.prod(summed)
    new_shape = _checked(terms * length), *shape
    is_term = jnp.eye(terms, dtype=bool).reshape(terms, 1, *summed)
    apart = Entries(*(jnp.where(is_term, a, 0).reshape(new_shape) for a in operands[side]))
    weighted = [apart if k == side else a for k, a in enumerate(operands)]
    plain = [apart if k == side else jnp.ones_like(a) for k, a in enumerate(operands)]
    return Entries(_each(eqn, weighted)[0], _each(eqn, plain, "columns")[0])
