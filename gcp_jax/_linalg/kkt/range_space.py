"""The set-up for a strictly convex QP: how its solution responds to each constraint's force.

Each index has a force and a value: F_i and x_i for a variable, but x_i and F_i for the multiplier
of an inequality. With the variables and the equalities swept out of the KKT matrix, forces move
values by a symmetric, semidefinite matrix. A batch that shares P and A shares that.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.kkt import Kkt, plus_weighted_square, tableau
from gcp_jax._linalg.vectors import generic, indices, max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, half_precision, noise


class RangeSpace(NamedTuple):
    """Only the last indices can be held: all of them, or the multipliers if x has no bounds."""

    is_variable: Array
    is_eliminated: Array  # the equalities. Their input is a change of F_i, and their output of x_i
    of_head: Array  # how the outputs respond to the first inputs: of variables and any equalities
    of_tail: Array  # and to the last, of the indices that can be held
    gram: Array  # the block of those indices, in their units
    units: Array  # of each index, in which it responds to itself by 1 at most
    is_definite: Array  # whether the matrix is of this kind

    @classmethod
    def of(cls, M: Any, first: int, is_equality: Array | None, precision: Any) -> "RangeSpace":
        """Indices from `first` on can be held. Rows are dependent within `precision`'s rounding."""
        dense = M.explicit()
        dense = Dense(dense.to_dense(), dense.target)
        is_kkt = isinstance(M, Kkt)
        diagonal = dense.diagonal()
        n = M.primal if is_kkt else len(diagonal)
        index = indices(diagonal)
        is_variable = index < n if is_kkt else diagonal > 0
        signs = jnp.where(is_variable, 1, -jnp.ones_like(diagonal))

        scales = jnp.where(is_variable, lax.rsqrt(positive_or_one(diagonal)), 0)
        norms = positive_or_one(dense.scale_columns(scales).row_norms())
        scales = jnp.where(is_variable, scales, 1 / norms)
        S = dense.scale_rows(scales).scale_columns(signs * scales)
        is_symmetric = jnp.array(True) if is_kkt else _is_symmetric(S, signs)

        # Adding EᵀE to P changes no solution, and makes P definite if it is so where Ex = 0.
        if is_equality is not None:
            E = jnp.where(is_equality[n:, None], S.entries[n:, :n], 0)
            P = plus_weighted_square(S.with_entries(S.entries[:n, :n]), E, jnp.ones_like(E[:, 0]))
            S = S.with_entries(lax.dynamic_update_slice(S.entries, P.entries, (0, 0)))
        least = jnp.where(is_variable, max(noise(diagonal), epsilon(precision)), jnp.inf)
        T, is_swept = tableau.sweep(S.entries, range(n), least.astype(scales.dtype), 1, S.target)
        is_definite = is_symmetric & jnp.all(is_swept == is_variable) & is_variable.any()
        sizes = positive_or_one(-Dense(T, S.target).diagonal())

        is_eliminated = jnp.zeros_like(is_variable)
        if is_equality is not None:
            least = jnp.where(is_equality, least_pivot(diagonal, precision) * sizes, jnp.inf)
            rows = range(n, len(index) - M.twins)
            eliminate = lambda: tableau.sweep(T, rows, least, -1, S.target)  # noqa: E731
            has_work = is_definite & is_equality.any()
            T, is_eliminated = only_if(has_work, eliminate, (T, is_eliminated))
            T = Dense(T, S.target).plus_diagonal(-is_eliminated.astype(T.dtype)).entries

        of_inputs = jnp.where(is_variable | is_eliminated, scales, -1 / scales)
        of_outputs = jnp.where(is_variable, -scales, jnp.where(is_eliminated, scales, 1 / scales))
        response = of_outputs[:, None] * T * of_inputs
        units = lax.rsqrt(sizes) / jnp.abs(of_outputs)
        gram = (units[:, None] * response * units)[first:, first:]
        of_head = response[:, : n if is_equality is None else None]
        of_tail = response[:, first:]
        return cls(is_variable, is_eliminated, of_head, of_tail, gram, units, is_definite)

    def moves(self, inputs: Array) -> Array:
        """Of the outputs, for these changes of the variables' and the equalities' inputs."""
        counted = jnp.where(self.is_variable | self.is_eliminated, inputs, 0)
        return self.of_head @ counted[: self.of_head.shape[1]]

    def tail(self, vector: Array) -> Array:
        """The entries of the indices that can be held."""
        return vector[len(vector) - len(self.gram) :]

    def padded(self, tail: Array) -> Array:
        return jnp.pad(tail, (len(self.units) - len(tail), 0))

    def change_of_x(self, outputs: Array, forces: Array) -> Array:
        """That of these outputs, together with these changes of the tail's forces."""
        outputs += self.of_tail @ forces
        return jnp.where(self.is_variable | self.is_eliminated, outputs, self.padded(forces))


def least_pivot(like: Array, precision: Any) -> float:
    """A pivot is the squared sine of a row's angle with those before it."""
    return max(noise(like), (32 * epsilon(precision)) ** 2)


def _is_symmetric(S: Dense, signs: Array) -> Array:
    probe = generic(signs)
    return max_norm(S @ probe - S.T @ probe) <= half_precision(probe) * max_norm(S @ probe)
