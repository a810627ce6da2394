"""Goldfarb and Idnani's pivots (1983): the forces that bring every value within its bounds.

The most violated value is pushed to its bound and held there. A held one whose force falls to zero
on the way is let go. The work follows the number of values that are held.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target, rarely_if, usually_if
from gcp_jax._linalg.kkt.range_space import RangeSpace, least_pivot
from gcp_jax._linalg.kkt.tableau import Tableau
from gcp_jax._linalg.matrix import Linear
from gcp_jax._linalg.vectors import entry, indices
from gcp_jax._tolerances import ROUNDING, epsilon, solve_error

_NONE = -1
_SPARE_SWEEPS = 16  # beyond one for each value that can be held at once
_MOST_SWEEPS = 256  # past it, the interior method is quicker on `benchmarks.banded`


class Constraints(NamedTuple):
    """Of the indices that can be held."""

    values: Array
    forces: Array  # zero unless it is wanted
    low: Array
    high: Array
    wanted: Array  # 1 or -1 where a value should be held at `low` or `high` from the outset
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
    wanted: Array
    is_stuck: Array  # violated, and no force can move it
    is_independent: Array
    entering: Array  # the index that is being pushed to its bound
    blocker: Array  # the one whose force has fallen to zero on the way
    is_open: Array


def solve(
    space: RangeSpace, given: Constraints, most_held: int, precision: Any, target: Target
) -> Outcome:
    """No more than `most_held` values are independent, within the rounding of `precision`."""
    units, zero = space.tail(space.units), jnp.zeros_like(given.values)
    capacity = min(min(most_held, len(units)) + _SPARE_SWEEPS, _MOST_SWEEPS)
    values, low, high, slack = (
        units * a for a in (given.values, given.low, given.high, given.slack)
    )
    scaled = Constraints(values, given.forces / units, low, high, given.wanted, slack)

    def pivots() -> Outcome:
        blank, none = Tableau.blank(capacity, zero), jnp.int32(_NONE)
        yes = jnp.array(True)
        start = _Basis(blank, values, zero, zero, given.wanted, zero > 0, yes, none, none, yes)
        advance = partial(_advance, space.gram, scaled, most_held, precision)
        end = lax.while_loop(lambda b: b.is_open & (b.tableau.length < capacity), advance, start)
        return Outcome(end.changes, end.sides, ~end.is_open, end.is_independent)

    has_work = jnp.any((values < low - slack) | (values > high + slack) | (given.wanted != 0))
    branch = rarely_if if target is Target.CPU else usually_if
    done = branch(space.is_definite & has_work, pivots, Outcome(zero, zero, ~has_work, ~has_work))
    return done._replace(changes=units * done.changes)


def inverse(
    space: RangeSpace, known: Array, most_held: int, precision: Any, target: Target
) -> Linear:
    """b -> the change of x that changes F by b, but is zero where it is `known`.

    It is NaN unless the rows that this holds are independent.
    """
    is_held = space.tail((known == space.is_variable) & ~space.is_eliminated)

    def apply(b: Array) -> Array:
        moves = space.response @ jnp.where(~known & (space.is_variable | space.is_eliminated), b, 0)
        goal, zero = space.tail(jnp.where(known, 0, b)), jnp.zeros_like(space.tail(b))
        low, high = jnp.where(is_held, goal, -jnp.inf), jnp.where(is_held, goal, jnp.inf)
        given = Constraints(space.tail(moves), zero, low, high, is_held.astype(b.dtype), zero)
        outcome = solve(space, given, most_held, precision, target)
        x = jnp.where(known, 0, space.change_of_x(moves, outcome.changes))
        return jnp.where(
            space.is_definite & outcome.is_finished & outcome.is_independent, x, jnp.nan
        )

    return apply


def _advance(
    gram: Array, given: Constraints, most_held: int, precision: Any, basis: _Basis
) -> _Basis:
    """Holds a wanted index, or else lets a held one go, or else pushes a violated one."""
    index, is_held, forces = indices(basis.values), basis.sides != 0, given.forces + basis.changes
    bounds = jnp.clip(basis.values, given.low, given.high)
    bounds = jnp.where(basis.wanted > 0, given.low, jnp.where(basis.wanted < 0, given.high, bounds))
    excess, is_signed = bounds - basis.values, given.low < given.high
    must_leave = is_signed & (basis.sides * forces < 0) | (index == basis.blocker)
    is_violated = ~is_held & ~basis.is_stuck & (jnp.abs(excess) > given.slack)
    priority = jnp.where(is_violated, jnp.abs(excess), -1)
    largest = jnp.finfo(excess.dtype).max
    priority = jnp.where(index == basis.entering, largest / 4, priority)
    priority = jnp.where(basis.wanted != 0, largest, jnp.where(must_leave, largest / 2, priority))
    k = lax.argmax(priority, 0, jnp.int32)
    is_open, leaves, wanted = entry(priority, k) > 0, entry(is_held, k), entry(basis.wanted, k)

    column = basis.tableau.column(gram, k, leaves)
    pivot, force, miss = entry(column, k), entry(forces, k), entry(excess, k)
    is_regular = pivot > least_pivot(column, precision)
    side = jnp.where(wanted != 0, wanted, jnp.sign(miss))

    # The ratio test. A dependent row's column holds the rounding of its data, which blocks nothing.
    least_fall = jnp.where(is_regular, 0, max(ROUNDING * epsilon(precision), solve_error(column)))
    falls = jnp.where(is_signed, side * basis.sides * column, 0)
    rooms = jnp.where(falls > least_fall, basis.sides * forces / falls, jnp.inf)
    blocker = lax.argmin(rooms, 0, jnp.int32)
    room, whole = entry(rooms, blocker), jnp.where(is_regular, jnp.abs(miss) / pivot, jnp.inf)
    is_blocked = is_open & ~leaves & (wanted == 0) & (room < whole)
    enters = is_open & ~leaves & ~is_blocked & is_regular
    is_stuck = is_open & ~leaves & ~is_blocked & ~is_regular
    is_dependent = is_stuck | is_blocked & ~is_regular & (is_held.sum() < most_held)

    # This is a change of k's force, or of its value if it is held.
    length = jnp.where(enters, miss / pivot, jnp.where(is_blocked, side * room, 0))
    length = jnp.where(is_open & leaves, force / pivot, length)
    length = jnp.where(is_stuck & (wanted != 0), -force, length)
    own, others, is_k = jnp.where(index == k, length, 0), length * column, is_open & (index == k)
    changes = basis.changes + jnp.where(is_held, -others, own)
    changes = jnp.where(is_k & leaves, -given.forces, changes)
    return _Basis(
        tableau=basis.tableau.swept(k, column, leaves, enters | is_open & leaves),
        values=basis.values + jnp.where(is_held, own, others),
        changes=changes,
        sides=jnp.where(is_k, jnp.where(enters, side, 0), basis.sides),
        wanted=jnp.where(is_k, 0, basis.wanted),
        is_stuck=basis.is_stuck | is_k & is_stuck & (wanted == 0),
        is_independent=basis.is_independent & ~is_dependent,
        entering=jnp.where(is_blocked, k, jnp.where(leaves, basis.entering, _NONE)),
        blocker=jnp.where(is_blocked, blocker, _NONE),
        is_open=is_open,
    )
