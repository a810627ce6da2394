"""The pattern of a problem's Jacobians: detected, or given by the user and checked."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._linalg.sparse.colouring import MOST_STORED, Colouring, colour
from gcp_jax._linalg.sparse.structure import Structure
from gcp_jax._pattern import Pattern
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.storage import Coloured
from gcp_jax._problem.task import Task
from gcp_jax._tracing import dependence, moving_entries
from gcp_jax._tracing.compiled import cached_jit
from gcp_jax._tracing.dependence_rules import TooDense, Value
from gcp_jax._tracing.jaxprs import operations

_LARGEST_NEARLY_DENSE = 1000  # above this size, a detected pattern may be a quarter full at most
_SMALLEST_SPARSE = 100  # below it, a dense step costs less than detection would save
_DENSE_ADVANTAGE = 50  # n³ over the sparse updates that take as long as LAPACK's LU
_MOST_UNROLLED = 2000  # operations in scans, each of which costs detection under a millisecond
_TOO_DENSE = (
    "The Jacobian's pattern is nearly dense, or has too long a row, so jacobian='sparse' would not "
    "help. Sums over x, traced indices, and operations such as products with a full matrix and "
    "linear solves couple all that they touch. If that is so, use Options(jacobian='dense') or "
    "Options(jacobian='matrix-free'); if not, give the pattern as Options(sparsity=matrix)."
)


def where_cheaper(model: Model, data: Data, primal: int) -> tuple[Model, Data]:
    """The problem with a sparse Jacobian if that is clearly the cheaper, and else as it is."""
    scans = (e for f in model.programs for e in operations(f.jaxpr) if e.primitive.name == "scan")
    unrolled = sum(eqn.params["length"] * len(eqn.params["jaxpr"].eqns) for eqn in scans)
    if model.size < _SMALLEST_SPARSE or unrolled > _MOST_UNROLLED:
        return model, data
    found = _if_cheap(_Question.about(model, data, reads_floats=False), primal)
    return (model, data) if found is None else _with_storage(model, data, *found)


@functools.lru_cache(maxsize=32)
def _if_cheap(question: "_Question", primal: int) -> tuple[Coloured, Colouring] | None:
    size = question.model.size
    try:
        pattern = _detect(question, frozenset())
        if len(pattern.positions) > size**2:  # 8 bytes each
            return None
        storage, colouring = _colour(pattern, _can_transpose(question.model), primal, frozenset())
    except Exception:  # whatever detection cannot follow, the dense Jacobian may
        return None
    is_cheap = storage.structure and storage.structure.fits(size**3 / _DENSE_ADVANTAGE)
    return (storage, colouring) if is_cheap and 3 * len(colouring.rows) <= size**2 else None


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
    parts = () if given else zip(model.functions, (data.f, data.g), strict=False)
    x = _shape(data.x0)
    moving = frozenset(f for f, c in parts if moving_entries.applies(f, x, tuple(map(_shape, c))))
    pattern = given or _detect(_Question.about(model, data, reads_floats), moving)
    storage, colouring = _colour(pattern, _can_transpose(model), primal, moving)
    return _with_storage(model, data, dataclasses.replace(storage, is_given=bool(given)), colouring)


def _with_storage(model: Model, data: Data, storage: Coloured, arrays: Any) -> tuple[Model, Data]:
    return dataclasses.replace(model, storage=storage), data._replace(storage=arrays)


@functools.lru_cache(maxsize=8)
def _colour(
    pattern: Pattern, can_transpose: bool, primal: int, moving: frozenset
) -> tuple[Coloured, Colouring]:
    colouring = colour(pattern, can_transpose)
    positions = pattern.coordinates()
    if colouring is None:
        raise ValueError(
            f"With this sparsity pattern, the Jacobian would take over {MOST_STORED:,} numbers: n "
            "for each group of columns that share no row. Use Options(jacobian='matrix-free')."
        )
    structure = None if moving else Structure.of(*positions, pattern.size, primal).if_it_fits()
    places = colouring.places(*positions)
    return Coloured("sparse", structure, False, None, moving, can_transpose, places), colouring


def check_given(model: Model, data: Data) -> None:
    """Where values are known, refuses a pattern that lacks an entry of the Jacobians at x0."""
    if not model.storage.is_given or is_traced(data):
        return
    misses = _misses_at_start(model, data)
    if not is_traced(misses) and np.any(misses):
        raise ValueError(
            f"sparsity lacks an entry of the Jacobian of F or G in row {int(np.argmax(misses))}. "
            "Give an entry wherever either may have one, or leave it out to have it detected."
        )


@functools.partial(cached_jit, static=1)
@standard_arithmetic()
def _misses_at_start(model: Model, data: Data) -> Array:
    task = Task(model, data)
    return task.missed_entries(task.linearize(task.clip(data.x0) if task.g_is_x else data.x0))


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
            return np.asarray(constant, _shape(constant).dtype).tobytes() if is_known else None

        constants = *data.f, *data.g
        shapes = tuple(map(_shape, (data.x0, *constants)))
        return cls(model, len(data.f), shapes, tuple(map(contents, constants)))


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype)


@functools.lru_cache(maxsize=8)
def _detect(question: _Question, moving: frozenset) -> Pattern:
    model = question.model
    size = question.model.size
    x, *constants = question.shapes
    parts: Any = (model.f, slice(question.split)), (model.g, slice(question.split, None))

    left_out = {None, *moving}

    def derivative(direction: Array, x: Array, *constants: Array) -> list[Array]:
        return [f.along(x, constants[own], direction)[1] for f, own in parts if f not in left_out]

    inputs = [dependence.independent(size), Value(x.shape)]
    for a, contents in zip(constants, question.contents, strict=True):
        array = None if contents is None else np.frombuffer(contents, a.dtype).reshape(a.shape)
        inputs.append(Value(a.shape) if array is None else dependence.known(array))
    try:
        with standard_arithmetic():
            outputs = dependence.follow(jax.make_jaxpr(derivative)(x, x, *constants), inputs)
    except TooDense:
        raise ValueError(_TOO_DENSE) from None
    except NotImplementedError as error:
        raise ValueError(
            f"The Jacobian's pattern could not be detected ({error}). Give it as "
            "Options(jacobian='sparse', sparsity=matrix), or use Options(jacobian='matrix-free')."
        ) from error
    found = [output.sources for output in outputs if output.sources is not None]
    if size > _LARGEST_NEARLY_DENSE and any(4 * part.nnz > size**2 for part in found):
        raise ValueError(_TOO_DENSE)
    rows, columns = np.hstack([np.zeros((2, 0), int), *(part.nonzero() for part in found)])
    return Pattern.at(rows, columns, size)
