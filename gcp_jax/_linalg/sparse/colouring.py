"""Colours the columns of a sparse matrix, so that a few products give all its entries."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from gcp_jax._linalg.sparse.structure import Structure
from gcp_jax._pattern import Pattern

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


@dataclasses.dataclass(frozen=True)
class Colours:
    """Where the entries of a structure lie among those of a colouring's products."""

    structure: Structure
    can_transpose: bool  # which decides the colouring
    places: np.ndarray = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=8)
def colours_of(pattern: Pattern, can_transpose: bool, most_stored: int, primal: int) -> Colours:
    colouring, size = colour(pattern, can_transpose, most_stored), pattern.size
    assert colouring is not None
    rows, columns = pattern.coordinates()
    places = colouring.seeds.argmax(0)[columns] * size + rows
    if (long := colouring.long_rows) is not None:
        whole = (len(colouring.seeds) + long.argmax(0)[rows]) * size + columns
        places = np.where(long.any(0)[rows], whole, places)
    return Colours(Structure.of(rows, columns, size, primal), can_transpose, places)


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
def colour(pattern: Pattern, can_transpose: bool, most_stored: int) -> Colouring | None:
    """None if it would store more than that many numbers."""
    size, (rows, columns) = pattern.size, pattern.coordinates()
    lengths = np.bincount(rows, minlength=size)
    # Taking out the k longest rows costs k products, and leaves at least the next one's length.
    order = np.argsort(-lengths, kind="stable")
    costs = 2 * np.arange(size) + lengths[order]
    long = order[: np.argmin(costs) if can_transpose and lengths.max() > _LONG else 0]
    if costs[len(long)] * size > 2 * most_stored:
        return None
    is_short = ~np.isin(rows, long)
    rows, columns = rows[is_short], columns[is_short]
    colours = _greedy(rows, columns, size)
    count, index = colours.max() + 1, np.arange(size, dtype=np.int32)
    if (count + len(long)) * size > most_stored:
        return None
    all_rows = np.concatenate([np.tile(index, count), np.repeat(long.astype(np.int32), size)])
    all_columns = np.tile(index, count + len(long))
    all_columns[colours[columns] * size + rows] = columns
    seeds = np.arange(count)[:, None] == colours
    return Colouring(all_rows, all_columns, seeds, long[:, None] == index if len(long) else None)
