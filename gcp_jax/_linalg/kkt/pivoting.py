"""Goldfarb and Idnani's pivots (1983): the forces that bring every value within its bounds.

The most violated value is pushed to its bound and held there. A held one whose force falls to zero
on the way is let go. The work follows the number of values that are held.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target, rarely_if, usually_if
from gcp_jax._linalg.kkt.range_space import RangeSpace, least_pivot
from gcp_jax._linalg.kkt.tableau import Tableau
from gcp_jax._linalg.vectors import entry, indices, place_of_largest
from gcp_jax._tolerances import ROUNDING, epsilon, solve_error

_NONE = -1
_SPARE_SWEEPS = 16  # beyond one for each value that can be held at once
_MOST_SWEEPS = 256  # past it, the interior method is quicker on `benchmarks.banded`


class Constraints(NamedTuple):
    """Of the indices that can be held."""

    values: Array
    forces: Array  # at the start. Each index that has one is held first
    low: Array
    high: Array
    slack: Array  # the violation that is only rounding


class Outcome(NamedTuple):
    changes: Array  # of the forces
    sides: Array  # 1 if held at the lower bound, -1 at the upper, and 0 if free
    is_finished: Array  # False if the tableau ran out of room
    is_independent: Array  # False if fewer held values than there could be determined another


class _Basis(NamedTuple):
    tableau: Tableau
    values: Array
    changes: Array
    sides: Array
    slack: Array  # infinite once a value is found to be beyond the reach of any force
    is_independent: Array
    k: Array  # the index of the next pivot, if any
    entering: Array  # the one that is being pushed to its bound, while another is let go

    def moved(self, column: Array, length: Array, side: Array) -> "_Basis":
        """After this change of k's force, or of its value if it is held. `side` is its new one."""
        is_k = indices(column) == self.k
        is_held = self.sides != 0
        was_held = entry(is_held, self.k)
        length, side = lax.optimization_barrier((length, side))  # or each use computes them again
        own = jnp.where(is_k, length, 0)
        others = length * column
        return self._replace(
            tableau=self.tableau.swept(self.k, column, was_held, was_held | (side != 0)),
            values=self.values + jnp.where(is_held, own, others),
            changes=self.changes + jnp.where(is_held, -others, own),
            sides=jnp.where(is_k, side, self.sides),
        )


class Pivots(NamedTuple):
    space: RangeSpace
    most_held: int  # how many values can be independent
    precision: Any  # within whose rounding they count as dependent
    target: Target

    def solve(self, given: Constraints) -> Outcome:
        def pivots(scaled: Constraints) -> _Basis:
            basis = self._holding(scaled, jnp.sign(scaled.forces))
            basis = basis._replace(k=jnp.where(basis.k < 0, _most_violated(scaled, basis), basis.k))
            return lax.while_loop(_is_open, partial(self._pivot, scaled), basis)

        excess = jnp.maximum(given.low - given.values, given.values - given.high)
        return self._outcome(pivots, given, jnp.any((excess > given.slack) | (given.forces != 0)))

    def inverse(self, known: Array, b: Array) -> Array:
        """The change of x that changes F by b, but is zero where it is `known`.

        It is NaN unless the rows that this holds are independent.
        """
        space = self.space
        is_held = space.tail((known == space.is_variable) & ~space.is_eliminated)
        moves = space.moves(jnp.where(known, 0, b))
        goal = space.tail(jnp.where(known, 0, b))
        zero = jnp.zeros_like(space.tail(b))
        given = Constraints(space.tail(moves), zero, goal, goal, zero)
        hold = partial(self._holding, wanted=is_held.astype(b.dtype))
        outcome = self._outcome(hold, given, is_held.any())
        x = jnp.where(known, 0, space.change_of_x(moves, outcome.changes))
        is_right = space.is_definite & outcome.is_finished & outcome.is_independent
        return jnp.where(is_right, x, jnp.nan)

    def _outcome(self, pivots: Callable, given: Constraints, has_work: Array) -> Outcome:
        """Of these pivots, which work in units that give the Gram matrix entries of order one."""
        units = self.space.tail(self.space.units)
        zero = jnp.zeros_like(given.values)

        def run() -> Outcome:
            scaled = Constraints(*(units * a for a in given))._replace(forces=given.forces / units)
            end = pivots(scaled)
            return Outcome(units * end.changes, end.sides, end.k < 0, end.is_independent)

        branch = rarely_if if self.target is Target.CPU else usually_if
        idle = Outcome(zero, zero, ~has_work, ~has_work)
        return branch(self.space.is_definite & has_work, run, idle)

    def _holding(self, given: Constraints, wanted: Array) -> _Basis:
        """With each value held at the `wanted` side. One that the others determine is let go."""
        bounds = jnp.where(wanted > 0, given.low, given.high)
        zero = jnp.zeros_like(wanted)

        def last_before(k: Array | int) -> Array:
            return jnp.max(jnp.where((wanted != 0) & (indices(wanted) < k), indices(wanted), _NONE))

        def hold(basis: _Basis) -> _Basis:
            column = basis.tableau.column(self.space.gram, basis.k, False)
            pivot = entry(column, basis.k)
            miss = entry(bounds - basis.values, basis.k)
            is_regular = pivot > least_pivot(column, self.precision)
            length = jnp.where(is_regular, miss / pivot, -entry(given.forces, basis.k))
            basis = basis.moved(column, length, jnp.where(is_regular, entry(wanted, basis.k), 0))
            is_independent = basis.is_independent & is_regular
            return basis._replace(k=last_before(basis.k), is_independent=is_independent)

        capacity = min(min(self.most_held, len(wanted)) + _SPARE_SWEEPS, _MOST_SWEEPS)
        blank = Tableau.blank(capacity, zero)
        first = last_before(len(wanted))
        start = _Basis(
            blank, given.values, zero, zero, given.slack, jnp.array(True), first, jnp.int32(_NONE)
        )
        return lax.while_loop(_is_open, hold, start)

    def _pivot(self, given: Constraints, basis: _Basis) -> _Basis:
        """Lets index k go if it is held. Otherwise pushes it towards its bound."""
        k = basis.k
        sides = basis.sides
        forces = given.forces + basis.changes
        leaves = entry(sides, k) != 0
        value = entry(basis.values, k)
        miss = jnp.clip(value, entry(given.low, k), entry(given.high, k)) - value
        column = basis.tableau.column(self.space.gram, k, leaves)
        pivot = entry(column, k)
        side = jnp.sign(miss)
        is_regular = pivot > least_pivot(column, self.precision)

        # The ratio test. The rounding in a dependent row's column blocks nothing.
        rounding = max(ROUNDING * epsilon(self.precision), solve_error(column))
        falls = jnp.where(given.low < given.high, side * sides * column, 0)
        rates = jnp.where(falls > jnp.where(is_regular, 0, rounding), falls / jnp.abs(forces), 0)
        blocker = place_of_largest(rates)
        room = jnp.where(blocker < 0, jnp.inf, 1 / entry(rates, jnp.maximum(blocker, 0)))
        is_blocked = ~leaves & (room < jnp.where(is_regular, jnp.abs(miss) / pivot, jnp.inf))
        enters = ~leaves & ~is_blocked & is_regular
        is_stuck = ~leaves & ~is_blocked & ~is_regular
        is_dependent = is_stuck | is_blocked & ~is_regular & (jnp.abs(sides).sum() < self.most_held)

        length = jnp.where(enters, miss / pivot, jnp.where(is_blocked, side * room, 0))
        length = jnp.where(leaves, entry(forces, k) / pivot, length)
        moved = basis.moved(column, length, jnp.where(enters, side, 0))
        is_k = indices(sides) == k
        moved = moved._replace(
            changes=jnp.where(is_k & leaves, -given.forces, moved.changes),
            slack=jnp.where(is_k & is_stuck, jnp.inf, basis.slack),
            is_independent=basis.is_independent & ~is_dependent,
            entering=jnp.where(is_blocked, k, _NONE),
        )
        following = jnp.where(basis.entering < 0, _most_violated(given, moved), basis.entering)
        return moved._replace(k=jnp.where(is_blocked, blocker, following))


def _is_open(basis: _Basis) -> Array:
    return (basis.k >= 0) & (basis.tableau.length < len(basis.tableau.weights))


def _most_violated(given: Constraints, basis: _Basis) -> Array:
    """A held index whose force has the wrong sign, or else the free one farthest out of bounds."""
    excess = jnp.maximum(given.low - basis.values, basis.values - given.high)
    pulls = (basis.sides * (given.forces + basis.changes) < 0) & (given.low < given.high)
    is_violated = (basis.sides == 0) & (excess > basis.slack)
    return place_of_largest(jnp.where(pulls, jnp.inf, jnp.where(is_violated, excess, 0)))
