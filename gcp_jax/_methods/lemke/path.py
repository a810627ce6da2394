"""Lemke's method for w = Mx + q over a box, from a chosen complementary basis.

A term t d makes the start feasible, and pivots drive t to zero. Only the basic w are covered by d,
so the equations and the rows of the chosen x hold all along the path. In a bimatrix game that keeps
the strategies bounded and away from zero, so the path must end at an equilibrium.

Labels are i for x_i, n + i for w_i, 2n for t and 2n + 1 for the constant 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.vectors import (
    epsilon,
    indices,
    irregular,
    is_largest,
    max_norm,
    positive_or_one,
    select,
    take,
)
from gcp_jax._methods.lemke.tableau import Tableau, pick

_LEAST_DIAGONAL = 0.01  # of a pivot on the diagonal, against the best two-by-two one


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

    def advance(carry: tuple[Array, _Path]) -> tuple[Array, _Path]:
        count, path = carry
        return count + 1, _pivot(path, lower, upper)

    path = lax.while_loop(
        lambda carry: (carry[0] < limit) & carry[1].running, advance, (jnp.int32(0), path)
    )[1]
    direction = jnp.where(path.tableau.columns == path.driver, path.sense, 0)
    return _x_of(path.tableau, path.values), _x_of(path.tableau, direction)


def _x_of(tableau: Tableau, values: Array) -> Array:
    labels = jnp.concatenate([tableau.rows, tableau.columns])
    values = jnp.concatenate([tableau.table @ values, values])
    return pick(labels[:, None] == indices(tableau.rows), values[:, None])


def _make_basic(M: Array, q: Array, wanted: Array, may_move: Array) -> Tableau:
    """Principal pivots on the `wanted` x: each alone or, on a weak diagonal, with a partner."""
    size, index = len(q), indices(q)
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
    size, ones = len(lower), jnp.ones_like(lower)
    side = jnp.where(lower > -jnp.inf, ones, -ones)
    rest = jnp.where(side > 0, lower, jnp.where(upper < jnp.inf, upper, 0))
    values = jnp.where(tableau.columns[:size] < size, rest, 0)
    values = jnp.concatenate([values, ones[:1], ones[:1]])

    basic = tableau.table @ values
    low, high = _ranges(tableau.rows, side, lower, upper)
    depth = irregular(ones) * jnp.minimum(4 * positive_or_one(max_norm(basic)), (high - low) / 2)
    target = jnp.where(low > -jnp.inf, low + depth, jnp.where(high < jnp.inf, high - depth, basic))
    is_inside = (tableau.rows < size) & (
        jnp.minimum(basic - low, high - basic) > epsilon(ones) ** 0.5 * depth
    )
    cover = jnp.where(is_inside, 0, target - basic)
    table = jnp.where(tableau.columns == 2 * size, cover[:, None], tableau.table)
    t = jnp.int32(2 * size)
    return _Path(tableau._replace(table=table), values, side, t, -ones[0], runs)


def _pivot(path: _Path, lower: Array, upper: Array) -> _Path:
    """Moves the driver until a variable meets a bound. That one's complement drives next."""
    tableau, size = path.tableau, len(lower)
    in_column = tableau.columns == path.driver
    # The driver comes last in these, since it may meet a bound of its own.
    labels = jnp.concatenate([tableau.rows, path.driver[None]])
    rates = path.sense * tableau.column(in_column)
    rates = jnp.where(jnp.abs(rates) > epsilon(rates) ** 0.7 * max_norm(rates), rates, 0)
    rates = jnp.concatenate([rates, path.sense[None]])
    basic = tableau.table @ path.values
    values = jnp.concatenate([basic, pick(in_column, path.values)[None]])

    low, high = _ranges(labels, path.side, lower, upper)
    wall = jnp.where(rates > 0, high, low)
    room = jnp.where(rates == 0, jnp.inf, jnp.maximum((wall - values) / rates, 0))
    head_start = jnp.where(labels == 2 * size, epsilon(room) ** 0.6, 0).astype(room.dtype)
    blocks = is_largest(-room * (1 - head_start))  # t wins a tie

    label, is_falling = pick(blocks, labels), pick(blocks, rates) < 0
    is_x, is_pair = label < size, indices(lower) == label % size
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
