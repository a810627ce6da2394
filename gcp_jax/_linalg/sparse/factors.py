"""Gaussian elimination on the diagonal, in the compiled program, by a `Schedule`.

Each place of the upper triangle holds a pair: the entry of A, and that of Aᵀ. So one update serves
U and L. The entries are numbers or 2 by 2 blocks. A CPU makes one update at a time. An accelerator
makes all those of a level at once. Barriers keep XLA from computing with the schedule's large
constants ahead of time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.sparse.ordering import Schedule, in_groups
from gcp_jax._linalg.vectors import take


def _times(a: Array, b: Array) -> Array:
    return a * b if a.ndim < 3 else a[..., :1] * b[..., :1, :] + a[..., 1:] * b[..., 1:, :]


def _at(array: Array, index: Any, width: int = 1) -> Array:
    return take(array, index) if index.ndim else lax.dynamic_slice_in_dim(array, index, width)


def _inverse(invert: Callable, a: Array, at: Any, k: Any) -> Array:
    """Of A's pivot, and so of Aᵀ's. That one is rounded another way, and must not be used."""
    one = invert(_at(a, at)[:, :1], k)
    return one if a.ndim < 3 else jnp.hstack([one, one.mT])


def _subtract(array: Array, index: Array, change: Array) -> Array:
    if index.ndim:
        return array.at[index].add(-change, mode="drop", wrap_negative_indices=False)
    new = _at(array, index, len(change)) - lax.optimization_barrier(change)  # so it is in place
    return lax.dynamic_update_slice_in_dim(array, new, index, 0)


def _in_turn(update: Callable, a: Array, table: np.ndarray, start: Any, end: Any) -> Array:
    """`update(a, *row)` for these rows of a table. Single entries become plain loads."""
    rows = lax.optimization_barrier(table.astype(np.uint32))

    def one(number: Array, a: Array) -> Array:
        starts = ((number, np.uint32(column)) for column in range(table.shape[1]))
        return update(a, *(lax.dynamic_slice(rows, at, (1, 1))[0, 0] for at in starts))

    return lax.fori_loop(jnp.uint32(start), jnp.uint32(end), one, a) if len(table) else a


def _by_levels(update: Callable, a: Array, table: np.ndarray, levels: np.ndarray | None) -> Array:
    """For every row, by levels if there are any. A row's first entry is its target."""
    if levels is None or not len(table):
        return _in_turn(update, a, table, 0, len(table))
    padding = np.r_[len(a), np.zeros(table.shape[1] - 1, int)]  # whose target is out of range
    groups = np.vstack([table, padding])[in_groups(levels)].astype(np.uint32).swapaxes(1, 2)
    return lax.scan(lambda a, row: (update(a, *row), None), a, lax.optimization_barrier(groups))[0]


def eliminate(schedule: Schedule, a: Array, invert: Callable) -> Array:
    """The pivots and the unscaled U and Lᵀ. `invert(pivot, k)` is for index k, or for several."""
    order, rows, _, diagonal, updates, levels, width = schedule
    owners = rows[updates[:, 1]]

    def update(inverse: Array, a: Array, target: Array, left: Array, right: Array) -> Array:
        mirrored = _at(a, left)[:, ::-1]
        multiplier = _times(mirrored if a.ndim < 3 else mirrored.mT, inverse)
        return _subtract(a, target, _times(multiplier, _at(a, right, width)))

    def in_level(a: Array, target: Array, left: Array, right: Array, at: Array, k: Array) -> Array:
        return update(_inverse(invert, a, at, k), a, target, left, right)

    def by_pivot(a: Array, at: Array, k: Array, start: Array, end: Array) -> Array:
        return _in_turn(partial(update, _inverse(invert, a, at, k)), a, updates, start, end)

    pivots = np.c_[diagonal, order]
    if levels is not None:
        return _by_levels(in_level, a, np.c_[updates, pivots[owners]], levels[owners])
    ends = np.searchsorted(owners, range(len(order) + 1))
    return _in_turn(by_pivot, a, np.c_[pivots, ends[:-1], ends[1:]], 0, len(order))


def factorize(schedule: Schedule, a: Array, invert: Callable) -> Callable:
    """b -> A⁻¹b, from A = L D U with ones on the diagonals of L and U."""
    order, rows, columns, diagonal, _, levels, width = schedule
    a = eliminate(schedule, a, invert)
    is_above = columns > rows
    inverses = _inverse(invert, a, diagonal, order)
    scaled = _times(take(inverses, rows[::width]).repeat(width, 0), a)
    scaled = jnp.where(is_above.reshape(-1, *[1] * (a.ndim - 1)), scaled, 0)
    lower = scaled[:, 1] if a.ndim < 3 else scaled[:, 1].mT
    upper = scaled[:, 0]
    tiles = width * np.flatnonzero(is_above[width - 1 :: width])
    table = np.c_[columns[tiles], rows[tiles], tiles]
    padded = np.arange(columns.max() + 1) % len(order)  # a last tile may reach past the end
    levels = None if levels is None else levels[rows[tiles]]

    def down(x: Array, column: Array, row: Array, tile: Array) -> Array:
        return _subtract(x, column, _times(_at(lower, tile, width), _at(x, row)))

    def up(x: Array, row: Array, column: Array, tile: Array) -> Array:
        first, *others = jnp.split(_times(_at(upper, tile, width), _at(x, column, width)), width)
        return _subtract(x, row, sum(others, first))

    def solve(b: Array) -> Array:
        x = _by_levels(down, take(b, order[padded]), table, levels)
        x = _times(take(inverses[:, 0], padded), x)
        x = _by_levels(up, x, table[::-1, [1, 0, 2]], None if levels is None else levels[::-1])
        return take(x, np.argsort(order))

    return solve
