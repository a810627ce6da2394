"""A `Matrix` that stores every entry."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg import dense_solves, reduction
from gcp_jax._linalg.lanes import epsilon, indices, positive_or_one, total


@dataclasses.dataclass(frozen=True)
class Dense:
    entries: Array  # (n, n), or (n, n, lanes)

    def __matmul__(self, vector: Array) -> Array:
        if self.entries.ndim == 2:
            return jnp.matmul(self.entries, vector, precision="highest")
        return total(self.entries * vector, axis=1)

    def __add__(self, other: "Dense") -> "Dense":
        return Dense(self.entries + other.entries)

    @property
    def T(self) -> "Dense":
        return Dense(jnp.swapaxes(self.entries, 0, 1))

    def plus_diagonal(self, diagonal: Array) -> "Dense":
        index = indices(diagonal)
        return Dense(self.entries + jnp.where(index[:, None] == index, diagonal, 0))

    def scale_rows(self, factors: Array) -> "Dense":
        return Dense(factors[:, None] * self.entries)

    def scale_columns(self, factors: Array) -> "Dense":
        return Dense(self.entries * factors)

    def row_norms(self) -> Array:
        norms = jnp.sqrt(total(self.entries * self.entries, axis=1))
        if norms.dtype == jnp.float32:  # whose squares overflow from 1e19
            return jnp.where(norms < jnp.inf, norms, total(jnp.abs(self.entries), axis=1))
        return norms

    def solve(
        self, b: Array, needed: Array, held: Array | None = None, *, pivot: bool = True
    ) -> Array:
        in_full = functools.partial(dense_solves.solve, self.entries, b, pivot=pivot)
        return reduction.solve(self.entries, b, held, needed, in_full)

    def least_squares(self, b: Array, free: Array, needed: Array) -> Array:
        unit = jnp.where(free, 1 / positive_or_one(self.T.row_norms()), 0)
        damping = epsilon(b) ** 0.5
        return unit * dense_solves.damped_least_squares(self.entries * unit, b, damping, needed)

    def pseudo_solve(self, b: Array, needed: Array, held: Array | None = None) -> Array:
        in_full = functools.partial(dense_solves.pseudo_solve, self.entries, b)
        return reduction.solve(self.entries, b, held, needed, in_full)
