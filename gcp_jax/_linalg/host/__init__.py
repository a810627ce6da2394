"""A sparse `Matrix` whose solves run on the host: for much fill-in, and for patterns that move."""

import dataclasses
from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.host import ldl, superlu
from gcp_jax._linalg.host.callback import call
from gcp_jax._linalg.matrix import Linear, Stored
from gcp_jax._linalg.vectors import indices


@dataclasses.dataclass(frozen=True)
class OnHost(Stored):
    """In coordinate form. Entries at one position add up."""

    rows: Array
    columns: Array
    size: int
    is_striped: bool = False  # `rows` is 0 to n - 1 over and over, so row sums need no scatter

    def row_sums(self) -> Array:
        if self.is_striped:
            return self.entries.reshape(-1, self.size).sum(0)
        zeros = jnp.zeros(self.size, self.entries.dtype)
        return zeros.at[self.rows].add(self.entries, mode="promise_in_bounds")

    def __add__(self, other: "OnHost") -> "OnHost":
        if self.rows is other.rows and self.columns is other.columns:
            return super().__add__(other)
        parts = ((a.entries, a.rows, a.columns) for a in (self, other))
        entries, rows, columns = map(jnp.concatenate, zip(*parts, strict=True))
        is_striped = self.is_striped and other.is_striped
        return OnHost(entries, self.target, rows, columns, self.size, is_striped)

    @property
    def T(self) -> "OnHost":
        return OnHost(self.entries, self.target, self.columns, self.rows, self.size)

    def plus_diagonal(self, diagonal: Array) -> "OnHost":
        index = indices(diagonal)
        return self + OnHost(diagonal, self.target, index, index, self.size, is_striped=True)

    def scale_rows(self, factors: Array) -> Self:
        return self.with_entries(factors[self.rows] * self.entries)

    def scale_columns(self, factors: Array) -> Self:
        return self.with_entries(self.entries * factors[self.columns])

    def diagonal(self) -> Array:
        return self.with_entries(jnp.where(self.rows == self.columns, self.entries, 0)).row_sums()

    def to_dense(self) -> Array:
        blank = jnp.zeros((self.size, self.size), self.entries.dtype)
        return blank.at[self.rows, self.columns].add(self.entries)

    def times_transpose(self) -> Self:
        return self.with_entries(self.entries * call(superlu.mirrored_entries, self, self.entries))

    def skew(self) -> "OnHost":
        columns = self.columns + self.size
        size = 2 * self.size
        above = OnHost(self.entries, self.target, self.rows, columns, size)
        return above + above.T.with_entries(-self.entries)

    def with_twins(self, first: int) -> "OnHost":
        """With the rows and columns from `first` on repeated. Their own block must be zero."""
        twins = self.size - first
        places = (self.rows, self.columns)
        rows, columns = (jnp.where(a < first, a, a + twins) for a in places)
        entries = jnp.where(jnp.maximum(*places) < first, 0, self.entries)
        twin = OnHost(entries, self.target, rows, columns, self.size + twins)
        return dataclasses.replace(self, size=twin.size) + twin

    def factorize(self) -> Linear:
        return partial(call, superlu.solve, self)  # the host remembers its last factorizations

    def factorize_symmetric(self, weights: Array) -> Linear:
        """For a matrix that these weights of its rows make quasi-definite."""
        return partial(call, ldl.solve, self, weights)

    def is_definite_with(self, penalized: Array, own: slice) -> Array:
        """Whether the other rows, plus RᵀR for the `penalized` rows R, are positive definite."""
        return call(superlu.is_definite_with, self, penalized.astype(self.entries.dtype))[0] > 0
