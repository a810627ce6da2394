"""Solves with the KKT matrix of a strictly convex QP, from one factorization of P.

Each index has a value and a force: x_i and F_i for a variable, but F_i and x_i for a multiplier.
With P = LLᵀ and W = L⁻¹[I, Aᵀ], forces λ move the values by WᵀWλ. A held index has its value
given, and a free one its force. So a solve needs only the held part of WᵀW, which is often small,
and a batch that shares P and A shares W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.dense import Dense, times, transpose_times
from gcp_jax._linalg.dense import solves as dense_solves
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.kkt.swept import Swept, row_of
from gcp_jax._linalg.matrix import Stored
from gcp_jax._linalg.vectors import (
    anywhere,
    entry,
    epsilon,
    every,
    generic,
    in_one_kernel,
    indices,
    max_norm,
    put,
    some,
    total,
)


def noise(like: Array) -> float:
    """The share of its terms below which a pivot or a violation may be rounding error."""
    return epsilon(like) ** 0.8


class RangeSpace(NamedTuple):
    """Only the last indices can be held: all of them, or the multipliers if x has no bounds."""

    is_variable: Array
    of_variables: Array  # W's columns for the variables
    normals: Array  # and those for the indices that can be held
    squares: Array  # the squared length of each column
    gram: Array | None  # the products of the normals, if they are worth storing
    is_definite: Array  # whether the matrix is of this kind

    @classmethod
    def of(cls, M: Stored, like: Array, has_bounds: bool = True) -> "RangeSpace":
        """`like` is a vector with as many lanes as M's entries have."""
        if isinstance(M, Kkt):
            n, twins, is_symmetric = M.primal, M.twins, jnp.array(True)
            is_variable = indices(like) < n
            W, is_definite = _roots(M.variable_columns())
        else:
            entries, n, twins = M.to_dense(), len(like), 0
            is_variable = Dense(entries).diagonal() > 0
            is_symmetric = _is_symmetric(M, jnp.where(is_variable, 1, -jnp.ones_like(like)))
            is_symmetric &= some(is_variable)
            # The multipliers' rows become the identity's for the factorization.
            P = jnp.where(is_variable[:, None] & is_variable, entries, 0)
            P = Dense(P).plus_diagonal((~is_variable).astype(like.dtype)).entries
            A = jnp.where(is_variable[:, None] & ~is_variable, Dense(entries).T.entries, 0)
            W, is_definite = _roots(jnp.concatenate([P, A], axis=1))
            W = jnp.where(is_variable, W[:, :n], W[:, n:])
        W = jnp.concatenate([W, W[:, n : n + twins]], axis=1)
        normals, is_definite = W[:, 0 if has_bounds else n :], is_definite & is_symmetric
        return cls(is_variable, W[:, :n], normals, total(W * W), None, is_definite)

    def for_many(self) -> "RangeSpace":
        return self._replace(gram=jnp.matmul(self.normals.T, self.normals, precision="highest"))

    def tail(self, vector: Array) -> Array:
        """The entries of the indices that can be held."""
        return vector[len(vector) - self.normals.shape[1] :]

    def padded(self, tail: Array) -> Array:
        widths = [(len(self.is_variable) - len(tail), 0)] + [(0, 0)] * (tail.ndim - 1)
        return jnp.pad(tail, widths)

    def units(self) -> Array:
        """Factors that make variables and multipliers comparable, whatever the user's units."""
        return jnp.where(self.is_variable, lax.rsqrt(self.squares), jnp.sqrt(self.squares))

    def blank(self, like: Array, capacity: int) -> Swept:
        """The tableau with nothing held, which is -WᵀW."""
        return Swept.blank(jnp.zeros_like(self.tail(like)) + self.tail(self.squares), capacity)

    def column(self, tableau: Swept, k: Array) -> Array:
        if self.gram is not None:
            return tableau.column(k, -row_of(self.gram, k))
        return tableau.column(k, -transpose_times(self.normals, row_of(self.normals, k, axis=1)))

    def pushed(self, forces: Array) -> tuple[Array, Array]:
        """Wλ for forces on the variables alone, and how far they move the tail's values."""
        image = times(self.of_variables, forces[: len(self.normals)])
        return image, transpose_times(self.normals, image)

    def point(self, image: Array, forces: Array) -> Array:
        """The x of `pushed`'s image, with these forces on the tail too."""
        values = transpose_times(self.of_variables, image + times(self.normals, forces))
        forces = self.padded(forces)
        values = jnp.concatenate([values, forces[len(values) :]])
        return jnp.where(self.is_variable, values, forces)

    def solve(self, tableau: Swept, is_held: Array, changes: Array) -> Array:
        """The change of x, for these changes of the held values and the free variables' forces."""
        image, moves = self.pushed(jnp.where(self.is_variable & ~is_held, changes, 0))
        is_held = self.tail(is_held)
        forces = tableau.of_pivoted(jnp.where(is_held, self.tail(changes) - moves, 0))
        return self.point(image, jnp.where(is_held, forces, 0))

    def holding(self, is_held: Array, like: Array, needed: Array) -> tuple[Swept, Array]:
        """The tableau with these indices held, and whether they are clearly independent."""
        capacity, waiting = min(self.normals.shape[:2]), self.tail(is_held) & needed

        def hold(carry: tuple[Swept, Array, Array]) -> tuple[Swept, Array, Array]:
            tableau, waiting, is_regular = carry
            k = lax.argmax(waiting, 0, jnp.int32)
            column, is_made = self.column(tableau, k), row_of(waiting, k)
            least = epsilon(like) ** 0.5 * row_of(tableau.sizes, k)
            is_regular &= ~is_made | (-row_of(column, k) > least)
            waiting &= indices(waiting) != k
            return tableau.pivoted(k, column, 1, is_made), waiting, is_regular

        tableau, waiting, is_regular = lax.while_loop(
            lambda carry: anywhere(carry[1]) & (carry[0].pivots < capacity),
            hold,
            (self.blank(like, capacity), waiting, needed),
        )
        return tableau, is_regular & ~some(waiting)


def _is_symmetric(M: Stored, signs: Array) -> Array:
    probe = generic(signs)
    product, mirrored = signs * (M @ probe), M.T @ (signs * probe)
    return max_norm(product - mirrored) <= epsilon(probe) ** 0.5 * max_norm(product)


def _roots(rows: Array) -> tuple[Array, Array]:
    """L⁻¹[I, B] for the rows [P, B], and whether P is positive definite beyond rounding."""
    n = len(rows)
    if in_one_kernel() or (rows.ndim == 3 and n <= dense_solves.LARGEST_ELIMINATED):
        W = _roots_by_rows(rows)
    else:
        W = dense_solves.each_lane(_roots_by_lapack, jnp.ones(rows.shape[2:], bool), rows)
    of_p, of_w = (Dense(a[:, :n]).diagonal() for a in (rows, W))
    return W, every((of_w > 0) & (noise(rows) * of_p * of_w**2 < 1))


def _roots_by_lapack(rows: Array) -> Array:
    n = len(rows)
    L = lax.linalg.cholesky(rows[:, :n], symmetrize_input=False)
    right_sides = jnp.concatenate([jnp.eye(n, dtype=rows.dtype), rows[:, n:]], axis=1)
    return jax.scipy.linalg.solve_triangular(L, right_sides, lower=True)


def _roots_by_rows(rows: Array) -> Array:
    """Until step k, column k of the result holds that of Lᵀ. From then on it holds L⁻¹'s."""
    index = indices(rows[0])

    def add_row(k: Array, W: Array) -> Array:
        shares = entry(W, k, 1)
        row = jnp.where(index < k, 0, entry(rows, k)) - transpose_times(W, shares)
        row = jnp.where(index == k, 1, row) * lax.rsqrt(entry(row, k))
        return put(put(W, 0 * shares, k, axis=1), row, k)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), add_row, jnp.zeros_like(rows))
