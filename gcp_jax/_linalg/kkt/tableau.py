"""A symmetric matrix after principal pivots, each of which is kept as a term of rank one.

If w = Sz, a pivot on k exchanges z_k and w_k, with one change of sign that keeps the symmetry. The
matrix itself is only read, so a batch can share it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.vectors import entry, indices, put


class Tableau(NamedTuple):
    """What is left of S, less Σ weight · term termᵀ. A pivot on k erases row and column k."""

    terms: Array
    weights: Array
    pivots: Array  # how many terms there are
    is_left: Array  # whether an index has had no pivot
    sizes: Array  # of the terms that make up each diagonal entry

    @classmethod
    def blank(cls, diagonal: Array, capacity: int) -> "Tableau":
        terms = jnp.zeros((capacity, len(diagonal)), diagonal.dtype)
        return cls(terms, terms[:, 0], jnp.int32(0), jnp.ones(len(diagonal), bool), diagonal)

    def column(self, k: Array, of_original: Array) -> Array:
        """Column k, given that of S."""
        left = jnp.where(self.is_left & entry(self.is_left, k), of_original, 0)
        return left - (self.weights * entry(self.terms, k, axis=1)) @ self.terms

    def of_pivoted(self, vector: Array) -> Array:
        """The product with a vector that is zero wherever there has been no pivot."""
        return -(self.weights * (self.terms @ vector)) @ self.terms

    def pivoted(self, k: Array, column: Array, sign: Array | int, is_made: Any) -> "Tableau":
        """After a pivot on k, if it `is_made`. The opposite sign undoes it."""
        is_k = is_made & (indices(column) == k)
        term = jnp.where(is_k, sign, jnp.where(is_made, column, 0))
        weight = jnp.where(is_made, 1 / entry(column, k), 0)
        erased = put(self.terms, jnp.where(is_made, 0, entry(self.terms, k, 1)), k, axis=1)
        return Tableau(
            terms=put(erased, term, self.pivots),
            weights=put(self.weights, weight, self.pivots),
            pivots=self.pivots + 1,
            is_left=self.is_left & ~is_k,
            sizes=jnp.where(is_k, 0, self.sizes) + jnp.abs(weight) * term**2,
        )
