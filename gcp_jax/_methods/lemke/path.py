"""Lemke's method for w = Mx + q over a box, from a chosen complementary basis.

A term t d makes the start feasible, and pivots drive t to zero. Only the basic w are covered by d,
so the equations and the rows of the chosen x hold all along the path. In a bimatrix game that keeps
the strategies bounded and away from zero, so the path must end at an equilibrium.

Labels are i for x_i, n + i for w_i, 2n for t and 2n + 1 for the constant 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import select
from gcp_jax._linalg.vectors import indices, irregular, is_largest, max_norm, positive_or_one, take
from gcp_jax._tolerances import epsilon, half_precision, noise, solve_error

_LEAST_DIAGONAL = 0.01  # of a pivot on the diagonal, against the best two-by-two one


def pick(mask: Array, values: Array, axis: int = 0) -> Array:
    """The entry, row or column where `mask` holds."""
    return jnp.sum(jnp.where(mask, values, 0), axis, values.dtype)


class Tableau(NamedTuple):
    """basic = table @ nonbasic, with a label for the variable in each place."""

    table: Array
    rows: Array  # the labels of the basic variables
    columns: Array  # of the nonbasic ones

    def row(self, mask: Array) -> Array:
        return pick(mask[:, None], self.table)

    def column(self, mask: Array) -> Array:
        return pick(mask, self.table, axis=1)

    def exchange(self, in_row: Array, in_column: Array) -> "Tableau":
        """The variables of one row and one column change places."""
        row = self.row(in_row)
        column = self.column(in_column)
        new_row = jnp.where(in_column, 1, -row) / pick(in_column, row)
        others = jnp.where(in_column, 0, self.table) + column[:, None] * new_row
        return Tableau(
            jnp.where(in_row[:, None], new_row, others),
            jnp.where(in_row, pick(in_column, self.columns), self.rows),
            jnp.where(in_column, pick(in_row, self.rows), self.columns),
        )


class _Path(NamedTuple):
    tableau: Tableau
    values: Array  # of the nonbasic variables
    side: Array  # 1 where a nonbasic x is on its lower bound, -1 on its upper
    driver: Array  # the label of the nonbasic variable that moves
    sense: Array  # the sign of its move
    running: Array


def solve(
    M: Array, q: Array, lower: Array, upper: Array, chosen: Array, runs: Array, limit: int
) -> tuple[Array, Array]:
    """x at the path's end, and its last direction. The `chosen` and the free x start as basic."""
    is_free = (lower == -jnp.inf) & (upper == jnp.inf)
    tableau = _make_basic(M, q, (is_free | chosen) & runs, lower < upper)
    path = _covered(tableau, lower, upper, runs)
    advance = lambda carry: (carry[0] + 1, _pivot(carry[1], lower, upper))  # noqa: E731
    path = lax.while_loop(lambda c: (c[0] < limit) & c[1].running, advance, (0, path))[1]
    direction = jnp.where(path.tableau.columns == path.driver, path.sense, 0)
    return _x_of(path.tableau, path.values), _x_of(path.tableau, direction)


def _x_of(tableau: Tableau, values: Array) -> Array:
    labels = jnp.concatenate([tableau.rows, tableau.columns])
    values = jnp.concatenate([tableau.table @ values, values])
    return pick(labels[:, None] == indices(tableau.rows), values[:, None])


def _make_basic(M: Array, q: Array, wanted: Array, may_move: Array) -> Tableau:
    """Principal pivots on the `wanted` x: each alone or, on a weak diagonal, with a partner."""
    size = len(q)
    index = indices(q)
    table = jnp.concatenate([M, jnp.zeros_like(q)[:, None], q[:, None]], axis=1)
    columns = jnp.concatenate([index, index[:1] + 2 * size, index[:1] + 2 * size + 1])

    def as_column(mask: Array) -> Array:
        return jnp.concatenate([mask, jnp.zeros_like(columns[size:], bool)])

    def enter(carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, wanted = carry
        own = wanted & is_largest(wanted)
        products = tableau.row(own)[:size] * tableau.column(as_column(own))
        scores = jnp.where(may_move & (tableau.rows >= size), jnp.abs(products), 0)
        best = jnp.max(scores)
        is_alone = pick(own, scores) >= _LEAST_DIAGONAL**2 * best
        partner = jnp.where(is_alone, own, is_largest(scores))
        once = tableau.exchange(partner, as_column(own))
        entered = select(is_alone, once, once.exchange(own, as_column(partner)))
        is_possible = best > (256 * epsilon(q)) ** 2  # a redundant equation stays out
        return select(is_possible, entered, tableau), wanted & ~own & ~(partner & is_possible)

    start = Tableau(table, index + size, columns), wanted & may_move
    return lax.while_loop(lambda carry: carry[1].any(), enter, start)[0]


def _ranges(labels: Array, side: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds of the labelled variables. A w is free if its x cannot move, or never stops."""
    is_signed = (lower < upper) & ((lower > -jnp.inf) | (upper < jnp.inf))
    zero = jnp.zeros_like(lower)
    lows = [lower, jnp.where(is_signed & (side > 0), zero, -jnp.inf), zero[:1]]
    highs = [upper, jnp.where(is_signed & (side < 0), zero, jnp.inf), zero[:1] + jnp.inf]
    return take(jnp.concatenate(lows), labels), take(jnp.concatenate(highs), labels)


def _covered(tableau: Tableau, lower: Array, upper: Array, runs: Array) -> _Path:
    """The start, at t = 1. An irregular d leaves no ties in the ratio test."""
    size = len(lower)
    ones = jnp.ones_like(lower)
    side = jnp.where(lower > -jnp.inf, ones, -ones)
    rest = jnp.where(side > 0, lower, jnp.where(upper < jnp.inf, upper, 0))
    values = jnp.where(tableau.columns[:size] < size, rest, 0)
    values = jnp.concatenate([values, ones[:1], ones[:1]])

    basic = tableau.table @ values
    low, high = _ranges(tableau.rows, side, lower, upper)
    depth = irregular(ones) * jnp.minimum(4 * positive_or_one(max_norm(basic)), (high - low) / 2)
    target = jnp.where(low > -jnp.inf, low + depth, jnp.where(high < jnp.inf, high - depth, basic))
    gap = jnp.minimum(basic - low, high - basic)
    is_inside = (tableau.rows < size) & (gap > half_precision(ones) * depth)
    cover = jnp.where(is_inside, 0, target - basic)
    table = jnp.where(tableau.columns == 2 * size, cover[:, None], tableau.table)
    t = jnp.int32(2 * size)
    return _Path(tableau._replace(table=table), values, side, t, -ones[0], runs)


def _pivot(path: _Path, lower: Array, upper: Array) -> _Path:
    """Moves the driver until a variable meets a bound. That one's complement drives next."""
    tableau = path.tableau
    size = len(lower)
    in_column = tableau.columns == path.driver
    # The driver comes last in these, since it may meet a bound of its own.
    labels = jnp.concatenate([tableau.rows, path.driver[None]])
    rates = path.sense * tableau.column(in_column)
    rates = jnp.where(jnp.abs(rates) > noise(rates) * max_norm(rates), rates, 0)
    rates = jnp.concatenate([rates, path.sense[None]])
    basic = tableau.table @ path.values
    values = jnp.concatenate([basic, pick(in_column, path.values)[None]])

    low, high = _ranges(labels, path.side, lower, upper)
    wall = jnp.where(rates > 0, high, low)
    room = jnp.where(rates == 0, jnp.inf, jnp.maximum((wall - values) / rates, 0))
    head_start = jnp.where(labels == 2 * size, solve_error(room), 0).astype(room.dtype)
    blocks = is_largest(-room * (1 - head_start))  # t wins a tie

    label = pick(blocks, labels)
    is_falling = pick(blocks, rates) < 0
    is_x = label < size
    is_pair = indices(lower) == label % size
    side = jnp.where(is_x & is_pair, jnp.where(is_falling, 1, -1).astype(lower.dtype), path.side)
    moved = _Path(
        select(blocks[-1], tableau, tableau.exchange(blocks[:-1], in_column)),
        jnp.where(in_column, pick(blocks, wall), path.values),
        side,
        jnp.where(is_x, label + size, label - size),
        pick(is_pair, side),
        label != 2 * size,
    )
    is_ray = ~(jnp.min(room) < jnp.inf)
    return select(is_ray, path._replace(running=~is_ray), moved)
