"""Colours the columns of a sparse matrix, so that a few products give all its entries."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gcp_jax._pattern import Pattern


class Colouring(NamedTuple):
    """Columns of one colour share no row, so one product J @ seed yields them all.

    `rows` and `columns` place the entries of those products, laid end to end. A row without a
    column of some colour has a zero there, which is put on the diagonal.
    """

    rows: Any
    columns: Any
    seeds: Any  # (colours, n), True where a column has that colour


def _greedy(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Gives each column in turn the first colour that none of its rows has seen."""
    by_column = rows[np.argsort(columns, kind="stable")].tolist()
    seen, colours, start = [0] * size, [], 0  # each row's colours, as bits
    for end in np.cumsum(np.bincount(columns, minlength=size)).tolist():
        own, taken, start = by_column[start:end], 0, end
        for row in own:
            taken |= seen[row]
        first_free = ~taken & (taken + 1)
        for row in own:
            seen[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int64)


@functools.lru_cache(maxsize=8)
def colour(pattern: Pattern) -> Colouring:
    size, (rows, columns) = pattern.size, pattern.coordinates()
    colours = _greedy(rows, columns, size)
    seeds = np.arange(colours.max() + 1)[:, None] == colours
    all_rows = np.tile(np.arange(size, dtype=np.int32), len(seeds))
    all_columns = all_rows.copy()
    all_columns[colours[columns] * size + rows] = columns
    return Colouring(all_rows, all_columns, seeds)
