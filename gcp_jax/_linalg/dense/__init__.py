"""A `Matrix` that stores every entry."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target, only_if, rarely_if
from gcp_jax._linalg.dense import lu, reduction
from gcp_jax._linalg.matrix import Linear, Stored
from gcp_jax._linalg.vectors import all_finite, indices, positive_or_one
from gcp_jax._tolerances import epsilon, noise, solve_error


class Dense(Stored):
    def __matmul__(self, vector: Array) -> Array:
        return self.entries @ vector

    @property
    def T(self) -> Self:
        return self.with_entries(self.entries.T)

    def plus_diagonal(self, diagonal: Array) -> Self:
        index = indices(diagonal)
        return self.with_entries(self.entries + jnp.where(index[:, None] == index, diagonal, 0))

    def scale_rows(self, factors: Array) -> Self:
        return self.with_entries(factors[:, None] * self.entries)

    def scale_columns(self, factors: Array) -> Self:
        return self.with_entries(self.entries * factors)

    def row_sums(self) -> Array:
        return self._weighted_sums(jnp.ones_like(self.entries[0]))

    def term_sizes(self, vector: Array) -> Array:
        return self.mapped(jnp.abs)._weighted_sums(jnp.abs(vector))

    def _weighted_sums(self, weights: Array) -> Array:
        """In a kernel a sum fuses with what computes its terms. Elsewhere BLAS is the quicker."""
        return (self.entries * weights).sum(1) if self.target is Target.KERNEL else self @ weights

    def diagonal(self) -> Array:
        return lax.slice_in_dim(self.entries.ravel(), 0, None, len(self.entries) + 1)

    def to_dense(self) -> Array:
        return self.entries

    def skew(self) -> Self:
        zero = jnp.zeros_like(self.entries)
        return self.with_entries(jnp.block([[zero, self.entries], [-self.entries.T, zero]]))

    def with_twins(self, first: int) -> Self:
        """With the rows and columns from `first` on repeated."""
        entries = jnp.vstack([self.entries, self.entries[first:]])
        return self.with_entries(jnp.hstack([entries, entries[:, first:]]))

    def factorize(self) -> Linear:
        return lu.factorize(self.entries, self.target)[0]

    def solve(self, b: Array, held: Array | None = None, *, pivot: bool = True) -> Array:
        if len(b) <= lu.LARGEST_IN_LANES:
            return self.factorize()(b) if pivot else lu.without_pivoting(self.entries, b)[0]
        if held is None or self.target is Target.ACCELERATOR:
            return self.factorize()(b)
        x, is_good = reduction.solve(self, b, held)
        return only_if(~is_good, lambda: self.factorize()(b), x)

    def pseudo_solve(self, b: Array) -> Array:
        """Small pivots only hint at the rank, and the SVD decides."""
        rows = 1 / positive_or_one(self.row_sizes())
        columns = 1 / positive_or_one(self.scale_rows(rows).T.row_sizes())
        inverse, least_pivot = lu.factorize(rows[:, None] * self.entries * columns, self.target)
        return rarely_if(
            ~(least_pivot > noise(b)),
            lambda: jnp.linalg.pinv(self.entries, rtol=len(b) * epsilon(b)) @ b,
            columns * inverse(rows * b),
        )

    def is_definite_with(self, penalized: Array, own: slice) -> Array:
        """Whether the block of `own`, plus RᵀR for the `penalized` rows R, is positive definite."""
        rows = jnp.where(penalized[:, None], self.entries[:, own], 0)
        return all_finite(jnp.linalg.cholesky(self.entries[own, own] + rows.T @ rows))

    def divided_by(self, other: Self) -> tuple[Self, Array]:
        """AB⁻¹, and whether B is far enough from singular to trust it."""
        rows = 1 / jnp.abs(other.entries).max(1)
        inverse, least_pivot = lu.factorize(other.scale_rows(rows).T.entries, self.target)
        quotient = self.with_entries(jax.vmap(inverse)(self.entries) * rows)
        return quotient, least_pivot > solve_error(rows)
