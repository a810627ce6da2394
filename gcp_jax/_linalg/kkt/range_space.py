"""Solves with the KKT matrix of a strictly convex QP, from one factorization of P.

Each index has a value and a force: x_i and F_i for a variable, but F_i and x_i for a multiplier.
With P = LLᵀ and W = L⁻¹[I, Aᵀ], forces λ move the values by WᵀWλ. A held index has its value
given, and a free one its force. So a solve needs only the held part of WᵀW, which is often small,
and a batch that shares P and A shares W.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target
from gcp_jax._linalg.dense import Dense, lu
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.kkt.tableau import Tableau
from gcp_jax._linalg.matrix import Stored
from gcp_jax._linalg.vectors import entry, generic, indices, max_norm, put
from gcp_jax._tolerances import half_precision, noise

LARGEST_RANGE_SPACE = 400  # past it, dense pivots cost more than they save (`benchmarks.matrices`)


class RangeSpace(NamedTuple):
    """Only the last indices can be held: all of them, or the multipliers if x has no bounds."""

    is_variable: Array
    of_variables: Array  # W's columns for the variables
    normals: Array  # and those for the indices that can be held
    squares: Array  # the squared length of each column
    gram: Array | None  # the products of the normals, if they are worth storing
    is_definite: Array  # whether the matrix is of this kind

    @classmethod
    def of(cls, M: Any, has_bounds: bool = True) -> "RangeSpace":
        if isinstance(M, Kkt):
            n, twins, is_symmetric, core = M.primal, M.twins, jnp.array(True), M.core.explicit()
            is_variable = indices(M.rows) < n
            W, is_definite = _roots(Dense(core.to_dense()[:, :n].T, core.target))
        else:
            M, is_variable = Dense(M.to_dense(), M.target), M.diagonal() > 0
            n, twins, ones = len(is_variable), 0, is_variable.astype(M.entries.dtype)
            is_symmetric = _is_symmetric(M, 2 * ones - 1) & is_variable.any()
            # The multipliers' rows become the identity's for the factorization.
            P = M.scale_rows(ones).scale_columns(ones).plus_diagonal(1 - ones)
            A = M.T.scale_rows(ones).scale_columns(1 - ones)
            W, is_definite = _roots(M.with_entries(jnp.hstack([P.entries, A.entries])))
            W = jnp.where(is_variable, W[:, :n], W[:, n:])
        W = jnp.hstack([W, W[:, n : n + twins]])
        normals, is_definite = W[:, 0 if has_bounds else n :], is_definite & is_symmetric
        return cls(is_variable, W[:, :n], normals, (W * W).sum(0), None, is_definite)

    def tail(self, vector: Array) -> Array:
        """The entries of the indices that can be held."""
        return vector[len(vector) - self.normals.shape[1] :]

    def padded(self, tail: Array) -> Array:
        return jnp.pad(tail, (len(self.is_variable) - len(tail), 0))

    def units(self) -> Array:
        """Factors that make variables and multipliers comparable, whatever the user's units."""
        return jnp.where(self.is_variable, lax.rsqrt(self.squares), jnp.sqrt(self.squares))

    def blank(self, capacity: int) -> Tableau:
        """The tableau with nothing held, which is -WᵀW."""
        return Tableau.blank(self.tail(self.squares), capacity)

    def column(self, tableau: Tableau, k: Array) -> Array:
        if self.gram is not None:
            return tableau.column(k, -entry(self.gram, k))
        return tableau.column(k, -entry(self.normals, k, axis=1) @ self.normals)

    def pushed(self, forces: Array) -> tuple[Array, Array]:
        """Wλ for forces on the variables alone, and how far they move the tail's values."""
        image = self.of_variables @ forces[: len(self.normals)]
        return image, image @ self.normals

    def point(self, image: Array, forces: Array) -> Array:
        """The x of `pushed`'s image, with these forces on the tail too."""
        values = (image + self.normals @ forces) @ self.of_variables
        forces = self.padded(forces)
        values = jnp.concatenate([values, forces[len(values) :]])
        return jnp.where(self.is_variable, values, forces)

    def solve(self, tableau: Tableau, is_held: Array, changes: Array) -> Array:
        """The change of x, for these changes of the held values and the free variables' forces."""
        image, moves = self.pushed(jnp.where(self.is_variable & ~is_held, changes, 0))
        is_held = self.tail(is_held)
        forces = tableau.of_pivoted(jnp.where(is_held, self.tail(changes) - moves, 0))
        return self.point(image, jnp.where(is_held, forces, 0))

    def holding(self, is_held: Array) -> tuple[Tableau, Array]:
        """The tableau with these indices held, and whether they are clearly independent."""
        capacity, least = min(self.normals.shape), half_precision(self.normals)

        def hold(carry: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
            tableau, waiting, is_regular = carry
            k = lax.argmax(waiting, 0, jnp.int32)
            column = self.column(tableau, k)
            waiting &= indices(waiting) != k
            is_regular &= -entry(column, k) > least * entry(tableau.sizes, k)
            return tableau.pivoted(k, column, 1, True), waiting, is_regular

        goes_on = lambda c: c[1].any() & c[2] & (c[0].pivots < capacity)  # noqa: E731
        start = self.blank(capacity), self.tail(is_held), self.is_definite
        tableau, waiting, is_regular = lax.while_loop(goes_on, hold, start)
        return tableau, is_regular & ~waiting.any()


def _is_symmetric(M: Stored, signs: Array) -> Array:
    probe = generic(signs)
    product, mirrored = signs * (M @ probe), M.T @ (signs * probe)
    return max_norm(product - mirrored) <= half_precision(probe) * max_norm(product)


def _roots(matrix: Dense) -> tuple[Array, Array]:
    """L⁻¹[I, B] for the rows [P, B], and whether P is positive definite beyond rounding."""
    rows, n = matrix.entries, len(matrix.entries)
    if matrix.target is Target.KERNEL or n <= lu.LARGEST_IN_LANES:
        W = _roots_by_rows(rows)
    else:
        L = lax.linalg.cholesky(rows[:, :n], symmetrize_input=False)
        right_sides = jnp.hstack([jnp.eye(n, dtype=rows.dtype), rows[:, n:]])
        W = jax.scipy.linalg.solve_triangular(L, right_sides, lower=True)
    of_p, of_w = (matrix.with_entries(a[:, :n]).diagonal() for a in (rows, W))
    return W, jnp.all((of_w > 0) & (noise(rows) * of_p * of_w**2 < 1))


def _roots_by_rows(rows: Array) -> Array:
    """Until step k, column k of the result holds that of Lᵀ. From then on it holds L⁻¹'s."""
    index = indices(rows[0])

    def add_row(k: Array, W: Array) -> Array:
        shares = entry(W, k, 1)
        row = jnp.where(index < k, 0, entry(rows, k)) - shares @ W
        row = jnp.where(index == k, 1, row) * lax.rsqrt(entry(row, k))
        return put(put(W, 0 * shares, k, axis=1), row, k)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), add_row, jnp.zeros_like(rows))
