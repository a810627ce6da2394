"""The sweep operator (Goodnight 1979) on a symmetric matrix, kept as terms of rank one.

If w = Sz, sweeping index k exchanges z_k and w_k, with a change of sign that keeps the symmetry.
That subtracts one term of rank one from S, and 2 from its entry (k, k). S itself is only read, so
a batch can share it. Its entries must be of order one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target
from gcp_jax._linalg.vectors import entry, indices, put

_PANEL = 48  # sweeps whose terms are subtracted by one product of matrices


class Tableau(NamedTuple):
    terms: Array
    weights: Array
    length: Array  # how many terms are in use

    @classmethod
    def blank(cls, capacity: int, like: Array) -> "Tableau":
        terms = jnp.zeros((capacity, len(like)), like.dtype)
        return cls(terms, jnp.zeros(capacity, like.dtype), jnp.int32(0))

    def column(self, matrix: Array, k: Array, is_swept: Array | bool) -> Array:
        """Column k of the swept matrix. It costs one row of S, and one more for each sweep."""

        def subtract(j: Array, column: Array) -> Array:
            term = entry(self.terms, j)
            return column - entry(self.weights, j) * entry(term, k) * term

        own = entry(matrix, k)
        own = jnp.where(is_swept & (indices(own) == k), own - 2, own)
        return lax.fori_loop(jnp.int32(0), self.length, subtract, own)

    def swept(self, k: Array, column: Array, is_swept: Array | bool, is_made: Array) -> "Tableau":
        """After a sweep on k, if it `is_made`. Where k `is_swept` already, that is undone."""
        term = jnp.where(indices(column) == k, column + jnp.where(is_swept, 1, -1), column)
        weight = jnp.where(is_made, 1 / entry(column, k), 0)
        terms = put(self.terms, term, self.length)
        weights = put(self.weights, weight, self.length)
        return Tableau(terms, weights, self.length + is_made)


def sweep(
    matrix: Array, span: range, least: Array, sign: int, target: Target
) -> tuple[Array, Array]:
    """The matrix after a sweep on each index in `span` whose pivot, times `sign`, is over `least`.

    The second result says which those were.
    """
    index = indices(least)
    width = 1 if target is Target.KERNEL else min(_PANEL, len(span))

    def panel(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, is_swept = carry

        def one(j: Array, carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
            tableau, is_swept = carry
            k = span.start + number * width + j
            column = tableau.column(matrix, k, False) if width > 1 else entry(matrix, k)
            is_made = (k < span.stop) & (sign * entry(column, k) > entry(least, k))
            return tableau.swept(k, column, False, is_made), is_swept | is_made & (index == k)

        start = Tableau.blank(width, least), is_swept
        (terms, weights, _), now = lax.fori_loop(jnp.int32(0), jnp.int32(width), one, start)
        weighted = weights[:, None] * terms
        change = terms.T @ weighted if width > 1 else terms.T * weighted
        return matrix - change, now

    start = matrix, jnp.zeros(len(least), bool)
    panels = jnp.int32(-(-len(span) // max(width, 1)))
    matrix, is_swept = lax.fori_loop(jnp.int32(0), panels, panel, start)
    return matrix - jnp.where(is_swept & (index[:, None] == index), 2, 0), is_swept
