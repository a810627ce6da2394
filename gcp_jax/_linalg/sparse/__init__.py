"""A `Matrix` of a fixed pattern, for one instance or lanes. Its solves stay in the program.

Elimination does not pivot. A pivot near zero is nudged, and each answer is refined and checked, as
in SuperLU_DIST (Li and Demmel 2003). Where that fails, a slower and safer solve takes over.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.dense import solves as dense_solves
from gcp_jax._linalg.host import Sparse
from gcp_jax._linalg.matrix import equilibrate
from gcp_jax._linalg.sparse import factors
from gcp_jax._linalg.sparse.ordering import Schedule
from gcp_jax._linalg.sparse.structure import Structure, taken
from gcp_jax._linalg.vectors import (
    anywhere,
    epsilon,
    generic,
    max_norm,
    on_accelerator,
    positive_or_one,
    select,
    total,
    transposable_total,
    where_needed,
)

Linear = Callable[[Array], Array]

LARGEST_DENSE = 8000
_LARGEST_PIVOTED = 1000  # up to this size, a dense LU takes the solves that fail
_MOST_ROUNDS = 10


@dataclasses.dataclass(frozen=True)
class Fixed:
    structure: Structure
    entries: Array  # the structure's table, and then any lanes

    def _with(self, entries: Array) -> "Fixed":
        return Fixed(self.structure, entries)

    def _flat(self) -> Array:
        return self.entries.reshape(-1, *self.entries.shape[2:])

    def _sum_rows(self, terms: Array) -> Array:
        sums = sum(terms[1:], terms[0]) if len(terms) <= 8 else transposable_total(terms)
        for table in self.structure.merges:
            sums = transposable_total(taken(sums, table))
        return sums

    def __matmul__(self, vector: Array) -> Array:
        return self._sum_rows(self.scale_columns(vector).entries)

    def __add__(self, other: "Fixed") -> "Fixed":
        return self._with(self.entries + other.entries)

    @property
    def T(self) -> "Fixed":
        return self._with(taken(self._flat(), self.structure.mirror))

    def plus_diagonal(self, diagonal: Array) -> "Fixed":
        width, pieces = self.structure.rows.shape
        widths = [(0, width - 1), (0, pieces - len(diagonal))] + [(0, 0)] * (diagonal.ndim - 1)
        return self._with(self.entries + jnp.pad(diagonal[None], widths))

    def scale_rows(self, factors: Array) -> "Fixed":
        is_whole = not self.structure.merges
        return self._with(
            self.entries * (factors if is_whole else taken(factors, self.structure.owners))
        )

    def scale_columns(self, factors: Array) -> "Fixed":
        return self._with(self.entries * taken(factors, self.structure.columns))

    def row_norms(self) -> Array:
        norms = jnp.sqrt(self._sum_rows(self.entries * self.entries))
        if norms.dtype == jnp.float32:  # whose squares overflow from 1e19
            return jnp.where(norms < jnp.inf, norms, self._sizes())
        return norms

    def _sizes(self) -> Array:
        return self._sum_rows(jnp.abs(self.entries))

    def term_sizes(self, vector: Array) -> Array:
        return self.scale_columns(vector)._sizes()

    def diagonal(self) -> Array:
        return self.entries[0, : self.structure.size]

    def diagonal_signs(self) -> Array:
        return jnp.sign(self.diagonal())

    def mapped(self, function: Linear) -> "Fixed":
        return self._with(function(self.entries))

    def times_transpose(self) -> "Fixed":
        return self._with(self.entries * self.T.entries)

    def skew(self) -> "Skew":
        zero = jnp.zeros_like(self.diagonal())
        return Skew(self, jnp.concatenate([zero, zero]))

    def to_dense(self) -> Array:
        size, places = self.structure.size, (self.structure.rows, self.structure.columns)
        blank = jnp.zeros((size, size, *self.entries.shape[2:]), self.entries.dtype)
        return blank.at[places].add(self.entries)

    def in_coordinates(self) -> Sparse:
        rows, columns = self.structure.rows.ravel(), self.structure.columns.ravel()
        return Sparse(jnp.int32(rows), jnp.int32(columns), self._flat(), self.structure.size)

    def with_twins(self) -> "Fixed":
        """A KKT matrix with its multipliers' rows and columns repeated."""
        old = self.structure
        slots = np.flatnonzero(old.is_stored)
        rows, columns = old.rows.ravel()[slots], old.columns.ravel()[slots]
        twins, is_border = old.size - old.primal, (rows < old.primal) != (columns < old.primal)
        rows, columns = (
            np.r_[a, (a + twins * (a >= old.primal))[is_border]] for a in (rows, columns)
        )
        new = Structure.of(rows, columns, old.size + twins, old.primal)
        return Fixed.picked(new, self._flat(), np.r_[slots, slots[is_border]])

    @classmethod
    def picked(cls, structure: Structure, values: Array, places: np.ndarray) -> "Fixed":
        """The matrix whose entries, at the structure's given positions, are `values[places]`."""
        index = np.full(structure.rows.size, len(values))
        index[structure.slots] = places
        return cls(structure, taken(values, index.reshape(structure.rows.shape)))

    def _in_order(self, schedule: Schedule, needed: Array) -> Array:
        a = taken(self._flat(), self.structure.slots_of(schedule.rows, schedule.columns))
        return jnp.broadcast_to(a, (len(a), *needed.shape))

    def _without_pivoting(self, needed: Array) -> Callable[[Array], tuple[Array, Array]]:
        schedule, sizes = self.structure.schedule(on_accelerator()), positive_or_one(self._sizes())
        eps = epsilon(sizes)

        def invert(pivot: Array, k: Array) -> Array:
            size = sizes.at[k].get(mode="promise_in_bounds")
            nudged = jnp.where(pivot < 0, -(eps**0.5), eps**0.5) * size
            return 1 / jnp.where(jnp.abs(pivot) > eps**0.8 * size, pivot, nudged)

        inverse = factors.factorize(
            schedule, self._in_order(schedule, needed), jnp.multiply, invert
        )
        return lambda b: _refined(self, inverse, sizes, b, needed)

    def _safely(self, entries: Array, b: Array) -> Array:
        """For one instance, which has these entries."""
        matrix, yes = self._with(entries), jnp.array(True)
        if len(b) <= _LARGEST_PIVOTED:
            return dense_solves.solve(matrix.to_dense(), b, yes)
        if len(b) > LARGEST_DENSE:
            return matrix.in_coordinates().solve(b, yes)
        rows, columns = equilibrate(matrix, b)
        matrix = matrix.scale_rows(rows).scale_columns(columns)
        x, fails = matrix._iterated_least_squares(rows * b, yes)
        return jnp.where(fails, jnp.nan, columns * x)

    def factorize(self, needed: Array) -> Linear:
        solve = self._without_pivoting(needed)
        return lambda b: _or_else(*solve(b), self._safely, self.entries, b)

    def factorize_uniformly(self, needed: Array) -> Linear:
        """One way solves for every b, so that its answer to a trial error tells its own error."""
        solve = self._without_pivoting(needed)
        is_hard = solve(generic(self.diagonal()) * positive_or_one(self._sizes()))[1]

        def inverse(b: Array) -> Array:
            x, fails = solve(b)
            return _or_else(jnp.where(fails, jnp.nan, x), is_hard, self._safely, self.entries, b)

        return inverse

    def solve(
        self, b: Array, needed: Array, held: Array | None = None, *, pivot: bool = True
    ) -> Array:
        if pivot or not self.structure.primal:
            return self.factorize(needed)(b)
        x, fails = self._without_pivoting(needed)(b)  # which on a KKT matrix shows it singular
        return jnp.where(fails, jnp.nan, x)

    def _damped(self, damping: Any, needed: Array) -> Linear:
        """b -> the x that minimizes ‖Ax - b‖² + δ²‖x‖², without squaring A."""
        skew = self.skew()
        solve = skew.plus_diagonal(damping + skew.diagonal)._without_pivoting(needed)
        return lambda b: solve(jnp.concatenate([b, 0 * b]))[0][len(b) :]

    def _iterated_least_squares(self, b: Array, needed: Array) -> tuple[Array, Array]:
        sizes = positive_or_one(self._sizes())
        damped = self._damped(4 * epsilon(b) ** 0.5 * max_norm(sizes), needed)
        return _refined(self, damped, sizes, b, needed)

    def least_squares(self, b: Array, free: Array, needed: Array) -> Array:
        unit = jnp.where(free, 1 / positive_or_one(self.T.row_norms()), 0)
        return unit * self.scale_columns(unit)._damped(4 * epsilon(b) ** 0.5, needed)(b)

    def pseudo_solve(self, b: Array, needed: Array) -> Array:
        """A singular matrix has no answer for a generic right side."""
        right_sides = jnp.stack([b, generic(b) * positive_or_one(self._sizes())])
        (x, probe), fails = lax.map(self._without_pivoting(needed), right_sides)
        is_singular = needed & (fails[0] | fails[1] | (max_norm(probe) > epsilon(b) ** -0.8))
        return where_needed(is_singular, lambda: self._iterated_least_squares(b, is_singular)[0], x)

    def is_definite_with(self, penalized: Array, needed: Array) -> Array:
        """Whether the other rows, plus RᵀR for the `penalized` rows R, are positive definite.

        Then [[H, Rᵀ], [R, -I]] has one negative pivot for each row of R, and no more.
        """
        schedule = self.structure.schedule_from_multipliers(on_accelerator())
        if schedule is None:
            test = lambda a, p: self._with(a).in_coordinates().is_definite_with(p)  # noqa: E731
            return dense_solves.each_lane(test, needed, self.entries, penalized, is_rare=True)
        ones = penalized.astype(self.entries.dtype)
        half = self.scale_rows((1 + ones) / 2)
        a = (half + half.T).plus_diagonal(-ones)._in_order(schedule, needed)
        pivots = factors.eliminate(schedule, a, jnp.multiply, lambda pivot, _: 1 / pivot)[
            : len(ones)
        ]
        counts = jnp.where(jnp.isfinite(1 / pivots + pivots), pivots < 0, jnp.nan).astype(
            ones.dtype
        )
        return total(counts - ones) == 0


@dataclasses.dataclass(frozen=True)
class Skew:
    """[[0, A], [-Aᵀ, 0]] + diag(diagonal). With a positive diagonal, any order has its pivots.

    Index i is eliminated with n + i, as a 2 by 2 block, so that A's own schedule serves.
    """

    A: Fixed
    diagonal: Array

    def _halves(self, of_a: Callable, vector: Array, sign: int) -> Array:
        first, second = jnp.split(vector, 2)
        return jnp.concatenate([of_a(self.A, second), sign * of_a(self.A.T, first)])

    def __matmul__(self, vector: Array) -> Array:
        return self._halves(Fixed.__matmul__, vector, -1) + self.diagonal * vector

    def term_sizes(self, vector: Array) -> Array:
        return self._halves(Fixed.term_sizes, vector, 1) + jnp.abs(self.diagonal * vector)

    def plus_diagonal(self, diagonal: Array) -> "Skew":
        return Skew(self.A, self.diagonal + diagonal)

    def _without_pivoting(self, needed: Array) -> Callable[[Array], tuple[Array, Array]]:
        schedule, axis = self.A.structure.schedule(on_accelerator()), -2 - needed.ndim
        above, below = (A._in_order(schedule, needed) for A in (self.A, self.A.T))
        widths = [(0, len(above) - self.A.structure.size)] + [(0, 0)] * needed.ndim
        diagonal = jnp.broadcast_to(self.diagonal, (len(self.diagonal), *needed.shape))
        first, second = (jnp.pad(half, widths) for half in jnp.split(diagonal, 2))

        def block(*entries: Array) -> Array:
            return jnp.concatenate(
                [jnp.concatenate(entries[k : k + 2], axis + 1) for k in (0, 2)], axis
            )

        def times(a: Array, b: Array) -> Array:
            (left, right), (upper, lower) = jnp.split(a, 2, axis + 1), jnp.split(b, 2, axis)
            return left * upper + right * lower

        def invert(pivot: Array, _: Array) -> Array:
            a, b, c, d = (
                e for row in jnp.split(pivot, 2, axis) for e in jnp.split(row, 2, axis + 1)
            )
            return block(d, -b, -c, a) / (a * d - b * c)

        blocks = block(*(a[:, None, None] for a in (first, above, -below, second)))
        solve = factors.factorize(schedule, blocks, times, invert)

        def inverse(b: Array) -> Array:
            x = solve(jnp.stack(jnp.split(b, 2), 1)[:, :, None])
            return jnp.concatenate([x[:, 0, 0], x[:, 1, 0]])

        sizes = positive_or_one(self.term_sizes(jnp.ones_like(diagonal)))
        return lambda b: _refined(self, inverse, sizes, b, needed)

    def factorize(self, needed: Array) -> Linear:
        solve, size = self._without_pivoting(needed), self.A.structure.size

        def safely(entries: Array, diagonal: Array, b: Array) -> Array:
            A = self.A._with(entries)
            if size > LARGEST_DENSE:
                return A.in_coordinates().skew().plus_diagonal(diagonal).solve(b, jnp.array(True))
            if 2 * size > _LARGEST_PIVOTED:
                return jnp.full_like(b, jnp.nan)
            return Dense(A.to_dense()).skew().plus_diagonal(diagonal).solve(b, jnp.array(True))

        return lambda b: _or_else(*solve(b), safely, self.A.entries, self.diagonal, b)

    def solve(self, b: Array, needed: Array) -> Array:
        return self.factorize(needed)(b)


def _refined(A: Any, inverse: Linear, sizes: Array, b: Array, needed: Array) -> tuple[Array, Array]:
    """x, and whether it fails. Each row's residual is weighed against the row's size."""
    eps, whole = epsilon(b), max_norm(b / sizes)

    def refine(carry: tuple) -> tuple:
        count, x, left, error, is_open = carry
        new_x = x + inverse(left)
        new_left = b - A @ new_x
        new_error = max_norm(new_left / sizes)
        # A residual that is the rounding of its terms is as small as pivoting would leave.
        new_error = jnp.where(new_error <= 4 * eps * max_norm(new_x), 0, new_error)
        is_kept = is_open & ((new_error < error) | (count == 0))
        is_open = (
            is_kept & (new_error > eps**0.6 * whole) & ((new_error < error / 2) | (count == 0))
        )
        return count + 1, *select(is_kept, (new_x, new_left, new_error), carry[1:4]), is_open

    b = jnp.broadcast_to(b, (len(b), *needed.shape))
    start = jnp.int32(0), jnp.zeros_like(b), b, jnp.zeros(needed.shape, b.dtype), needed
    _, x, _, error, _ = lax.while_loop(
        lambda c: (c[0] < _MOST_ROUNDS) & anywhere(c[4]), refine, start
    )
    return x, needed & ~(error <= eps**0.45 * whole) & (whole < jnp.inf)


def _or_else(x: Array, fails: Array, safely: Callable, *operands: Array) -> Array:
    return where_needed(
        fails, lambda: dense_solves.each_lane(safely, fails, *operands, is_rare=True), x
    )
