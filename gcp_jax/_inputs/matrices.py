"""The matrices and vectors that the front ends take."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from gcp_jax import _pattern
from gcp_jax._inputs.pytrees import as_array, is_traced, working_dtype
from gcp_jax._options import Options

# The QPs of `benchmarks.matrices` have leftovers up to 9e-13, and up to 3e-9 of their other sides.
_LEFTOVER = 1e-12
_LEFTOVER_GAP = 1e-8


def as_matrix(value: Any, name: str, shape: tuple[int | None, int], because: str) -> Any:
    """A dense or sparse matrix of this shape, with any number of rows for None."""
    matrix = value if _pattern.is_sparse(value) else as_array(value, name)
    rows, columns = shape
    if len(matrix.shape) != 2 or matrix.shape[1] != columns or rows not in (None, matrix.shape[0]):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but {because}. Give a matrix of shape "
            f"({'m' if rows is None else rows}, {columns}), and use jax.vmap for a batch."
        )
    return matrix


def as_vector(
    value: Any, name: str, size: int | None = None, because: str = "", *, spreads: bool = False
) -> Any:
    """A vector of this size. One that `spreads` may be given as a scalar."""
    if value is None:
        raise TypeError(
            f"{name} is None. Give numbers; write a missing bound as -jnp.inf or jnp.inf."
        )
    vector = as_array(value, name)
    if (vector.ndim != 1 or size not in (None, len(vector))) and not (spreads and vector.ndim == 0):
        raise ValueError(
            f"{name} has shape {vector.shape}{because and ', but ' + because}. Give a vector of "
            f"shape ({'n' if size is None else size},), and use jax.vmap for a batch."
        )
    return vector


def check_prices(prices: Any) -> None:
    if not is_traced(prices) and not (np.asarray(prices) >= 0).all():
        raise ValueError(
            "soft is the price of violating a constraint by one unit, and cannot be negative or "
            "NaN. Use inf for a hard constraint."
        )


def dtype_of(x0: Any, *arrays: Any) -> np.dtype:
    """That of x0, or without one that of the problem's arrays."""
    if x0 is not None:
        return working_dtype(x0, "x0")
    typed = [np.zeros((), a.dtype) if _pattern.is_sparse(a) else a for a in arrays]
    return working_dtype(typed, "The problem's data")


def matrix_constants(M: Any, dtype: np.dtype, jacobian: str) -> tuple:
    """A matrix as the constants of `Affine` hold it: whole, or by rows, columns and entries."""
    rows: Any
    columns: Any
    if not _pattern.is_sparse(M):
        if jacobian != "sparse":
            return (M if M.dtype == dtype else M.astype(dtype),)
        rows, columns = np.indices(M.shape).reshape(2, -1) if is_traced(M) else np.nonzero(M)
        return rows.astype(np.int32), columns.astype(np.int32), M[rows, columns].astype(dtype)
    rows, columns, entries = _pattern.coordinates(M)
    entries = as_array(entries, "M").astype(dtype)
    if isinstance(rows, Array):  # BCOO pads with positions past the end
        stored = (rows < M.shape[0]) & (columns < M.shape[1])
        rows, columns, entries = (jnp.where(stored, part, 0) for part in (rows, columns, entries))
    return rows.astype(np.int32), columns.astype(np.int32), entries


def for_matrices(options: Options, *matrices: Any) -> str:
    """The kind of Jacobian for a problem that is given by these. A dense one's zeros may change."""
    if options.jacobian not in ("auto", "dense"):
        return options.jacobian
    return "sparse" if any(map(_pattern.is_sparse, matrices)) else "dense"


def is_leftover(sides: Any, others: Any, xp: Any) -> Any:
    """Which sides of constraints are the rounding error of a zero, like 0.1 + 0.2 - 0.3.

    Real QPs have such sides, and may be infeasible by that much. They must be tiny, and all far
    below every other side and bound.
    """
    sizes = xp.abs(xp.concatenate([sides, others]))
    is_tiny = xp.abs(sides) < _LEFTOVER
    least = xp.min(xp.where(sizes >= _LEFTOVER, sizes, np.inf), initial=np.inf)
    largest = xp.max(xp.where(is_tiny, xp.abs(sides), 0), initial=0)
    return is_tiny & (largest < _LEFTOVER_GAP * least) & (least < np.inf)


def without_leftovers(M: Any, q: Any, bounds: tuple) -> Any:
    """An LCP's q, if its values and M's are known. Its constraints are the rows with no diagonal.

    So are the costs of an LP. So some leftover must also stand beside a real side or bound.
    """
    if is_traced((M, q, bounds)):
        return q
    sizes = np.abs(np.asarray(q))
    if not np.any((sizes > 0) & (sizes < _LEFTOVER)):
        return q
    stored = (M[2], M[:2]) if len(M) > 1 else np.asarray(M[0])
    pattern = scipy.sparse.csr_array(stored, (len(q), len(q))) != 0
    limits = np.array([np.broadcast_to(a, len(q)) for a in bounds if a is not None])
    limits = np.nan_to_num(limits, posinf=0, neginf=0)
    is_side = ~pattern.diagonal()
    is_dropped = is_leftover(sizes * is_side, limits.ravel(), np) & is_side & (sizes > 0)
    has_real_side = pattern.T @ (is_side & (sizes >= _LEFTOVER)) | limits.any(0)
    is_beside_one = pattern @ has_real_side | (pattern.sum(1) == 0)
    return np.where(is_dropped, 0, q) if np.any(is_dropped & is_beside_one) else q
