"""The boundary: checks what the user passed and turns it into one flat problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gcp_jax import _pattern
from gcp_jax._inputs.functions import FlatFunction, check_layouts
from gcp_jax._inputs.matrices import for_matrices, matrix_constants, without_leftovers
from gcp_jax._inputs.pytrees import (
    Layout,
    as_array,
    as_arrays,
    as_bound,
    concatenate,
    flatten_bound,
    is_traced,
    working_dtype,
)
from gcp_jax._linalg.sparse import LARGEST_DENSE
from gcp_jax._linalg.sparse.structure import Structure
from gcp_jax._options import DEFAULT, Options
from gcp_jax._problem import sparsity
from gcp_jax._problem.affine import Affine
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.storage import Storage
from gcp_jax._solution import Solution
from gcp_jax._tolerances import default_tolerance
from gcp_jax._tracing import varying
from gcp_jax._tracing.closures import Program, convert
from gcp_jax._tracing.refusals import check_operations

_CARRIED = "tol", "rtol", "derivative_smoothing", "on_failure", "sparsity", "preconditioner"
_DENSE_COPIES = 12  # about how many n by n arrays the trust-region step holds at once


class Problem(NamedTuple):
    model: Model
    data: Data
    x_layout: Layout
    f_layout: Layout
    g_layout: Layout


def check_options(options: Any) -> None:
    if not isinstance(options, Options):
        raise TypeError(
            f"options must be a gcp_jax.Options, not {type(options).__name__}. "
            "Write options=gcp.Options(tol=1e-8), for example."
        )


def changed(options: Options, **changes: Any) -> Options:
    """As `dataclasses.replace` would, without checking every option again."""
    copy = object.__new__(Options)
    vars(copy).update(vars(options), **changes)
    return copy


def static_part(options: Options) -> Options:
    """The options without those that no method reads from them, which must not compile anew."""
    defaults = {name: getattr(DEFAULT, name) for name in _CARRIED}
    return options if options is DEFAULT else changed(options, **defaults)


def schedules(options: Options, dtype: np.dtype) -> tuple[Any, Any, Any, Any]:
    """The fields of `Data` from `tol` to `smoothing`; None for a plain zero."""

    def carried(value: Any) -> Any:
        if is_traced(value):
            return jax.lax.stop_gradient(value.astype(dtype))
        return np.asarray(value, dtype) if value else None

    tol = default_tolerance(dtype) if options.tol is None else options.tol
    is_default = np.asarray(options.tol is None)
    return carried(tol), is_default, carried(options.rtol), carried(options.derivative_smoothing)


def start_of(x0: Any) -> Any:
    """An earlier result serves as a start."""
    return x0.x if isinstance(x0, Solution) else x0


def flatten_point(x: Any, name: str) -> tuple[Any, Layout]:
    x = start_of(x)
    if x is None or callable(x) and jax.tree_util.all_leaves([x]):
        raise TypeError(
            f"{name} must be a number, an array or a pytree of arrays, not {type(x).__name__}. "
            "It comes after the functions; only gcp.solve takes a G."
        )
    arrays = as_arrays(x, name)
    return concatenate(jax.tree.leaves(arrays), working_dtype(x, name)), Layout.of(arrays)


def flatten_bounds(lower: Any, upper: Any, layout: Layout, dtype: np.dtype) -> tuple[Any, Any]:
    """Both bounds, checked where their values are known. No upper bound at all is None."""
    is_plain = type(lower) is float and type(upper) is float
    return (_remembered_bounds if is_plain else _checked_bounds)(lower, upper, layout, dtype)


def _checked_bounds(lower: Any, upper: Any, layout: Layout, dtype: np.dtype) -> tuple[Any, Any]:
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        lower = as_bound(flatten_bound(lower, "lower", layout, dtype), dtype, -np.inf)
        upper = as_bound(flatten_bound(upper, "upper", layout, dtype), dtype, np.inf)
    if not is_traced((lower, upper)):
        low, high = np.broadcast_arrays(np.atleast_1d(lower), np.asarray(upper))
        wrong = np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))
        if wrong.size and layout.size:
            index = int(wrong[0])
            raise ValueError(
                f"lower = {low[index]} and upper = {high[index]} leave no room at index "
                f"{layout.labels()[index] or 0}. Bounds need lower <= upper, without NaN; "
                "write a missing one as lower=-inf or upper=inf."
            )
    has_upper = is_traced(upper) or bool(np.any(np.asarray(upper) != np.inf))
    return lower, upper if has_upper else None


_remembered_bounds = functools.lru_cache(maxsize=64)(_checked_bounds)


def _model(f: Program | Affine, g: Program | None, storage: Storage, data: Data) -> Model:
    """With what the bounds show, where their values are known."""
    lower = data.lower
    upper = np.inf if data.upper is None else data.upper
    has_equations = is_traced(lower) or bool(np.any(np.asarray(lower) == -np.inf))
    is_system = None if has_equations else False
    if has_equations and not is_traced((lower, upper)):
        lower = np.asarray(lower)
        upper = np.asarray(upper)
        is_system = bool(np.all((lower == -np.inf) & (upper == np.inf) | (lower == upper)))
    return Model(f, g, len(data.x0), storage, has_equations, is_system)


def storage_for(name: str, options: Options, layout: Layout, x0: Any) -> tuple[Storage, tuple]:
    """With any preconditioner, and then that one's constants."""
    if options.preconditioner is None:
        return Storage(name), ()
    flat = FlatFunction("preconditioner", options.preconditioner, (), layout)
    _, program, constants = trace(flat.name, flat, x0)
    if flat.layout.size != layout.size:
        raise ValueError(f"preconditioner returned {flat.layout}. Return {layout}, like x.")
    return Storage(name, preconditioner=program), constants


def check_dense_size(size: int, dtype: np.dtype, jacobian: str) -> None:
    if jacobian == "dense" and size > LARGEST_DENSE:
        gigabytes = size**2 * dtype.itemsize / 1e9
        raise ValueError(
            f"A dense problem with {size:,} variables needs about {_DENSE_COPIES * gigabytes:,.0f} "
            f"GB of memory ({gigabytes:,.1f} GB a Jacobian); the limit is {LARGEST_DENSE:,} "
            "variables. Use Options(jacobian='sparse') or Options(jacobian='matrix-free'). "
            "If these are many small problems, solve them with jax.vmap."
        )


class Traced(NamedTuple):
    function: Callable  # of a flat x
    program: Program
    constants: tuple


def trace(name: str, function: Callable, x0: Any) -> Traced:
    # A GPU's default for float32 products is TF32, whose errors exceed the tolerance.
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined, unused-ignore]
    with jax.default_matmul_precision(precision):
        like = x0 if varying.axes_in(x0) else jax.ShapeDtypeStruct(x0.shape, x0.dtype)
        program, constants = convert(function, like, name)
        if program.mesh.explicit_axes and not varying.axes_in(x0):  # which x will be typed with
            whole = jax.NamedSharding(program.mesh, jax.P())
            like = jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=whole)
            program, constants = convert(function, like, name)
    check_operations(name, program)
    return Traced(function, program, constants)


def from_functions(
    F: Callable, G: Any, x0: Any, args: Any, bounds: tuple, options: Options, primal: int = 0
) -> Problem:
    """`primal` is the number of variables before the multipliers, in a KKT system."""
    check_options(options)
    x0, layout = flatten_point(x0, "x0")
    check_dense_size(layout.size, x0.dtype, options.jacobian)
    f = FlatFunction("F", F, args, layout)
    g = None if G is None else FlatFunction("G", G, args, layout)
    traces = [trace(flat.name, flat, x0) for flat in (f, g) if flat]  # which finds their layouts
    check_layouts(layout, f.layout, g.layout if g else None)
    layouts = layout, f.layout, g.layout if g else layout
    bounds = flatten_bounds(bounds[0], bounds[1], layouts[2], x0.dtype)
    return from_traces(traces, x0, layouts, bounds, options, primal)


def from_traces(
    traces: list[Traced], x0: Any, layouts: tuple, bounds: tuple, options: Options, primal: int = 0
) -> Problem:
    """From those of F and of any G, the layouts of x, F and G, and flat bounds."""
    _, f, of_f = traces[0]
    _, g, of_g = traces[-1]
    is_general = len(traces) > 1 and not g.is_identity
    name = "dense" if options.jacobian == "auto" else options.jacobian
    storage, arrays = storage_for(name, options, layouts[1], x0)
    of_g = of_g if is_general else ()
    data = Data(x0, bounds[0], bounds[1], of_f, of_g, *schedules(options, x0.dtype), arrays)
    axes = varying.axes_in(data)
    if axes != varying.axes_in(x0):  # within shard_map, x differs between devices as the data does
        x0 = varying.widened(x0, axes)
        traces = [trace(name, old.function, x0) for name, old in zip("FG", traces, strict=False)]
        return from_traces(traces, x0, layouts, bounds, options, primal)
    model = _model(f, g if is_general else None, storage, data)
    return Problem(*_with_pattern(model, data, options, primal), *layouts)


def _with_pattern(model: Model, data: Data, options: Options, primal: int) -> tuple[Model, Data]:
    """With a sparse Jacobian if that is asked for, is cheaper, or is the only one that fits."""
    if options.jacobian == "sparse" and model.size:
        return sparsity.coloured(model, data, options.sparsity, primal, reads_floats=True)
    if options.jacobian != "auto":
        return model, data
    if model.size <= LARGEST_DENSE:
        return sparsity.where_cheaper(model, data, primal)
    try:
        return sparsity.coloured(model, data, None, primal, reads_floats=False)
    except ValueError:
        check_dense_size(model.size, data.x0.dtype, "dense")
        raise


def from_matrix(M: Any, q: Any, x0: Any, lower: Any, upper: Any, options: Options) -> Problem:
    check_options(options)
    if callable(M):
        raise TypeError("M must be a matrix, not a function. Use gcp.solve_ncp for a function.")
    x0 = start_of(x0)
    is_sparse = _pattern.is_sparse(M)
    typed = (np.zeros((), M.dtype) if is_sparse else M, q) if x0 is None else x0
    dtype = working_dtype(typed, "M or q" if x0 is None else "x0")
    jacobian = for_matrices(options, M)
    q = as_array(q, "q")
    check_dense_size(q.size if q.ndim == 1 else 0, dtype, jacobian)  # before M is copied
    M = M if is_sparse else as_array(M, "M")
    if len(M.shape) != 2 or M.shape[0] != M.shape[1]:
        raise ValueError(
            f"M must be a square matrix, but it has shape {M.shape}. Give one row for each "
            "variable, and use jax.vmap(gcp.solve_lcp) for a batch."
        )
    size = M.shape[0]
    x0 = np.zeros(size) if x0 is None else as_array(x0, "x0")
    for name, vector in (("q", q), ("x0", x0)):
        if vector.shape != (size,):
            raise ValueError(
                f"{name} has shape {vector.shape}, but M is {size} by {size}. "
                f"Give a vector of shape ({size},), and use jax.vmap for a batch."
            )
    layout = Layout.of(q)
    with jax.ensure_compile_time_eval():
        matrix = matrix_constants(M, dtype, jacobian)
    x0 = x0.astype(dtype)
    bounds = flatten_bounds(lower, upper, layout, dtype)
    q = without_leftovers(matrix, q, bounds)
    is_fixed = size and jacobian == "sparse" and not is_traced(matrix[:2])
    structure = Structure.of(matrix[0], matrix[1], size).if_it_fits() if is_fixed else None
    f = Affine(len(matrix) > 1, structure=structure)
    if structure:
        matrix = (structure.laid_out(matrix[2]),)
    storage, arrays = storage_for(jacobian, options, layout, x0)
    data = Data(x0, *bounds, (*matrix, q.astype(dtype)), (), *schedules(options, dtype), arrays)
    model = _model(f, None, dataclasses.replace(storage, structure=structure), data)
    return Problem(model, data, layout, layout, layout)
