"""The pattern of a problem's Jacobians: detected, or given by the user and checked."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._linalg.sparse.colouring import colour, colours_of
from gcp_jax._linalg.vectors import lane_arithmetic
from gcp_jax._pattern import Pattern
from gcp_jax._problem.model import Data, Instances, Model
from gcp_jax._tracing import dependence, moving_entries
from gcp_jax._tracing.compiled import cached_jit
from gcp_jax._tracing.dependence_rules import TooDense, Value
from gcp_jax._tracing.jaxprs import operations

_LARGEST_NEARLY_DENSE = 1000  # above this size, a detected pattern may be a quarter full at most
_MOST_STORED = 10**8
_SMALLEST_SPARSE = (
    100  # below it, a dense step costs less than detection and compilation would save
)
_DENSE_ADVANTAGE = 50  # n³ over the sparse updates that take as long as LAPACK's LU
_MOST_UNROLLED = (
    2000  # operations in scans, each of which costs detection a fraction of a millisecond
)
_REMEDY = (
    "Give it as Options(jacobian='sparse', sparsity=matrix), or use "
    "Options(jacobian='matrix-free')."
)
_TOO_DENSE = (
    "The Jacobian's pattern is nearly dense, or has too long a row, so jacobian='sparse' would not "
    "help. Sums over x, traced indices, and operations such as products with a full matrix and "
    "linear solves couple all that they touch. If that is so, use Options(jacobian='dense') or "
    "Options(jacobian='matrix-free'); if not, give the pattern as Options(sparsity=matrix)."
)


def _with_row_lengths(model: Model, data: Data) -> Model:
    """`model`, with a note of each function whose Jacobian has columns that move."""

    def length(function: Any, constants: tuple) -> int:
        x, *shapes = map(_shape, (data.x0, *constants))
        return 0 if function is None else moving_entries.row_length(function, x, tuple(shapes))

    lengths = length(model.f, data.f), length(model.g, data.g)
    return dataclasses.replace(model, row_lengths=lengths)


def where_cheaper(model: Model, data: Data, primal: int) -> tuple[Model, Data]:
    """The problem with a sparse Jacobian if that is clearly the cheaper, and else as it is."""
    scans = (e for f in model.programs for e in operations(f.jaxpr) if e.primitive.name == "scan")
    unrolled = sum(eqn.params["length"] * len(eqn.params["jaxpr"].eqns) for eqn in scans)
    if model.size < _SMALLEST_SPARSE or unrolled > _MOST_UNROLLED:
        return model, data
    pattern = _cheap_pattern(_Question.about(model, data, reads_floats=False), primal)
    return (model, data) if pattern is None else _with_pattern(model, data, pattern, primal)


@functools.lru_cache(maxsize=32)
def _cheap_pattern(question: "_Question", primal: int) -> Pattern | None:
    size, can_transpose = question.model.size, _can_transpose(question.model)
    try:
        pattern = _detect(question)
    except Exception:  # whatever detection cannot follow, the dense Jacobian may
        return None
    if len(pattern.positions) > size**2:  # 8 bytes each
        return None
    colouring = colour(pattern, can_transpose, _MOST_STORED)
    if colouring is None or 3 * len(colouring.rows) > size**2:
        return None
    structure = colours_of(pattern, can_transpose, _MOST_STORED, primal).structure
    return pattern if structure.fits(size**3 / _DENSE_ADVANTAGE) else None


def _can_transpose(model: Model) -> bool:
    return not any(f.has_loop for f in model.functions)


def coloured(
    model: Model, data: Data, given: Pattern | None, primal: int, reads_floats: bool
) -> tuple[Model, Data]:
    """The problem with a sparse Jacobian. Unless it `reads_floats`, their zeros may change."""
    if given is not None and given.size != model.size:
        raise ValueError(
            f"sparsity is {given.size} by {given.size}, but x has {model.size} entries. "
            "Give one row and one column for each entry of the flattened x."
        )
    if given is None:
        model = _with_row_lengths(model, data)
    pattern = given or _detect(_Question.about(model, data, reads_floats))
    return _with_pattern(
        dataclasses.replace(model, has_given_pattern=bool(given)), data, pattern, primal
    )


def _with_pattern(model: Model, data: Data, pattern: Pattern, primal: int) -> tuple[Model, Data]:
    colouring, colours = colour(pattern, _can_transpose(model), _MOST_STORED), None
    if colouring is None:
        raise ValueError(
            f"With this sparsity pattern, the Jacobian would take over {_MOST_STORED:,} numbers: n "
            "for each group of columns that share no row. Use Options(jacobian='matrix-free')."
        )
    if not any(model.row_lengths):
        colours = colours_of(pattern, _can_transpose(model), _MOST_STORED, primal)
        colours = colours if colours.structure.fits() else None
    model = dataclasses.replace(model, jacobian="sparse", colours=colours)
    return model, data._replace(colouring=colouring)


def check_given(model: Model, data: Data) -> None:
    """Where values are known, refuses a pattern that lacks an entry of the Jacobians at x0."""
    if is_traced(data):
        return
    misses = _misses_at_start(model, data)
    if not is_traced(misses) and np.any(misses):
        raise ValueError(
            f"sparsity lacks an entry of the Jacobian of F or G in row {int(np.argmax(misses))}. "
            "Give an entry wherever either may have one, or leave it out to have it detected."
        )


@functools.partial(cached_jit, static=1)
@lane_arithmetic()
def _misses_at_start(model: Model, data: Data) -> Array:
    instances = Instances(model, data)
    x = jnp.clip(data.x0, instances.lower, instances.upper) if instances.g_is_x else data.x0
    return instances.missed_entries(instances.linearize(x))


@dataclasses.dataclass(frozen=True)
class _Question:
    """Known index arrays, masks and matrices shape the pattern; other constants may be anything."""

    model: Model
    split: int  # how many of the constants are F's
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of x and the constants
    contents: tuple[bytes | None, ...]

    @classmethod
    def about(cls, model: Model, data: Data, reads_floats: bool) -> "_Question":
        def contents(constant: Any) -> bytes | None:
            is_index = jnp.issubdtype(constant.dtype, jnp.integer) or constant.dtype == bool
            is_structure = is_index or reads_floats and constant.shape == (model.size, model.size)
            is_known = is_structure and not is_traced(constant)
            return np.asarray(constant, _dtype(constant)).tobytes() if is_known else None

        constants = *data.f, *data.g
        shapes = tuple(map(_shape, (data.x0, *constants)))
        return cls(model, len(data.f), shapes, tuple(map(contents, constants)))


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, _dtype(array))


def _dtype(array: Any) -> Any:
    return jax.typeof(array).dtype


@functools.lru_cache(maxsize=8)
def _detect(question: _Question) -> Pattern:
    model, size, (x, *constants) = question.model, question.model.size, question.shapes
    parts = (model.f, slice(question.split)), (model.g, slice(question.split, None))
    fixed = [part for part, length in zip(parts, model.row_lengths, strict=True) if not length]

    def derivative(direction: Array, x: Array, *constants: Array) -> list[Array]:
        return [f.along(x, constants[own], direction)[1] for f, own in fixed if f is not None]

    inputs = [dependence.independent(size), Value(x.shape)] + [
        Value(a.shape)
        if contents is None
        else dependence.known(np.frombuffer(contents, a.dtype).reshape(a.shape))
        for a, contents in zip(constants, question.contents, strict=True)
    ]
    try:
        with lane_arithmetic():
            outputs = dependence.follow(jax.make_jaxpr(derivative)(x, x, *constants), inputs)
    except TooDense:
        raise ValueError(_TOO_DENSE) from None
    except NotImplementedError as error:
        raise ValueError(
            f"The Jacobian's pattern could not be detected ({error}). {_REMEDY}"
        ) from error
    found = [output.sources for output in outputs if output.sources is not None]
    if size > _LARGEST_NEARLY_DENSE and any(4 * part.nnz > size**2 for part in found):
        raise ValueError(_TOO_DENSE)
    rows, columns = np.hstack([np.zeros((2, 0), int), *(part.nonzero() for part in found)])
    return Pattern.at(rows, columns, size)
