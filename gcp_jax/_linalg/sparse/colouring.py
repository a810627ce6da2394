"""Colours the columns of a sparse matrix, so that a few products give all its entries."""

from typing import Any, NamedTuple

import numpy as np

from gcp_jax._pattern import Pattern

MOST_STORED = 10**8
_LONG = 32  # entries in a row; shorter ones are not worth compiling a reverse pass


class Colouring(NamedTuple):
    """Columns of one colour share no row, so one product J @ seed yields them all.

    `rows` and `columns` place the entries of those products, laid end to end. A row without a
    column of some colour has a zero there, which is put on the diagonal. Long rows would need as
    many colours as they have entries, so they come last, whole, each from one product with Jᵀ.
    """

    rows: Any
    columns: Any
    seeds: Any  # (colours, n), True where a column has that colour
    long_rows: Any  # (count, n), True at each one's number; None if there are none

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these positions lie among those of the products."""
        count, size = self.seeds.shape
        long = self.long_rows
        places = self.seeds.argmax(0)[columns] * size + rows
        if long is None:
            return places
        return np.where(long.any(0)[rows], (count + long.argmax(0)[rows]) * size + columns, places)


def _greedy(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Gives each column in turn the first colour that none of its rows has seen."""
    by_column = rows[np.argsort(columns, kind="stable")].tolist()
    seen, colours, start = [0] * size, [], 0  # each row's colours, as bits
    for end in np.cumsum(np.bincount(columns, minlength=size)).tolist():
        own = by_column[start:end]
        taken = 0
        start = end
        for row in own:
            taken |= seen[row]
        first_free = ~taken & (taken + 1)
        for row in own:
            seen[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int64)


def colour(pattern: Pattern, can_transpose: bool) -> Colouring | None:
    """None if it would store more than `MOST_STORED` numbers."""
    size = pattern.size
    rows, columns = pattern.coordinates()
    lengths = np.bincount(rows, minlength=size)
    # Taking out the k longest rows costs k products, and leaves at least the next one's length.
    order = np.argsort(-lengths, kind="stable")
    costs = 2 * np.arange(size) + lengths[order]
    long = order[: np.argmin(costs) if can_transpose and lengths.max() > _LONG else 0]
    if costs[len(long)] * size > 2 * MOST_STORED:
        return None
    is_short = ~np.isin(rows, long)
    rows = rows[is_short]
    columns = columns[is_short]
    colours = _greedy(rows, columns, size)
    count = colours.max() + 1
    index = np.arange(size, dtype=np.int32)
    if (count + len(long)) * size > MOST_STORED:
        return None
    all_rows = np.concatenate([np.tile(index, count), np.repeat(long.astype(np.int32), size)])
    all_columns = np.tile(index, count + len(long))
    all_columns[colours[columns] * size + rows] = columns
    seeds = np.arange(count)[:, None] == colours
    return Colouring(all_rows, all_columns, seeds, long[:, None] == index if len(long) else None)
