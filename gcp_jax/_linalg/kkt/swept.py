"""A symmetric matrix after principal pivots, each of which is kept as a term of rank one.

If w = Sz, a pivot on k exchanges z_k and w_k, with one change of sign that keeps the symmetry. The
matrix itself is only read, so a batch can share it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.dense import times, transpose_times
from gcp_jax._linalg.vectors import entry, indices, put


def row_of(matrix: Array, k: Array, axis: int = 0) -> Array:
    """Row k, or column k, where k may differ by lane."""
    if not k.ndim:
        return entry(matrix, k, axis)
    matrix = jnp.broadcast_to(matrix, matrix.shape[:-1] + k.shape)
    taken = jnp.take_along_axis(matrix, k[(None,) * (matrix.ndim - 1)], axis, mode="clip")
    return taken.squeeze(axis)


class Swept(NamedTuple):
    """What is left of S, less Σ weight · term termᵀ. A pivot on k erases row and column k."""

    terms: Array
    weights: Array
    pivots: Array  # how many terms there are; the lanes share it
    is_left: Array  # whether an index has had no pivot
    sizes: Array  # of the terms that make up each diagonal entry

    @classmethod
    def blank(cls, diagonal: Array, capacity: int) -> "Swept":
        terms = jnp.zeros((capacity, *diagonal.shape), diagonal.dtype)
        weights = jnp.zeros((capacity, *diagonal.shape[1:]), diagonal.dtype)
        return cls(terms, weights, jnp.int32(0), jnp.ones(diagonal.shape, bool), diagonal)

    def column(self, k: Array, of_original: Array) -> Array:
        """Column k, given that of S."""
        left = jnp.where(self.is_left & row_of(self.is_left, k), of_original, 0)
        return left - transpose_times(self.terms, self.weights * row_of(self.terms, k, axis=1))

    def of_pivoted(self, vector: Array) -> Array:
        """The product with a vector that is zero wherever there has been no pivot."""
        return -transpose_times(self.terms, self.weights * times(self.terms, vector))

    def pivoted(self, k: Array, column: Array, sign: Array | int, is_made: Array) -> "Swept":
        """After a pivot on k, in the lanes where it `is_made`. The opposite sign undoes it."""
        is_k = is_made & (indices(column) == k)
        term = jnp.where(is_k, sign, jnp.where(is_made, column, 0))
        weight = jnp.where(is_made, 1 / row_of(column, k), 0)
        if k.ndim:
            erased = jnp.where(is_k, 0, self.terms)
        else:
            erased = put(self.terms, jnp.where(is_made, 0, entry(self.terms, k, 1)), k, axis=1)
        return Swept(
            terms=put(erased, term, self.pivots),
            weights=put(self.weights, weight, self.pivots),
            pivots=self.pivots + 1,
            is_left=self.is_left & ~is_k,
            sizes=jnp.where(is_k, 0, self.sizes) + jnp.abs(weight) * term**2,
        )
