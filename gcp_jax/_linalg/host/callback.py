"""A sparse matrix as a callback gets it. It outlives the call, and so do its factors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

_REMEMBERED = 2  # a derivative may need a matrix and its regularized form by turns


class HostMatrix:
    """In coordinate form. The arrays are kept as bytes, which are quick to compare."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, size: int):
        self.positions, self.values = (size, rows.tobytes(), columns.tobytes()), entries.tobytes()
        self.rows, self.columns = (np.frombuffer(a, rows.dtype) for a in self.positions[1:])
        self.entries, self.size = np.frombuffer(self.values, entries.dtype), size
        self.lu: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.entries.dtype).eps)

    @functools.cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.entries).all())

    @functools.cached_property
    def csr(self) -> Any:
        coordinates = self.entries.astype(np.float64), (self.rows, self.columns)
        matrix = scipy.sparse.csr_array(coordinates, (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix


_recent: list[HostMatrix] = []


def _recall(matrix: HostMatrix) -> HostMatrix:
    """A callback cannot return a factorization, so one for an equal matrix is used again."""
    known = list(_recent)  # other threads may call too
    for other in known:
        if other.values == matrix.values and other.positions == matrix.positions:
            matrix = other
    _recent[:] = [matrix, *(other for other in known if other is not matrix)][:_REMEMBERED]
    return matrix


@dataclasses.dataclass(frozen=True)
class Callback:
    """`routine(matrix, *vectors)`, on floats sent as 32-bit words. A breakdown gives NaN."""

    routine: Callable[..., np.ndarray]
    size: int
    dtype: np.dtype

    @np.errstate(all="ignore")
    def __call__(self, rows: Any, columns: Any, *words: Any) -> np.ndarray:
        entries, *vectors = (np.asarray(a).ravel().view(self.dtype) for a in words)
        matrix = _recall(HostMatrix(np.asarray(rows), np.asarray(columns), entries, self.size))
        x = np.empty_like(vectors[-1])
        try:
            is_finite = matrix.is_finite and np.isfinite(vectors[-1]).all()
            x[:] = (
                self.routine(matrix, *(a.astype(float) for a in vectors)) if is_finite else np.nan
            )
        except RuntimeError:  # SuperLU's report of a singular matrix
            x[:] = np.nan
        return x.view(np.uint32).reshape(words[-1].shape)
