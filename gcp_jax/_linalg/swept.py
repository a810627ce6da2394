"""A symmetric matrix after principal pivots, each of which is kept as a term of rank one.

If w = Sz, a pivot on k exchanges z_k and w_k, with one change of sign that keeps the symmetry. The
matrix itself is never updated, so a column costs only as much as the pivots so far.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.lanes import entry, indices, total

_BLOCK = 8  # terms read at a time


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
    erased_at: Array  # for each index, the number of its last pivot, or -1
    sizes: Array  # of the terms that make up each diagonal entry

    @classmethod
    def blank(cls, diagonal: Array, capacity: int) -> "Swept":
        terms = jnp.zeros((capacity + -capacity % _BLOCK, *diagonal.shape), diagonal.dtype)
        never = jnp.full(diagonal.shape, -1, jnp.int32)
        return cls(terms, terms[:, 0], jnp.int32(0), never, jnp.abs(diagonal))

    def _less_terms(self, start: Array, shares: Callable[[Array, Array], Array]) -> Array:
        """`shares` takes a block of terms, and their numbers, to the multiple of each."""

        def subtract(block: Array, left: Array) -> Array:
            first = _BLOCK * block
            terms, weights = (
                lax.dynamic_slice_in_dim(a, first, _BLOCK, allow_negative_indices=False)
                for a in self[:2]
            )
            numbers = first + indices(weights)
            factors = weights * shares(terms, numbers)
            kept = (jnp.where(first + j >= self.erased_at, terms[j], 0) for j in range(_BLOCK))
            return left - sum(factors[j] * term for j, term in enumerate(kept))

        return lax.fori_loop(
            jnp.int32(0), lax.div(self.pivots + _BLOCK - 1, jnp.int32(_BLOCK)), subtract, start
        )

    def _erased(self, terms: Array, numbers: Array) -> Array:
        return jnp.where(numbers[:, None] >= self.erased_at, terms, 0)

    def column(self, k: Array, of_original: Array) -> Array:
        """Column k, given that of S."""
        erased_at = row_of(self.erased_at, k)

        def shares(terms: Array, numbers: Array) -> Array:
            return jnp.where(numbers >= erased_at, row_of(terms, k, axis=1), 0)

        is_left = (self.erased_at < 0) & (erased_at < 0)
        return self._less_terms(jnp.where(is_left, of_original, 0), shares)

    def of_pivoted(self, vector: Array) -> Array:
        """The product with a vector that is zero wherever there has been no pivot."""
        return self._less_terms(
            jnp.zeros_like(vector), lambda *block: total(self._erased(*block) * vector, axis=1)
        )

    def pivoted(self, k: Array, column: Array, sign: Array | int, is_made: Array) -> "Swept":
        """After a pivot on k, in the lanes where it `is_made`. The opposite sign undoes it."""
        is_k = is_made & (indices(column) == k)
        term = jnp.where(is_k, sign, jnp.where(is_made, column, 0))
        weight = jnp.where(is_made, 1 / row_of(column, k), 0)
        terms, weights = (
            lax.dynamic_update_index_in_dim(a, new, self.pivots, 0, allow_negative_indices=False)
            for a, new in zip(self[:2], (term, weight), strict=True)
        )
        sizes = jnp.where(is_k, 0, self.sizes) + jnp.abs(weight) * term**2
        erased_at = jnp.where(is_k, self.pivots, self.erased_at)
        return Swept(terms, weights, self.pivots + 1, erased_at, sizes)
