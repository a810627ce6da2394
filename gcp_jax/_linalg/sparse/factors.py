"""Gaussian elimination on the diagonal, in the compiled program, by a `Schedule`.

The entries are numbers or blocks, which `times` multiplies and `invert` inverts. A CPU makes one
update at a time. An accelerator makes all those of a level at once. Barriers keep
XLA from computing with the schedule's large constants ahead of time.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.sparse.ordering import Schedule, in_groups
from gcp_jax._linalg.vectors import entry, put, take

Times = Callable[[Array, Array], Array]


def _at(array: Array, index: Array) -> Array:
    return take(array, index) if index.ndim else entry(array, index)


def _subtract(array: Array, index: Array, change: Array) -> Array:
    if index.ndim:
        return array.at[index].add(-change, mode="drop", wrap_negative_indices=False)
    return put(array, lax.optimization_barrier(entry(array, index) - change), index)


def _by_levels(update: Callable, array: Array, table: np.ndarray, levels: np.ndarray) -> Array:
    """The first column of the table is the target, which padding puts out of range."""
    padding = np.r_[len(array), np.zeros(table.shape[1] - 1, int)]
    groups = np.vstack([table, padding])[in_groups(levels)].astype(np.uint32).swapaxes(1, 2)
    groups = lax.optimization_barrier(groups)
    return lax.scan(lambda a, group: (update(a, *group), None), array, groups)[0]


def eliminate(schedule: Schedule, a: Array, times: Times, invert: Callable) -> Array:
    """The pivots and the unscaled L and U. `invert(pivot, k)` is for pivot k, or for several."""
    if not len(schedule.updates):
        return a

    def update(a: Array, inverse: Array, target: Array, left: Array, right: Array) -> Array:
        return _subtract(a, target, times(times(_at(a, left), inverse), _at(a, right)))

    if schedule.is_parallel:
        own = schedule.columns[schedule.updates[:, 1]]

        def together(a: Array, target: Array, left: Array, right: Array, k: Array) -> Array:
            return update(a, invert(_at(a, k), k), target, left, right)

        return _by_levels(together, a, np.c_[schedule.updates, own], schedule.levels[own])

    steps = np.c_[schedule.pivots, np.r_[0, schedule.ends[:-1]], schedule.ends].astype(np.uint32)
    steps, updates = lax.optimization_barrier((steps, schedule.updates))

    def pivot(number: Array, a: Array) -> Array:
        k, start, end = _row(steps, number)
        inverse = invert(entry(a, k), k)
        return lax.fori_loop(start, end, lambda t, a: update(a, inverse, *_row(updates, t)), a)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(steps)), pivot, a)


def _row(table: Array, number: Array) -> list[Array]:
    """Entry by entry, which XLA turns into plain loads."""
    starts = ((number, np.uint32(column)) for column in range(table.shape[1]))
    return [lax.dynamic_slice(table, start, (1, 1))[0, 0] for start in starts]


def factorize(schedule: Schedule, a: Array, times: Times, invert: Callable) -> Callable:
    """b -> A⁻¹b, from A = L U D with ones on the diagonals of L and U."""
    size, a = len(schedule.pivots), eliminate(schedule, a, times, invert)
    inverses = invert(a[:size], jnp.arange(size, dtype=jnp.uint32))
    rows, columns = schedule.rows[size:], schedule.columns[size:]
    factors, count = times(a[size:], take(inverses, columns.astype(np.int32))), len(rows)

    def update(x: Array, number: Array, row: Array, column: Array) -> Array:
        return _subtract(x, row, times(_at(factors, number), _at(x, column)))

    def solve(x: Array) -> Array:
        if count and schedule.is_parallel:
            # The second half is the way back, on which each row waits for the higher levels.
            half, levels = count // 2, schedule.levels.astype(int)
            levels = np.r_[levels[columns[:half]], -1 - levels[rows[half:]]]
            table = np.c_[rows, columns, np.arange(count)]
            x = _by_levels(lambda x, i, j, t: update(x, t, i, j), x, table, levels)
        elif count:
            table = lax.optimization_barrier(np.c_[rows, columns])
            first, end = jnp.uint32(0), jnp.uint32(count)
            x = lax.fori_loop(first, end, lambda t, x: update(x, t, *_row(table, t)), x)
        return times(inverses, x)

    return solve
