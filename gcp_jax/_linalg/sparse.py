"""A `Matrix` in coordinate form, for one instance at a time. Its solves run on the host."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg import superlu
from gcp_jax._linalg.lanes import positive_or_one, total


@dataclasses.dataclass(frozen=True)
class Sparse:
    """Entries at one position add up."""

    rows: Array
    columns: Array
    entries: Array
    size: int
    is_striped: bool = False  # `rows` is 0 to n - 1 over and over, so row sums need no scatter

    def _sum_rows(self, terms: Array) -> Array:
        if self.is_striped:
            return total(terms.reshape(-1, self.size), axis=0)
        return jnp.zeros(self.size, terms.dtype).at[self.rows].add(terms, mode="promise_in_bounds")

    def _on_host(self, routine: Callable, b: Array) -> Array:
        result = jax.ShapeDtypeStruct(b.shape, b.dtype)
        operands = self.rows, self.columns, self.entries, b
        return jax.pure_callback(routine, result, *operands, vmap_method="sequential")

    def __matmul__(self, vector: Array) -> Array:
        return self._sum_rows(self.entries * vector[self.columns])

    def __add__(self, other: "Sparse") -> "Sparse":
        if self.rows is other.rows and self.columns is other.columns:
            return dataclasses.replace(self, entries=self.entries + other.entries)
        return Sparse(
            jnp.concatenate([self.rows, other.rows]),
            jnp.concatenate([self.columns, other.columns]),
            jnp.concatenate([self.entries, other.entries]),
            self.size,
            self.is_striped and other.is_striped,
        )

    @property
    def T(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.entries, self.size)

    def plus_diagonal(self, diagonal: Array) -> "Sparse":
        index = jnp.arange(self.size, dtype=self.rows.dtype)
        return self + Sparse(index, index, diagonal, self.size, is_striped=True)

    def scale_rows(self, factors: Array) -> "Sparse":
        return dataclasses.replace(self, entries=factors[self.rows] * self.entries)

    def scale_columns(self, factors: Array) -> "Sparse":
        return dataclasses.replace(self, entries=self.entries * factors[self.columns])

    def row_norms(self) -> Array:
        return jnp.sqrt(self._sum_rows(self.entries * self.entries))

    def solve(
        self, b: Array, needed: Array, held: Array | None = None, *, pivot: bool = True
    ) -> Array:
        return self._on_host(superlu.solve, b)

    def least_squares(self, b: Array, free: Array, needed: Array) -> Array:
        unit = jnp.where(free, 1 / positive_or_one(self.T.row_norms()), 0)
        return unit * self.scale_columns(unit)._on_host(superlu.least_squares, b)

    def pseudo_solve(self, b: Array, needed: Array, held: Array | None = None) -> Array:
        return self._on_host(superlu.pseudo_solve, b)
