"""Sparse direct solves on the host, with SuperLU, in float64. Only a lack of memory raises."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from gcp_jax._linalg.host.callback import HostMatrix
from gcp_jax._linalg.host.owning_thread import owned_by_thread

OfArrays = Callable[[np.ndarray], np.ndarray]
_DEMOTION = 2.0**-13  # scales a long column, so that it is seldom a pivot


def solve(matrix: HostMatrix, b: np.ndarray) -> np.ndarray:
    if matrix.lu is None:
        try:
            matrix.lu = owned_by_thread(functools.partial(_inverse, matrix.csr))
        except RuntimeError:
            matrix.lu = functools.partial(np.full_like, fill_value=np.nan)
    return matrix.lu(b)


def _longest(matrix: Any) -> float:
    """A row or column with more entries, such as a budget's, can fill a whole factorization."""
    return 50 + 3 * matrix.shape[0] ** 0.5


def _structural_rank(matrix: Any) -> int:
    """As a flow from the rows to the columns. SciPy's own search can take hours on a large grid."""
    ones = np.ones((1, matrix.shape[0]))
    edges = np.zeros((0, 1)), ones, matrix != 0, ones.T, np.zeros((1, 0))  # above the diagonal
    network = scipy.sparse.block_diag(edges, "csr", np.int32)
    return scipy.sparse.csgraph.maximum_flow(network, 0, network.shape[0] - 1).flow_value


def _factorize(matrix: Any) -> OfArrays:
    """b -> A⁻¹b for a CSR matrix, through its transpose, which is the same arrays read as CSC."""
    diagonal = np.abs(matrix.diagonal())
    # SuperLU overruns its arrays on a matrix that is singular by its pattern alone.
    if not diagonal.all() and _structural_rank(matrix) < len(diagonal):
        raise RuntimeError("structurally singular")
    is_long = np.bincount(matrix.indices, minlength=len(diagonal)) > _longest(matrix)
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    is_weak = diagonal < 0.1 * largest
    scales = np.where(is_long, _DEMOTION, 1)
    parts = matrix.data * scales[matrix.indices], matrix.indices, matrix.indptr
    transpose = scipy.sparse.csc_array(parts, matrix.shape, copy=True)  # `splu` sorts in place
    if is_long.any() or is_weak.any():
        factor = _lu(transpose)
    else:  # pivots will stay on a strong diagonal, and a symmetric ordering then halves the fill
        factor = _lu(transpose, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def solve(b: np.ndarray) -> np.ndarray:
        return scales * factor.solve(b, "T")

    def refined(b: np.ndarray) -> np.ndarray:
        x = solve(b)
        return x + solve(b - matrix @ x)

    return refined if is_long.any() else solve


def _lu(*arguments: Any, **options: Any) -> Any:
    try:
        return scipy.sparse.linalg.splu(*arguments, **options)
    except RuntimeError as error:  # which is also how SuperLU reports some failed allocations
        if re.search("alloc|memory", str(error), re.IGNORECASE):
            raise MemoryError(f"The sparse factorization ran out of memory: {error}") from error
        raise


def _inverse(matrix: Any) -> OfArrays:
    """Rows with only a diagonal entry, those of active bounds, stay out of the factorization."""
    diagonal = matrix.diagonal()
    coupled = (np.diff(matrix.indptr) != 1) | (diagonal == 0)
    if not coupled.any():
        return lambda b: b / diagonal
    if coupled.all():
        return _factorize(matrix)
    rows = matrix[coupled]
    inverse = _factorize(rows[:, coupled])

    def apply(b: np.ndarray) -> np.ndarray:
        x = np.where(coupled, 0, b / diagonal)
        x[coupled] = inverse(b[coupled] - rows @ x)
        return x

    return apply


def mirrored_entries(matrix: HostMatrix, _: np.ndarray) -> np.ndarray:
    """A_ji, for each stored position (i, j)."""
    return matrix.csr[matrix.columns, matrix.rows] if len(matrix.rows) else matrix.entries


def is_definite_with(matrix: HostMatrix, penalized: np.ndarray) -> np.ndarray:
    """Ones or zeros, by the signs of the pivots in an elimination on the diagonal.

    A long row r is not squared. It borders the matrix, as [[H, r], [rᵀ, -1]], which has one more
    negative pivot than H + rrᵀ.
    """
    is_border = (penalized > 0) & (np.diff(matrix.csr.indptr) > _longest(matrix.csr))
    others, rows, border = (
        scipy.sparse.diags_array(chosen) @ matrix.csr
        for chosen in (1 - penalized, penalized - is_border, 1.0 * is_border)
    )
    half = others / 2 + border
    total = half + half.T + rows.T @ rows + scipy.sparse.diags_array(penalized - 2 * is_border)
    count = negative_pivots(total, "COLAMD" if is_border.any() else "MMD_AT_PLUS_A")
    return np.full_like(penalized, count == is_border.sum())


def negative_pivots(matrix: Any, ordering: str = "MMD_AT_PLUS_A") -> int | None:
    """How many an elimination on the diagonal of a symmetric matrix has; None if it breaks down."""
    if not (matrix.diagonal().all() and np.isfinite(matrix.data).all()):
        return None
    try:
        factor = _lu(matrix.tocsc(), ordering, 0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return int(np.sum(factor.U.diagonal() < 0)) if (factor.perm_r == factor.perm_c).all() else None
