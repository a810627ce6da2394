"""A `Matrix` that stores every entry."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.dense import reduction
from gcp_jax._linalg.dense import solves as dense_solves
from gcp_jax._linalg.vectors import epsilon, indices, positive_or_one, row_sums, total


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
        norms = jnp.sqrt(row_sums(self.entries * self.entries, jnp.ones_like(self.entries[0])))
        if norms.dtype == jnp.float32:  # whose squares overflow from 1e19
            return jnp.where(norms < jnp.inf, norms, total(jnp.abs(self.entries), axis=1))
        return norms

    def term_sizes(self, vector: Array) -> Array:
        return row_sums(jnp.abs(self.entries), jnp.abs(vector))

    def diagonal(self) -> Array:
        size, _, *lanes = self.entries.shape
        return lax.slice_in_dim(self.entries.reshape(size**2, *lanes), 0, None, size + 1)

    def diagonal_signs(self) -> Array:
        return jnp.sign(self.diagonal())

    def to_dense(self) -> Array:
        return self.entries

    def times_transpose(self) -> "Dense":
        return Dense(self.entries * self.T.entries)

    def factorize(self, needed: Array) -> Callable[[Array], Array]:
        return dense_solves.factorize(self.entries, needed)

    def mapped(self, function: Callable[[Array], Array]) -> "Dense":
        return dataclasses.replace(self, entries=function(self.entries))

    def skew(self) -> "Dense":
        zero = jnp.zeros_like(self.entries)
        halves = [zero, self.entries], [-self.T.entries, zero]
        return Dense(jnp.concatenate([jnp.concatenate(half, axis=1) for half in halves]))

    def solve(
        self, b: Array, needed: Array, held: Array | None = None, *, pivot: bool = True
    ) -> Array:
        in_full = functools.partial(dense_solves.solve, self.entries, b, pivot=pivot)
        return reduction.solve(self.entries, b, held, needed, in_full)

    def least_squares(self, b: Array, free: Array, needed: Array) -> Array:
        unit = jnp.where(free, 1 / positive_or_one(self.T.row_norms()), 0)
        damping = epsilon(b) ** 0.5
        return unit * dense_solves.damped_least_squares(self.entries * unit, b, damping, needed)

    def pseudo_solve(self, b: Array, needed: Array) -> Array:
        return dense_solves.pseudo_solve(self.entries, b, needed)


def times(entries: Array, vector: Array) -> Array:
    if entries.ndim == 3 and entries.shape[-1] == 1:  # the lanes share it: one matrix product
        return jnp.matmul(entries[..., 0], vector, precision="highest")
    return Dense(entries) @ vector


def transpose_times(entries: Array, vector: Array) -> Array:
    if entries.ndim == 2:
        return jnp.matmul(vector, entries, precision="highest")
    return times(entries.swapaxes(0, 1), vector)
