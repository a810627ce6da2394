"""The record of a sparsity pattern. Pickled `Options` name this module."""

import dataclasses
from typing import Any

import numpy as np
from jax.typing import ArrayLike


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The positions of a square matrix's entries, hashable by value."""

    size: int
    positions: bytes = dataclasses.field(repr=False)  # row * size + column, sorted, as int64

    @classmethod
    def at(cls, rows: ArrayLike, columns: ArrayLike, size: int) -> "Pattern":
        positions = np.asarray(rows, np.int64) * size + np.asarray(columns, np.int64)
        return cls(size, np.unique(positions).tobytes())

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        if isinstance(matrix, Pattern):
            return matrix
        shape = np.shape(matrix)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"sparsity must be an n by n matrix, but its shape is {shape}.")
        rows, columns = coordinates(matrix)[:2] if is_sparse(matrix) else np.nonzero(matrix)
        stored = np.asarray(rows) < shape[0]  # BCOO pads with positions past the end
        return cls.at(np.asarray(rows)[stored], np.asarray(columns)[stored], shape[0])

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.frombuffer(self.positions, np.int64), self.size)


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocoo") or hasattr(matrix, "nse")


def coordinates(matrix: Any) -> tuple[Any, Any, Any]:
    """The rows, columns and entries of a SciPy, BCOO or BCSR matrix."""
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        return matrix.row, matrix.col, matrix.data
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if matrix.n_sparse != 2:
        raise ValueError(
            "A BCOO matrix must have no batch or dense dimensions. Use jax.vmap for a batch."
        )
    return matrix.indices[:, 0], matrix.indices[:, 1], matrix.data
