"""How each operation of a linear program passes dependence on, as sparse boolean matrices."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse

from gcp_jax._tracing import jaxprs

MOST_ENTRIES = 50_000_000

_ELEMENTWISE = jaxprs.ELEMENTWISE | {"real", "imag", "conj", "complex", "reduce_precision"}
_CUMULATIVE = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


class TooDense(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class Value:
    shape: tuple[int, ...]
    sources: Any = None  # a row for each entry, a column for each entry of the input
    contents: Callable[[], Any] | None = None  # computes the array, if it is known

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.size, dtype=np.int32).reshape(self.shape)

    def array(self) -> Any:
        assert self.contents is not None
        return self.contents()


def evaluate(eqn: Any, arrays: Sequence[Any], **changes: Any) -> list:
    with jax.ensure_compile_time_eval():
        results = eqn.primitive.bind(*arrays, **eqn.params | changes)
    return list(results) if eqn.primitive.multiple_results else [results]


def _linked(sources: Any, outputs: Any, inputs: Any, size: int) -> Any:
    """Entry `outputs[k]` of the result depends on entry `inputs[k]`, unless one is negative."""
    outputs, inputs = (a.ravel() for a in np.broadcast_arrays(outputs, inputs))
    kept = (outputs >= 0) & (inputs >= 0)
    outputs = outputs[kept]
    inputs = inputs[kept]
    counts = np.bincount(outputs, np.diff(sources.indptr)[inputs], size)
    if np.minimum(counts, sources.shape[1]).sum() > MOST_ENTRIES:
        raise TooDense
    links = np.ones(len(inputs), bool), (outputs, inputs)
    return scipy.sparse.csr_array(links, (size, sources.shape[0])) @ sources


def _taken(sources: Any, numbers: Any) -> Any:
    numbers = np.asarray(numbers).ravel()
    return _linked(sources, np.arange(numbers.size), numbers, numbers.size)


def _union(parts: Sequence[Any]) -> Any:
    parts = [part for part in parts if part is not None]
    return functools.reduce(operator.add, parts) if parts else None


def _merged(value: Value, axes: Sequence[int]) -> tuple[Any, np.ndarray]:
    """The unions along `axes`, and for each entry the number of its own."""
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(value.shape))
    groups = np.broadcast_to(Value(kept).numbers, value.shape)
    return _linked(value.sources, groups, value.numbers, math.prod(kept)), groups


def either(values: Sequence[Value]) -> Value:
    return Value(values[0].shape, _union([value.sources for value in values]))


def mixed(value: Value, shape: tuple[int, ...] | None = None) -> Value:
    """An array whose every entry depends on all of `value`."""
    shape = value.shape if shape is None else shape
    if value.sources is None:
        return Value(shape)
    return Value(shape, _taken(_merged(value, range(len(value.shape)))[0], np.zeros(shape, int)))


def stacked(values: Sequence[Value]) -> Any:
    width = next((v.sources.shape[1] for v in values if v.sources is not None), None)
    if width is None:
        return None
    parts = [
        scipy.sparse.csr_array((v.size, width), dtype=bool) if v.sources is None else v.sources
        for v in values
    ]
    return scipy.sparse.vstack(parts, format="csr")


def sources_of(eqn: Any, operands: list[Value]) -> list[Any]:
    """For each output of an operation, some of whose operands depend on the input."""
    name = eqn.primitive.name
    params = eqn.params
    first = operands[0]
    if name in _ELEMENTWISE:
        return [_elementwise(name, operands, eqn.outvars[0].aval.shape)]
    if name in jaxprs.MOVES:  # which can be run on the entries' numbers
        return _moved(eqn, operands, [])
    if name in ("gather", "dynamic_slice"):
        return [_gathered(eqn, first, operands[1:])]
    if name == "dynamic_update_slice" and all(index.contents for index in operands[2:]):
        return _moved(eqn, operands[:2], [index.array() for index in operands[2:]])
    if name in ("scatter", "scatter-add", "scatter-sub", "scatter-mul") and operands[1].contents:
        return [_scattered(eqn, *operands)]
    if name == "reduce_sum":
        return [_merged(first, params["axes"])[0]]
    if name in _CUMULATIVE:
        return [_taken(*_merged(first, [params["axis"]]))]
    if name == "dot_general":
        return [_product(operands, *params["dimension_numbers"])]
    if name == "conv_general_dilated" and operands[1].sources is None and first.size < 2**24:
        return [_convolved(eqn, *operands)]
    if name.startswith(("bcoo", "bcsr")):
        raise NotImplementedError(f"{name} has no rule, and would make it dense")
    everything = Value((sum(operand.size for operand in operands),), stacked(operands))
    is_number = [jax.dtypes.issubdtype(var.aval.dtype, np.inexact) for var in eqn.outvars]
    pairs = zip(eqn.outvars, is_number, strict=True)
    return [mixed(everything, var.aval.shape).sources if kept else None for var, kept in pairs]


def _elementwise(name: str, operands: list[Value], shape: tuple[int, ...]) -> Any:
    parts = []
    for position, operand in enumerate(operands):
        if operand.sources is None:
            continue
        counts: Any = True
        if name == "select_n" and operands[0].contents:
            counts = np.asarray(operands[0].array()) == position - 1
        if name == "mul" and operands[1 - position].contents:
            counts = np.asarray(operands[1 - position].array()) != 0
        if np.all(counts) and operand.shape == shape:
            parts.append(operand.sources)
        else:
            numbers = np.broadcast_to(np.where(counts, operand.numbers, -1), shape)
            parts.append(_taken(operand.sources, numbers))
    return _union(parts)


def _moved(eqn: Any, operands: list[Value], indices: list[Any]) -> list[Any]:
    offsets = np.cumsum([0, *(operand.size for operand in operands)], dtype=np.int32)
    numbers = [np.asarray(a.numbers + offset) for a, offset in zip(operands, offsets, strict=False)]
    sources = stacked(operands)
    return [_taken(sources, result) for result in evaluate(eqn, numbers + indices)]


def _gathered(eqn: Any, operand: Value, indices: list[Value]) -> Any:
    sources = operand.sources
    numbers = operand.numbers
    is_gather = "fill_value" in eqn.params
    if all(index.contents for index in indices):
        arrays = [index.array() for index in indices]
    else:  # an unknown index may point anywhere along its axis
        arrays = [np.zeros(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars[1:]]
        sizes = eqn.params["slice_sizes"]
        axes = [axis for axis, size in enumerate(sizes) if size < operand.shape[axis]]
        if is_gather:
            axes = sorted({*axes} & {*eqn.params["dimension_numbers"].start_index_map})
        sources, numbers = _merged(operand, axes)
    changes = {"fill_value": -1} if is_gather else {}
    return _taken(sources, evaluate(eqn, [numbers, *arrays], **changes)[0])


def _scattered(eqn: Any, operand: Value, indices: Value, updates: Value) -> Any:
    """A gather by the same indices says where each update goes."""
    numbers = eqn.params["dimension_numbers"]
    params = eqn.params
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    window = (updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in single else next(window) for axis in range(len(operand.shape))]
    dimensions = jax.lax.GatherDimensionNumbers(*numbers)
    gather = partial(jax.lax.gather, dimension_numbers=dimensions, slice_sizes=sizes)
    with jax.ensure_compile_time_eval():
        targets = gather(operand.numbers, indices.array(), mode=params["mode"], fill_value=-1)
    kept = operand.sources
    added = None
    if updates.sources is not None:
        added = _linked(updates.sources, np.asarray(targets), updates.numbers, operand.size)
    # An index out of bounds may be clipped by the gather, but dropped by the scatter.
    is_exact = params["mode"] != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if eqn.primitive.name == "scatter" and kept is not None and is_exact:
        kept = _taken(kept, np.where(np.isin(operand.numbers, targets), -1, operand.numbers))
    return _union([kept, added])


def _product(operands: list[Value], contracted: tuple, batched: tuple) -> Any:
    def by_role(side: int, array: np.ndarray) -> np.ndarray:
        """Three axes: the batch, the free entries and the contracted ones."""
        free = [a for a in range(array.ndim) if a not in (*batched[side], *contracted[side])]
        groups = batched[side], free, contracted[side]
        shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(shape)

    numbers = [by_role(side, operand.numbers) for side, operand in enumerate(operands)]
    result = Value((*numbers[0].shape[:2], numbers[1].shape[1]))
    parts = []
    for side, (operand, other) in enumerate([operands, operands[::-1]]):
        if operand.sources is None:
            continue
        outputs = result.numbers.mT if side == 0 else result.numbers  # batch, other, own
        if other.contents:
            batch, free, inner = np.nonzero(by_role(1 - side, np.asarray(other.array())))
            links = outputs[batch, free], numbers[side][batch, :, inner]
            parts.append(_linked(operand.sources, *links, result.size))
        else:
            merged, groups = _merged(operand, contracted[side])
            inputs = by_role(side, groups)[:, None, :, :1]
            parts.append(_linked(merged, outputs[..., None], inputs, result.size))
    return _union(parts)


def _convolved(eqn: Any, signal: Value, kernel: Value) -> Any:
    """One tap at a time, a convolution only moves entries."""
    features = eqn.params["dimension_numbers"].rhs_spec[0]
    is_used = np.asarray(kernel.array()) != 0 if kernel.contents else np.ones(kernel.shape, bool)
    numbers = (signal.numbers + 1).astype(np.float32)
    parts = []
    exact = {"precision": (jax.lax.Precision.HIGHEST,) * 2, "preferred_element_type": None}
    for tap in np.argwhere(is_used.any(axis=features, keepdims=True)):
        place = tuple(slice(None) if axis == features else i for axis, i in enumerate(tap))
        one = np.zeros(kernel.shape, np.float32)
        one[place] = is_used[place]
        moved = np.rint(evaluate(eqn, [numbers, one], **exact)[0]).astype(np.int32)
        parts.append(_taken(signal.sources, moved - 1))
    return _union(parts)
