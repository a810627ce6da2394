"""Sparse direct solves on the host, with SciPy's SuperLU, in float64. None of them raises."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def _from_coordinates(routine: Callable[[Any, np.ndarray, float], np.ndarray]) -> Callable:
    """Adapts `routine(matrix, b, epsilon)` to a callback that answers NaN when it breaks down."""

    @functools.wraps(routine)
    def callback(*operands: Any) -> np.ndarray:
        rows, columns, entries, b = map(np.asarray, operands)
        if not (np.isfinite(entries).all() and np.isfinite(b).all()):
            return np.full_like(b, np.nan)
        shape = (len(b), len(b))
        matrix = scipy.sparse.csr_array((entries.astype(np.float64), (rows, columns)), shape)
        matrix.eliminate_zeros()
        with np.errstate(all="ignore"):
            try:
                x = routine(matrix, b.astype(np.float64), float(np.finfo(b.dtype).eps))
            except RuntimeError:  # SuperLU's report of a singular matrix
                return np.full_like(b, np.nan)
            return x.astype(b.dtype)

    return callback


def _factorize(matrix: Any) -> Any:
    matrix = matrix.tocsc()
    largest = abs(matrix).max(axis=0).toarray().ravel()
    if (np.abs(matrix.diagonal()) < 0.1 * largest).any():
        return scipy.sparse.linalg.splu(matrix)
    # Pivots will stay on a strong diagonal, and a symmetric ordering then halves the fill.
    return scipy.sparse.linalg.splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
    )


def _solve(matrix: Any, b: np.ndarray, least_pivot: float) -> np.ndarray:
    """Rows with only a diagonal entry, those of active bounds, stay out of the factorization."""
    diagonal = matrix.diagonal()
    coupled = (np.diff(matrix.indptr) != 1) | (diagonal == 0)
    x = np.where(coupled, 0, b / diagonal)
    if coupled.any():
        rows = matrix[coupled]
        factor = _factorize(rows[:, coupled])
        if least_pivot and np.abs(factor.U.diagonal()).min() <= least_pivot:
            raise RuntimeError("singular to working precision")
        x[coupled] = factor.solve(b[coupled] - rows @ x)
    return x


def _least_squares(matrix: Any, b: np.ndarray, damping: float, refinements: int) -> np.ndarray:
    """Minimizes ‖Ax - b‖² + δ²‖x‖² through [[δI, A], [Aᵀ, -δI]], whose condition is ‖A‖/δ."""
    size = len(b)
    ridge = damping * scipy.sparse.eye_array(size)
    system = scipy.sparse.block_array([[ridge, matrix], [matrix.T, -ridge]], format="csc")
    factor, x = scipy.sparse.linalg.splu(system), np.zeros(size)
    for _ in range(1 + refinements):
        x += factor.solve(np.concatenate([b - matrix @ x, np.zeros(size)]))[size:]
    return x


def _reciprocal_norms(matrix: Any, axis: int) -> np.ndarray:
    norms = abs(matrix).max(axis=axis).toarray().ravel()
    return 1 / np.where(norms > 0, norms, 1)


@_from_coordinates
def solve(matrix: Any, b: np.ndarray, epsilon: float) -> np.ndarray:
    return _solve(matrix, b, least_pivot=0)


@_from_coordinates
def least_squares(matrix: Any, b: np.ndarray, epsilon: float) -> np.ndarray:
    return _least_squares(matrix, b, epsilon**0.5, refinements=0)


@_from_coordinates
def pseudo_solve(matrix: Any, b: np.ndarray, epsilon: float) -> np.ndarray:
    rows = _reciprocal_norms(matrix, axis=1)
    scaled = scipy.sparse.diags_array(rows) @ matrix
    columns = _reciprocal_norms(scaled, axis=0)
    scaled = (scaled @ scipy.sparse.diags_array(columns)).tocsr()
    try:
        return columns * _solve(scaled, rows * b, least_pivot=32 * epsilon)
    except RuntimeError:
        damping = epsilon ** (1 / 3) * (abs(matrix).max() or 1)
        return _least_squares(matrix, b, damping, refinements=3)
