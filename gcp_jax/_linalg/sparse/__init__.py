"""A `Matrix` of a fixed pattern, whose solves stay in the compiled program.

Elimination does not pivot. A pivot near zero is nudged, and each answer is refined and checked, as
in SuperLU_DIST (Li and Demmel 2003). Where that fails, a slower and safer solve takes over.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.control import Target, rarely_if
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.host import OnHost
from gcp_jax._linalg.matrix import Linear, Stored, equilibrate, refined
from gcp_jax._linalg.sparse import factors
from gcp_jax._linalg.sparse.ordering import Schedule
from gcp_jax._linalg.sparse.structure import Structure, taken
from gcp_jax._linalg.vectors import all_finite, positive_or_one, take
from gcp_jax._tolerances import half_precision, noise

LARGEST_DENSE = 8000
_LARGEST_PIVOTED = 1000  # up to this size, a CPU gives the solves that fail to a dense LU
_WIDEST_UNROLLED = 8  # of the table of entries; tuned on `benchmarks.banded`

Checked = Callable[[Array], tuple[Array, Array]]  # b -> x, and whether it fails


@dataclasses.dataclass(frozen=True)
class Sparse(Stored):
    """Its entries are the structure's table."""

    structure: Structure

    def _sums(self, term: Callable[[Array, Array], Array]) -> Array:
        """Of `term(entry, column)` over each row."""
        structure = self.structure
        is_cpu = self.target is not Target.ACCELERATOR

        def added(term: Callable[..., Array], *tables: Any) -> Array:
            if not is_cpu or len(self.entries) <= _WIDEST_UNROLLED and not structure.merges:
                terms = term(*tables)
                return sum(terms[1:], terms[0]) if len(terms) <= _WIDEST_UNROLLED else terms.sum(0)
            # XLA keeps a loop's operands and results. It would compute them anew for each use.
            zero = jnp.zeros(tables[0].shape[1], self.entries.dtype)
            return lax.scan(lambda total, row: (total + term(*row), None), zero, tables)[0]

        sums = added(term, self.entries, structure.columns)
        for table in structure.merges:
            sums = added(partial(take, jnp.append(sums, 0)), table)
        return sums

    def row_sums(self) -> Array:
        return self._sums(lambda entries, _: entries)

    def __matmul__(self, vector: Array) -> Array:
        vector = lax.optimization_barrier(vector)
        return self._sums(lambda entries, columns: entries * take(vector, columns))

    @property
    def T(self) -> Self:
        return self.with_entries(taken(self.entries.ravel(), self.structure.mirror))

    def plus_diagonal(self, diagonal: Array) -> Self:
        width, pieces = self.entries.shape
        widths = (0, width - 1), (0, pieces - len(diagonal))
        return self.with_entries(self.entries + jnp.pad(diagonal[None], widths))

    def scale_rows(self, factors: Array) -> Self:
        return self.with_entries(self.entries * self.structure.by_piece(factors))

    def scale_columns(self, factors: Array) -> Self:
        return self.with_entries(self.entries * taken(factors, self.structure.columns))

    def diagonal(self) -> Array:
        return self.entries[0, : self.structure.size]

    def skew(self) -> "Skew":
        return Skew(self, jnp.zeros(2 * self.structure.size, self.entries.dtype))

    def on_host(self) -> OnHost:
        rows, columns = map(jnp.int32, map(np.ravel, (self.structure.rows, self.structure.columns)))
        return OnHost(self.entries.ravel(), self.target, rows, columns, self.structure.size)

    def to_dense(self) -> Array:
        return self.on_host().to_dense()

    def with_twins(self, first: int) -> "Sparse":
        """With the rows and columns from `first` on repeated. Their own block must be zero."""
        old = self.structure
        slots = np.flatnonzero(self.structure.is_stored)
        places = (old.rows.ravel()[slots], old.columns.ravel()[slots])
        twins = old.size - first
        is_border = (places[0] < first) != (places[1] < first)
        rows, columns = (np.r_[a, (a + twins * (a >= first))[is_border]] for a in places)
        new = Structure.of(rows, columns, old.size + twins, first)
        entries = new.picked(self.entries.ravel(), np.r_[slots, slots[is_border]])
        return Sparse(entries, self.target, new)

    @property
    def schedule(self) -> Schedule:
        return self.structure.schedule(self.target is Target.ACCELERATOR)

    def in_order(self, schedule: Schedule) -> Array:
        """The pairs that `factors` takes."""
        order = np.r_[schedule.order, [-1] * schedule.width]  # a last tile may reach past the end
        pairs = order[np.c_[schedule.rows, schedule.columns]]
        slots = self.structure.slots_of(pairs, pairs[:, ::-1])
        return taken(self.entries.ravel(), slots)

    def _without_pivoting(self) -> Checked:
        sizes = positive_or_one(self.row_sizes())
        schedule = self.schedule

        def invert(pivot: Array, k: Array) -> Array:
            size = take(sizes, k)[..., None]
            nudged = jnp.where(pivot < 0, -size, size) * half_precision(sizes)
            return 1 / jnp.where(jnp.abs(pivot) > noise(sizes) * size, pivot, nudged)

        inverse = factors.factorize(schedule, self.in_order(schedule), invert)
        return partial(refined, self, inverse, sizes)

    def with_pivots(self) -> Stored | None:
        """As a matrix that pivots: dense if it is small, and on the host if it is huge."""
        size = self.structure.size
        is_cpu = self.target is not Target.ACCELERATOR
        if size <= (_LARGEST_PIVOTED if is_cpu else LARGEST_DENSE):
            return Dense(self.to_dense(), self.target)
        return self.on_host() if size > LARGEST_DENSE else None

    def _safely(self, b: Array, is_exact: bool) -> Array:
        if matrix := self.with_pivots():
            return matrix.solve(b)
        rows, columns = equilibrate(self, b)
        x, fails = self.scale_rows(rows).scale_columns(columns).iterated_least_squares(rows * b)
        return jnp.where(fails & is_exact, jnp.nan, columns * x)

    def factorize(self, is_exact: bool = True) -> Linear:
        """If it `is_exact`, an answer that misses b is NaN."""
        solve = self._without_pivoting()

        def inverse(b: Array) -> Array:
            x, fails = solve(b)
            return rarely_if(fails, lambda: self._safely(b, is_exact), x)

        return inverse

    def factorize_symmetric(self, weights: Array) -> Linear:
        """For a QP's steps. Where the matrix is all but singular, a damped step still serves."""
        return self.factorize(is_exact=False)

    def solve(self, b: Array, held: Array | None = None, *, pivot: bool = True) -> Array:
        if pivot or not self.structure.primal:
            return self.factorize()(b)
        x, fails = self._without_pivoting()(b)  # which on a KKT matrix shows it singular
        return jnp.where(fails, jnp.nan, x)

    def damped(self, damping: Any, like: Array) -> Linear:
        solve = self.skew().plus_diagonal(damping).without_pivoting()
        return lambda b: solve(jnp.concatenate([b, 0 * b]))[0][len(b) :]

    def is_definite_with(self, penalized: Array, own: slice) -> Array:
        """Whether the other rows, plus RᵀR for the `penalized` rows R, are positive definite.

        Then [[H, Rᵀ], [R, -I]] has one negative pivot for each row of R, and no more.
        """
        schedule = self.structure.schedule_from_multipliers(self.target is Target.ACCELERATOR)
        if schedule is None:
            is_small = self.structure.size <= LARGEST_DENSE
            matrix = Dense(self.to_dense(), self.target) if is_small else self.on_host()
            return matrix.is_definite_with(penalized, own)
        ones = penalized.astype(self.entries.dtype)
        half = self.scale_rows((1 + ones) / 2)
        a = (half + half.T).plus_diagonal(-ones).in_order(schedule)
        pivots = take(factors.eliminate(schedule, a, lambda a, _: 1 / a), schedule.diagonal)[:, 0]
        return all_finite(1 / pivots + pivots) & (jnp.sum(pivots < 0) == penalized.sum())


class Skew(NamedTuple):
    """[[0, A], [-Aᵀ, 0]] + diag(shift). With a positive shift, any order has its pivots.

    Index i is eliminated with n + i, as a 2 by 2 block, so that A's own schedule serves.
    """

    A: Sparse
    shift: Array

    def _halves(self, of_a: Callable, vector: Array, sign: int) -> Array:
        first, second = jnp.split(vector, 2)
        return jnp.concatenate([of_a(self.A, second), sign * of_a(self.A.T, first)])

    def __matmul__(self, vector: Array) -> Array:
        return self._halves(Sparse.__matmul__, vector, -1) + self.shift * vector

    def term_sizes(self, vector: Array) -> Array:
        return self._halves(Sparse.term_sizes, vector, 1) + jnp.abs(self.shift * vector)

    def plus_diagonal(self, diagonal: Array) -> "Skew":
        return Skew(self.A, self.shift + diagonal)

    def without_pivoting(self) -> Checked:
        schedule = self.A.schedule
        is_pivot = schedule.rows == schedule.columns
        above, below = self.A.in_order(schedule).T
        places = np.where(is_pivot, schedule.order[schedule.rows], len(schedule.order))
        first, second = (taken(half, places) for half in jnp.split(self.shift, 2))

        def invert(pivot: Array, _: Array) -> Array:
            a, b, c, d = (e for row in jnp.split(pivot, 2, -2) for e in jnp.split(row, 2, -1))
            return jnp.block([[d, -b], [-c, a]]) / (a * d - b * c)

        blocks = jnp.stack([first, above, -below, second, first, -above, below, second], 1)
        solve = factors.factorize(schedule, blocks.reshape(-1, 2, 2, 2), invert)
        sizes = positive_or_one(self.term_sizes(jnp.ones_like(self.shift)))

        def inverse(b: Array) -> Array:
            return solve(b.reshape(2, -1).T[..., None])[..., 0].T.ravel()

        return partial(refined, self, inverse, sizes)
