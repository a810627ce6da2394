"""On the host: how the entries of a fixed pattern are stored, and when they are eliminated."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from gcp_jax._linalg.sparse import ordering
from gcp_jax._linalg.sparse.ordering import Schedule
from gcp_jax._linalg.vectors import take

MOST_UPDATES = 2_000_000  # whose schedule takes 24 MB in the program; past that, SuperLU serves
_MOST_ROWS = 50_000  # past that, the tables take longer to compile than the host takes to solve


def _pieces(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Cuts sorted rows into pieces of one width: a table of their entries' numbers, and their rows.

    Each row's first piece comes first, and the table is padded with the number past the end.
    Adding up the pieces of a row costs about three entries for each.
    """
    lengths = np.bincount(rows, minlength=size)
    widths = np.unique(np.r_[2, np.minimum(lengths.max(), np.arange(2, 65))].clip(2))
    counts = [np.maximum(-(-lengths // width), 1) for width in widths]
    costs = [(w + 3 * (c.max() > 1)) * c.sum() for w, c in zip(widths, counts, strict=True)]
    width = widths[np.argmin(costs)]
    count = counts[np.argmin(costs)]
    piece, place = np.divmod(np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows], width)
    extra = size + np.cumsum(count - 1) - (count - 1)
    table = np.full((width, count.sum()), len(rows))
    table[place, np.where(piece, extra[rows] + piece - 1, rows)] = np.arange(len(rows))
    return table, np.r_[np.arange(size), np.repeat(np.arange(size), count - 1)]


def taken(array: Array, index: np.ndarray) -> Array:
    """Entries along the first axis. The index past its end gives zero."""
    is_past = index >= len(array)
    array = lax.optimization_barrier(array)  # or XLA computes an entry anew for each use
    found = take(array, np.where(is_past, 0, index).astype(np.uint32))
    return jnp.where(is_past, 0, found) if is_past.any() else found


class Structure:
    """A pattern, with its diagonal and its transpose added.

    Entries are stored as a table with a column for each piece of a row, and the diagonal on top. So
    a product needs only gathers. The first `primal` indices of a KKT
    matrix are its variables. Equal patterns are equal structures, and so share programs.
    """

    def __init__(self, positions: bytes, size: int, primal: int) -> None:
        rows, columns = np.frombuffer(positions, np.int32).reshape(2, -1)
        self.size = size
        self.primal = primal
        index = np.arange(size)
        self._key = (positions, size, primal)
        given = (rows, columns)
        is_off = rows != columns
        pairs = np.r_[rows[is_off], columns[is_off]], np.r_[columns[is_off], rows[is_off]]
        self.graph = scipy.sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), (size, size))
        self.graph.sum_duplicates()
        self._is_multiplier = index >= primal if primal else ~np.isin(index, rows[~is_off])
        self.schedule = functools.cache(self._schedule)
        self.schedule_from_multipliers = functools.cache(self._schedule_from_multipliers)

        rows = np.repeat(index, np.diff(self.graph.indptr) + 1)
        columns = np.insert(self.graph.indices, self.graph.indptr[:-1], index)
        table, self.owners = _pieces(rows, size)
        self.is_stored = table < len(rows)
        self.columns = np.where(self.is_stored, np.r_[columns, 0][table], self.owners).astype("u4")
        self.rows = np.broadcast_to(self.owners, table.shape)
        self.slots = self.slots_of(*given)
        self.mirror = np.where(self.is_stored, self.slots_of(self.columns, self.rows), table.size)
        self.merges, owners = [], self.owners  # the tables that add up the pieces of each row
        while len(owners) > size:
            order = np.argsort(owners, kind="stable")
            table, owners = _pieces(owners[order], size)
            self.merges.append(np.r_[order, len(order)][table].astype(np.uint32))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    @classmethod
    def of(cls, rows: Any, columns: Any, size: int, primal: int = 0) -> "Structure":
        return _structure(np.array([rows, columns], np.int32).tobytes(), size, primal)

    def slots_of(self, rows: Any, columns: Any) -> np.ndarray:
        """Places in the flattened table; past its end for a position that has none."""
        stored = np.where(self.is_stored, self.rows, self.size).ravel()
        return ordering.places(stored, self.columns.ravel(), rows, columns)

    def by_piece(self, of_rows: Array) -> Array:
        """A value for each column of the table, from one for each row of the matrix."""
        return taken(of_rows, self.owners) if self.merges else of_rows

    def picked(self, values: Array, places: np.ndarray) -> Array:
        """The table whose entries, at the given positions, are `values[places]`."""
        index = np.full(self.rows.size, len(values))
        index[self.slots] = places
        return taken(values, index.reshape(self.rows.shape))

    def laid_out(self, entries: Any) -> Any:
        """The table of entries at the given positions. Those at one position add up."""
        if isinstance(entries, np.ndarray):
            table: Any = np.bincount(self.slots, entries, self.rows.size).astype(entries.dtype)
        else:
            table = jnp.zeros(self.rows.size, entries.dtype).at[self.slots].add(entries)
        return table.reshape(self.rows.shape)

    def if_it_fits(self) -> Self | None:
        """None if its size or its fill-in is too much for the program's own LU."""
        return self if self.size <= _MOST_ROWS and self.fits() else None

    def fits(self, most: float = MOST_UPDATES) -> bool:
        """Whether a factorization takes no more updates than that."""
        return self._least is not None and ordering.work_of(self._least) <= most

    @functools.cached_property
    def _least(self) -> ordering.Pivots | None:
        return ordering.minimum_degree(self.graph, np.zeros(self.size, bool), MOST_UPDATES, False)

    def _schedule(self, is_parallel: bool) -> Schedule:
        """If the fill-in allows, multipliers follow their variables, which gives them pivots."""
        nobody = np.zeros(self.size, bool)
        least = self._least or ordering.minimum_degree(self.graph, nobody, np.inf, False) or []
        most = (16 if is_parallel else 4) * ordering.work_of(least) + 16 * self.size
        pivots = None
        if self._is_multiplier.any():
            pivots = ordering.minimum_degree(self.graph, self._is_multiplier, most, is_parallel)
        if is_parallel:
            pivots = pivots or ordering.minimum_degree(self.graph, nobody, most, True)
        return ordering.schedule(pivots or least, is_parallel)

    def _schedule_from_multipliers(self, is_parallel: bool) -> Schedule | None:
        """With the multipliers first, which forms H + AᵀWA and then is Cholesky's method."""
        waits = ~self._is_multiplier
        pivots = ordering.minimum_degree(self.graph, waits, 4 * MOST_UPDATES, is_parallel)
        return None if pivots is None else ordering.schedule(pivots, is_parallel)


_structure = functools.lru_cache(maxsize=32)(Structure)
