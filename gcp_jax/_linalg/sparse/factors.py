"""Gaussian elimination on the diagonal, in the compiled program, by a `Schedule`.

Each place of the upper triangle holds a pair: the entry of A, and that of Aᵀ. So one update serves
U and L. The entries are numbers or 2 by 2 blocks. A CPU makes one update at a time. An accelerator
makes all those of a level at once. Barriers keep XLA from computing with the schedule's large
constants ahead of time.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.sparse.ordering import Schedule, in_groups
from gcp_jax._linalg.vectors import take


def _times(a: Array, b: Array) -> Array:
    return a * b if a.ndim < 3 else a[..., :1] * b[..., :1, :] + a[..., 1:] * b[..., 1:, :]


def _transposed(a: Array) -> Array:
    return a if a.ndim < 3 else a.mT


def _at(array: Array, index: Array, width: int = 1) -> Array:
    return take(array, index) if index.ndim else lax.dynamic_slice_in_dim(array, index, width)


def _subtract(array: Array, index: Array, change: Array) -> Array:
    if index.ndim:
        return array.at[index].add(-change, mode="drop", wrap_negative_indices=False)
    new = _at(array, index, len(change)) - lax.optimization_barrier(change)  # so it is in place
    return lax.dynamic_update_slice_in_dim(array, new, index, 0)


def _row(table: Array, number: Array) -> list[Array]:
    """Entry by entry, which XLA turns into plain loads."""
    starts = ((number, np.uint32(column)) for column in range(table.shape[1]))
    return [lax.dynamic_slice(table, start, (1, 1))[0, 0] for start in starts]


def _for_rows(update: Callable, a: Array, table: np.ndarray, levels: np.ndarray | None) -> Array:
    """`update(a, *row)` for each row of a table, whose first column is the target."""
    if not len(table):
        return a
    if levels is None:
        rows, first = lax.optimization_barrier(table.astype(np.uint32)), jnp.uint32(0)
        return lax.fori_loop(first, jnp.uint32(len(rows)), lambda t, a: update(a, *_row(rows, t)), a)
    padding = np.r_[len(a), np.zeros(table.shape[1] - 1, int)]  # whose target is out of range
    groups = np.vstack([table, padding])[in_groups(levels)].astype(np.uint32).swapaxes(1, 2)
    return lax.scan(lambda a, row: (update(a, *row), None), a, lax.optimization_barrier(groups))[0]


def eliminate(schedule: Schedule, a: Array, invert: Callable) -> Array:
    """The pivots and the unscaled U and Lᵀ. `invert(pivot, k)` is for index k, or for several."""
    order, rows, _, diagonal, updates, levels, width = schedule
    owners = rows[updates[:, 1]]

    def update(a: Array, inverse: Array, target: Array, left: Array, right: Array) -> Array:
        multiplier = _times(_transposed(_at(a, left)[:, ::-1]), inverse)
        return _subtract(a, target, _times(multiplier, _at(a, right, width)))

    def in_level(a: Array, target: Array, left: Array, right: Array, at: Array, k: Array) -> Array:
        return update(a, invert(_at(a, at), k), target, left, right)

    def by_pivot(a: Array, at: Array, k: Array, start: Array, end: Array) -> Array:
        inverse = invert(_at(a, at), k)
        return lax.fori_loop(start, end, lambda t, a: update(a, inverse, *_row(table, t)), a)

    if levels is not None:
        return _for_rows(in_level, a, np.c_[updates, diagonal[owners], order[owners]], levels[owners])
    table, (k, starts) = lax.optimization_barrier(updates), np.unique(owners, return_index=True)
    steps = np.c_[diagonal[k], order[k], starts, np.r_[starts, len(owners)][1:]]
    return _for_rows(by_pivot, a, steps, None)


def factorize(schedule: Schedule, a: Array, invert: Callable) -> Callable:
    """b -> A⁻¹b, from A = L D U with ones on the diagonals of L and U."""
    order, rows, columns, diagonal, _, levels, width = schedule
    a, is_above = eliminate(schedule, a, invert), columns > rows
    inverses = invert(take(a, diagonal), order)
    scaled = _times(take(inverses, rows[::width]).repeat(width, 0), a)
    scaled = jnp.where(is_above.reshape(-1, *[1] * (a.ndim - 1)), scaled, 0)
    lower, upper = _transposed(scaled[:, 1]), scaled[:, 0]
    tiles = width * np.flatnonzero(is_above[width - 1 :: width])
    table, padded = np.c_[columns[tiles], rows[tiles], tiles], np.resize(range(len(order)), columns.max() + 1)
    levels = None if levels is None else levels[rows[tiles]]

    def down(x: Array, column: Array, row: Array, tile: Array) -> Array:
        return _subtract(x, column, _times(_at(lower, tile, width), _at(x, row)))

    def up(x: Array, row: Array, column: Array, tile: Array) -> Array:
        first, *others = jnp.split(_times(_at(upper, tile, width), _at(x, column, width)), width)
        return _subtract(x, row, sum(others, first))

    def solve(b: Array) -> Array:
        x = _times(take(inverses[:, 0], padded), _for_rows(down, take(b, order[padded]), table, levels))
        x = _for_rows(up, x, table[::-1, [1, 0, 2]], None if levels is None else levels[::-1])
        return take(x, np.argsort(order))

    return solve
