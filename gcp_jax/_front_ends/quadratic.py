"""`solve_qp`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array

from gcp_jax import _pattern
from gcp_jax._api.core import solve_built
from gcp_jax._autodiff.masking import guarded
from gcp_jax._front_ends.kkt_systems import Players, without_multipliers
from gcp_jax._inputs.matrices import (
    as_matrix,
    as_vector,
    check_prices,
    dtype_of,
    is_leftover,
    matrix_constants,
)
from gcp_jax._inputs.pytrees import Layout, as_bound, as_type, is_traced
from gcp_jax._linalg import curvature, kkt
from gcp_jax._linalg.control import Target, standard_arithmetic
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.sparse import LARGEST_DENSE
from gcp_jax._linalg.sparse.structure import Structure
from gcp_jax._options import DEFAULT, Options
from gcp_jax._problem import intake
from gcp_jax._problem.affine import Quadratic
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.storage import Storage
from gcp_jax._problem.task import Task
from gcp_jax._solution import Solution, Status

_LARGEST_TESTED_DENSE = 200  # up to which LAPACK is done before SciPy has built a sparse matrix


class _Unknowns(NamedTuple):
    x: Any
    rows: Any  # multipliers; for a two-sided row, that of its lower side
    upper_sides: Any


def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    l: Any = -math.inf,  # noqa: E741
    u: Any = math.inf,
    x0: Any = None,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    soft: Any = math.inf,
    options: Options = DEFAULT,
) -> Solution:
    """Minimizes ½xᵀPx + qᵀx subject to l <= Ax <= u and lower <= x <= upper.

    A strictly convex QP that is small, or whose P and A a batch shares, goes to the dual method of
    Goldfarb and Idnani (1983). Any other goes to the interior-point method of Mehrotra (1992). Both
    compute in float64, and the result has the type of the inputs. Its gradient is exact, and not
    smoothed, unless the options have `derivative_smoothing`.

    Args:
        P: The whole symmetric matrix, dense or sparse. None gives a linear program.
        q: A vector.
        A: The constraints' matrix, dense or sparse. If either is sparse, so is the solver.
        l: The lower bounds on Ax. A row with l = u is an equality.
        u: The upper bounds on Ax.
        x0: The start. An earlier result restores its multipliers too.
        lower: The lower bounds on x.
        upper: The upper bounds on x.
        soft: The price of violating a row by one unit: a scalar, or one for each row. It bounds
            the row's multiplier, which is the exact ℓ₁ penalty. Infinity is a hard constraint.
        options: The solver's settings.

    Returns:
        A `Solution` with `objective`, `is_local_minimum`, `is_unbounded` and `multipliers` y. As in
        OSQP, y is positive where u holds a row, and `f` is Px + q + Aᵀy. `objective` leaves out
        the price of violations.

    Examples:
        >>> import gcp_jax as gcp
        >>> sol = gcp.solve_qp([[2, 0], [0, 2]], [-4, -4], [[1, 1]], u=2)
        >>> print(sol.x.round(3), sol.multipliers.round(3))
        [1. 1.] [2.]
    """
    form, arrays = _checked((P, q, A, l, u), x0, (lower, upper), soft, options)
    return solve_built(_build, form, arrays, options)


def pose(program: Sequence, x0: Any, bounds: tuple, soft: Any, options: Options) -> intake.Problem:
    return _build(*_checked(program, x0, bounds, soft, options), options)


class _Program(Players):
    """Its array says whether P is only a triangle."""

    def objective(self, task: Task, z: Array, player: Any = 0) -> Array:
        return _value(self.primal, z, task.values(z)[0], task.data.f[-1])

    def restore(self, model: Model, data: Data, result: Solution) -> Solution:
        z, f = (jnp.concatenate(jax.tree.leaves(a)) for a in (result.x, result.f))
        solved = result.success
        return dataclasses.replace(
            without_multipliers(model, result),
            status=jnp.where(data.kind, jnp.int32(Status.INVALID_MATRIX), result.status),
            multipliers=-sum(jax.tree.leaves(result.x[1:])),
            objective=guarded(solved, partial(_value, self.primal), z, f, data.f[-1]),
        )


def _value(primal: int, z: Array, f: Array, q: Array) -> Array:
    """The objective, from F = Mz + q. A product with P here would round it, and its derivative."""
    return z @ (f + jnp.where(np.arange(len(q)) < primal, q, -q)) / 2


def _checked(program: Any, x0: Any, bounds: tuple, soft: Any, options: Options) -> tuple[Any, Any]:
    """The model with the layout of its variables, and the arrays."""
    P, q, A, low, high = program
    intake.check_options(options)
    dtype = dtype_of(intake.start_of(x0), P, q, A)
    q = as_vector(q, "q")
    n = len(q)
    matrices, m, jacobian = _matrices(P, A, n, dtype, options)
    *sides, is_two_sided, has_equalities = _sides(low, high, soft, m, dtype)
    start, y0 = _start(x0, n, m)
    bounds = intake.flatten_bounds(bounds[0], bounds[1], Layout.of(q), dtype)

    is_linear = P is None or not n
    is_convex, may_be_definite = (True, False) if is_linear else _curvature(matrices[0], dtype)
    has_bounds = is_traced(bounds) or bounds[1] is not None or np.isfinite(bounds[0]).any()
    structure = None
    if jacobian == "sparse" and n + m and not is_traced([matrix[:2] for matrix in matrices]):
        rows, columns = _positions(matrices[0], matrices[1], n, np)
        structure = Structure.of(rows, columns, n + m, n).if_it_fits()
    f = Quadratic(
        is_sparse=jacobian != "dense",
        primal=n,
        twins=m if is_two_sided else 0,
        has_bounds=bool(has_bounds) or not m,
        has_equalities=has_equalities,
        may_be_definite=may_be_definite or has_equalities and not is_linear,
        has_start=x0 is not None,
        structure=structure,
    )
    layout = Layout.of(_Unknowns(q, y0, y0 if f.twins else None))
    kind = _Program(n, minimizes=True, spans=((0, 0, n),), is_convex=is_convex)
    model = Model(f, None, layout.size, Storage(jacobian, structure), kind=kind)
    arrays = matrices, sides, bounds, [as_type(a, dtype) for a in (q, start, y0)]
    return (model, layout), (arrays, intake.schedules(options, dtype))


def _matrices(P: Any, A: Any, n: int, dtype: np.dtype, options: Options) -> tuple[list, int, str]:
    """The constants of P and A, the number of rows, and the kind of Jacobian."""
    is_sparse = options.jacobian == "sparse" or any(map(_pattern.is_sparse, (P, A)))
    is_free = options.jacobian == "matrix-free"
    if not (is_sparse or is_free):  # before any copy
        intake.check_dense_size(n + sum(getattr(A, "shape", ())[:1]), dtype, "dense")
    because = f"q has {n} entries"
    P = None if P is None else as_matrix(P, "P", (n, n), because)
    A = np.zeros((0, n), dtype) if A is None else as_matrix(A, "A", (None, n), because)
    m = A.shape[0]

    # Matrices that are stored whole are as well factorized, for as long as that fits.
    is_sparse |= is_free and n + m > LARGEST_DENSE
    storage = "sparse" if is_sparse else "dense"
    intake.check_dense_size(n + m, dtype, storage)
    if P is None:
        P = scipy.sparse.coo_array((n, n)) if is_sparse else np.zeros((n, n), dtype)
    with jax.ensure_compile_time_eval():
        matrices = [matrix_constants(matrix, dtype, storage) for matrix in (P, A)]
    if not is_traced(matrices[0]) and _is_triangle(tuple(map(np.asarray, matrices[0])), np):
        raise ValueError(Status.INVALID_MATRIX.message)
    return matrices, m, "matrix-free" if is_free and is_sparse else storage


def _start(x0: Any, n: int, m: int) -> tuple[Any, Any]:
    """x and the multipliers."""
    y0: Any = x0.multipliers if isinstance(x0, Solution) else None
    y0 = y0 if hasattr(y0, "shape") else np.zeros(m)
    y0 = as_vector(y0, "x0.multipliers", m, f"A has {m} rows")
    x0 = np.zeros(n) if x0 is None else intake.start_of(x0)
    return as_vector(x0, "x0", n, f"q has {n} entries"), y0


def _build(form: tuple[Model, Layout], given: tuple, options: Options) -> intake.Problem:
    model, layout = form
    arrays, schedules = given
    start, lower, upper, constants, is_triangle = _assemble(model.f, *arrays)
    data = Data(start, lower, upper, constants, (), *schedules)._replace(kind=is_triangle)
    return intake.Problem(model, data, layout, layout, layout)


def _positions(P: tuple, A: tuple, n: int, xp: Any) -> tuple:
    """In the KKT matrix: those of P, Pᵀ, Aᵀ and A."""
    i, j, k, h = map(xp.asarray, (*P[:2], *A[:2]))
    return xp.concatenate([i, j, h, k + n]), xp.concatenate([j, i, k + n, h])


def _is_triangle(P: tuple, xp: Any) -> Any:
    """Whether P's values show it to be one triangle of the matrix that was meant."""
    if len(P) == 1:
        return xp.tril(P[0], -1).any() != xp.triu(P[0], 1).any()
    rows, columns, entries = P
    return ((rows < columns) & (entries != 0)).any() != ((rows > columns) & (entries != 0)).any()


def _curvature(P: tuple, dtype: np.dtype) -> tuple[bool, bool]:
    """Whether P is known to be semidefinite within rounding, and whether it may be definite."""
    if is_traced(P):
        return False, True
    P = tuple(map(np.asarray, P))
    if len(P) > 1:
        used, places = np.unique(P[:2], return_inverse=True)
        matrix = scipy.sparse.coo_array((P[2].astype(float), places), (len(used),) * 2)
        matrix = matrix.toarray() if len(used) <= _LARGEST_TESTED_DENSE else matrix.tocsr()
        return curvature.is_semidefinite(matrix, dtype), True
    factor, failure = scipy.linalg.lapack.dpotrf(P[0].astype(float) + P[0].T)
    is_definite = not failure and bool(np.isfinite(factor).all())
    return is_definite or curvature.is_semidefinite(P[0].astype(float), dtype), is_definite


def _sides(low: Any, high: Any, soft: Any, m: int, dtype: np.dtype) -> tuple:
    """l, u and the prices; whether a row may have two finite sides; and two equal ones."""
    is_same = low is high

    def checked(side: Any, name: str, missing: float) -> Any:
        if type(side) is float and side == missing:
            return np.asarray(side, dtype)
        return as_bound(as_vector(side, name, m, f"A has {m} rows", spreads=True), dtype, missing)

    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        low = checked(low, "l", -np.inf)
        high = checked(high, "u", np.inf)
        soft = checked(soft, "soft", np.inf)
    check_prices(soft)
    if not m and any(not is_traced(a) and np.isfinite(a).any() for a in (low, high)):
        raise ValueError(
            "l and u bound Ax, but there is no A. For bounds on x, use lower= and upper=."
        )
    # A traced side may be anything.
    least = np.asarray(-1e300 if is_traced(low) else low, float)
    most = np.asarray(1e300 if is_traced(high) else high, float)
    with np.errstate(invalid="ignore"):  # two infinities of one sign
        width = most - least
    if not (width >= 0).all():
        wrong = np.flatnonzero(~(width >= 0))
        raise ValueError(
            f"l and u leave no room in row {wrong[0]}. They need l <= u, without NaN; write a "
            "missing side as l=-inf or u=inf."
        )
    is_two_sided = not is_same and bool(((width > 0) & (width < np.inf)).any())
    may_meet = width < np.inf if is_traced((low, high)) else width == 0
    return low, high, soft, is_two_sided, bool(m and may_meet.any())


@functools.partial(jax.jit, static_argnums=0)
@standard_arithmetic()
def _assemble(f: Quadratic, matrices: list, sides: Any, bounds: tuple, vectors: list) -> tuple:
    """Each side b of a row has F = Ax - b and the multiplier -y, held at 0 if b is infinite."""
    P, A = matrices
    low, high, soft = sides
    lower, upper = bounds
    q, x0, y0 = vectors
    n = len(q)
    dtype = P[-1].dtype
    inf = jnp.inf
    low, high = (jnp.broadcast_to(side, y0.shape) for side in (low, high))
    both = jnp.concatenate([low, high])
    limits = jnp.hstack([a for a in bounds if a is not None])
    both -= jax.lax.stop_gradient(jnp.where(is_leftover(both, limits, jnp), both, 0))
    low, high = jnp.split(both, 2)
    has_low = low != -inf
    has_high = high != inf
    is_equality = low == high
    if f.twins:
        has_high = has_high & ~is_equality
        sides = [(has_low, is_equality, low), (jnp.zeros_like(has_low), has_high, high)]
    else:
        sides = [(has_low, has_high, jnp.where(has_low, low, high))]
    # Traced sides in the wrong order become bounds in the wrong order, and so a status.
    least = [jnp.where(low <= high, jnp.where(falls, -soft, 0), inf) for _, falls, _ in sides]
    most = [jnp.where(rises, soft, 0) for rises, _, _ in sides]
    offsets = [jnp.where(rises | falls, -b, 0) for rises, falls, b in sides]
    starts = [jnp.clip(-y0, *pair) for pair in zip(least, most, strict=True)]

    def joined(head: Any, tail: list[Array]) -> Array:
        head = jax.lax.optimization_barrier(jnp.full(n, head, dtype))  # or XLA makes a slow pad
        return jnp.concatenate([head, *tail], dtype=dtype)

    if f.is_sparse:
        entries = jnp.concatenate([P[2] / 2, P[2] / 2, -A[2], A[2]])
        places = [] if f.structure else _positions(P, A, n, jnp)
        matrices = [*places, f.structure.laid_out(entries) if f.structure else entries]
    else:
        matrices = [(P[0] + P[0].T) / 2, A[0]]
        if not kkt.is_tall(n, len(y0)):  # a product is then one operation, not three
            matrices = [kkt.Blocks(Dense(matrices[0], Target.CPU), A[0]).explicit().entries]
    upper = joined(inf if upper is None else upper, most)
    is_triangle = _is_triangle(P, jnp)  # and then a start of NaN ends the solve at once
    start = joined(jnp.where(is_triangle, jnp.nan, x0), starts)
    return start, joined(lower, least), upper, (*matrices, joined(q, offsets)), is_triangle
