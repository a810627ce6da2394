"""Sparse solves with a QP's KKT matrix on the host, by QDLDL's LDLᵀ in an AMD ordering.

A quasi-definite matrix needs no pivoting (Vanderbei 1995). So the ordering and the symbolic work
serve every step of a solve, and later solves with the same pattern. Rounding errors can grow
without pivots, so each answer is refined and checked, and SuperLU takes those that fail.
"""

import contextlib
import threading
from typing import Any

import numpy as np
import scipy.sparse

from gcp_jax._linalg.host import superlu
from gcp_jax._linalg.host.callback import HostMatrix

try:
    import qdldl
except ImportError:  # an optional extra, without which SuperLU serves
    qdldl = None

# These were tuned on `benchmarks.matrices` and `benchmarks.large_qps`.
_RIDGE = 1e-11  # the least diagonal entry, as a share of its row
_RESIDUAL = 1e-7  # as a share of the right side
_ROUNDING = 1e-15  # a residual that is no larger a share of its terms is as good as LU's
_ROUNDS = 5


class _Factors:
    """Those of one pattern, which is symmetric and has a whole diagonal."""

    def __init__(self, matrix: HostMatrix):
        size = matrix.size
        self.positions = matrix.positions
        keys = matrix.rows.astype(np.int64) * size + matrix.columns
        keys, self.places = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.lower = np.flatnonzero(self.rows >= self.columns)  # by rows: the upper one by columns

        def stored(kind: type, chosen: np.ndarray | slice) -> scipy.sparse.sparray:
            rows = self.rows[chosen]
            columns = self.columns[chosen]
            starts = np.searchsorted(rows, np.arange(size + 1))
            return kind((np.zeros(len(rows)), columns, starts), (size, size))

        self.whole = stored(scipy.sparse.csr_array, slice(None))
        self.triangle = stored(scipy.sparse.csc_matrix, self.lower)
        self.solver: Any = None
        self.matrix: HostMatrix | None = None

    def update(self, matrix: HostMatrix, weights: np.ndarray) -> None:
        """Factorizes diag(weights) A, with the identity's row and column for a weight of zero."""
        self.matrix = None
        self.whole.data = entries = np.bincount(self.places, matrix.entries, len(self.rows))
        self.is_free = weights != 0
        signs = np.sign(weights)
        self.of_held = 1 / np.where(self.is_free, np.inf, entries[self.diagonal])
        entries = entries * weights[self.rows] * self.is_free[self.columns]
        diagonal = entries[self.diagonal]
        least = _RIDGE * np.maximum.reduceat(np.abs(entries), self.whole.indptr[:-1])
        diagonal = np.where(np.abs(diagonal) < least, signs * least, diagonal)
        entries[self.diagonal] = np.where(self.is_free, diagonal, 1)
        self.triangle.data = entries[self.lower]
        if self.solver is not None:
            self.solver.update(self.triangle, upper=True)
        else:
            with contextlib.suppress(RuntimeError):  # a pivot of zero
                self.solver = qdldl.Solver(self.triangle, upper=True)
        self.matrix = matrix
        self.weights = weights

    def solve(self, b: np.ndarray) -> np.ndarray | None:
        if self.solver is None:
            return None
        x = self.of_held * b
        allowed = _RESIDUAL**2 * (b @ b)
        before = np.inf
        left = b - self.whole @ x
        for _ in range(_ROUNDS):
            x += self.solver.solve(self.weights * left)
            left = b - self.whole @ x
            error = left @ left
            if error <= allowed < np.inf:
                return x
            if not error < before / 4:
                break
            before = error
        terms = abs(self.whole) @ np.abs(x)
        return x if error <= _ROUNDING**2 * (terms @ terms) < np.inf else None


_kept: list[_Factors] = []
_in_use = threading.Lock()


def solve(matrix: HostMatrix, weights: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A⁻¹b, where diag(weights) A is symmetric. A row of weight zero has only its diagonal."""
    if matrix.lu is None and qdldl is not None:
        with _in_use:
            if not _kept or _kept[0].positions != matrix.positions:
                _kept[:] = [_Factors(matrix)]
            if _kept[0].matrix is not matrix:
                _kept[0].update(matrix, weights)
            if (x := _kept[0].solve(b)) is not None:
                return x
    return superlu.solve(matrix, b)
