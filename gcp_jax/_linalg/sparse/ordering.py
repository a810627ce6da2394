"""On the host: an order of elimination with little fill-in, and the updates that it needs."""

import heapq
from typing import Any, NamedTuple

import numpy as np

Pivots = list[tuple[int, set[int]]]  # each with the later indices in its row and column
# On `benchmarks.banded`, an update costs the same at either width, and a place twice as much.
_WIDTHS = 1, 4


class Schedule(NamedTuple):
    """Indices are ranks in the order of elimination. The upper triangle is stored row by row.

    A row is cut into tiles of `width` places, and keeps each tile that has an entry. One update
    works on a whole tile, with vector instructions.
    """

    order: np.ndarray  # the matrix's own index of each rank
    rows: np.ndarray  # of each place
    columns: np.ndarray
    diagonal: np.ndarray  # the place of each pivot
    updates: np.ndarray  # places (target, left, right), for a[target] -= a[left] a[right] / pivot
    levels: np.ndarray | None  # of each pivot, if a whole level is eliminated at once
    width: int


def minimum_degree(graph: Any, waits: np.ndarray, most: float, in_rounds: bool) -> Pivots | None:
    """For a symmetric CSR pattern without its diagonal. None if it takes over `most` updates.

    An index that `waits`, such as one with a zero on the diagonal, comes after its neighbours that
    do not, unless their rows are long. Each round takes half of a chain: that is cyclic reduction.
    """
    size = len(waits)
    degrees = np.diff(graph.indptr)
    near = [set(part.tolist()) for part in np.split(graph.indices, graph.indptr[1:-1])]
    is_awaited = ~waits & (degrees <= 16 + 3 * size**0.5)
    blockers = (waits * (graph @ is_awaited.astype(int))).tolist()
    heap = [(len(near[k]), k) for k in range(size) if not blockers[k]]
    heapq.heapify(heap)
    pivots: Pivots = []
    done = [False] * size
    work = 0
    while heap:
        batch = [heapq.heappop(heap)]
        if in_rounds:
            batch = sorted({(d, k) for d, k in batch + heap if d == len(near[k]) and not done[k]})
            cut = sum(degree <= batch[len(batch) // 2][0] for degree, _ in batch)
            batch, heap = batch[:cut], batch[cut:]
        touched: set[int] = set()
        for degree, k in batch:
            if done[k] or degree != len(near[k]) or k in touched:
                continue
            done[k] = True
            own = near[k]
            work = work + degree**2
            if work > most:
                return None
            pivots.append((k, own))
            touched |= own
            for other in own:
                near[other] |= own
                near[other] -= {other, k}
            for other in graph.indices[graph.indptr[k] : graph.indptr[k + 1]].tolist():
                blockers[other] -= bool(blockers[other] and is_awaited[k])
        for other in touched:
            if not blockers[other]:
                heapq.heappush(heap, (len(near[other]), other))
    return pivots


def work_of(pivots: Pivots) -> int:
    return sum(len(own) ** 2 for _, own in pivots)


def _postorder(pivots: Pivots) -> np.ndarray:
    """Ranks that keep each subtree of the elimination tree together, and so a row's entries."""
    turns = {k: turn for turn, (k, _) in enumerate(pivots)}
    size = len(pivots)
    parents = [(k, min(own, key=turns.__getitem__, default=size)) for k, own in pivots]
    counts = [1] * (size + 1)
    ranks = [0] * size
    free = [size] * (size + 1)
    for k, parent in parents:
        counts[parent] += counts[k]
    for k, parent in reversed(parents):
        ranks[k] = free[k] = free[parent] - 1
        free[parent] -= counts[k]
    return np.array(ranks)


def schedule(pivots: Pivots, is_parallel: bool) -> Schedule:
    size = len(pivots)
    heights = [0] * len(pivots)
    for k, own in pivots if is_parallel else ():
        for other in own:
            heights[other] = max(heights[other], heights[k] + 1)
    order = np.lexsort(np.array([_postorder(pivots), heights]))
    ranks = np.argsort(order)
    index = np.arange(size)
    pairs = np.array([(k, other) for k, own in pivots for other in own], int).reshape(-1, 2)
    owners, later = np.divmod(np.sort(ranks[pairs] @ [size, 1]), size)

    def tiled(width: int) -> tuple:
        """Each entry of a pivot's row meets the tiles of that row, from its own on."""
        keys = np.unique(np.r_[owners, index] * size + np.r_[later, index] // width * width)
        rows, starts = np.divmod(keys, size)
        firsts = places(rows, starts, owners, later // width * width)
        counts = np.searchsorted(rows, owners, "right") - firsts
        return counts.sum() + 2 * width * len(keys), width, rows, starts, firsts, counts

    _, width, rows, starts, firsts, counts = min(map(tiled, [1] if is_parallel else _WIDTHS))
    right = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - firsts, counts)
    targets = places(rows, starts, np.repeat(later, counts), starts[right])
    updates = width * np.c_[targets, firsts.repeat(counts), right]
    updates[:, 1] += (later % width).repeat(counts)
    diagonal = width * np.searchsorted(rows, index) + index % width
    arrays = order, rows.repeat(width), (starts[:, None] + range(width)).ravel(), diagonal, updates
    levels = np.sort(heights) if is_parallel else None
    return Schedule._make([*(a.astype(np.uint32) for a in arrays), levels, width])


def places(rows: Any, columns: Any, wanted_rows: Any, wanted_columns: Any) -> np.ndarray:
    """Where each wanted position first stands among the given ones; past their end if nowhere."""
    keys = (np.asarray(rows, np.int64) << 32) + columns
    wanted = (np.asarray(wanted_rows, np.int64) << 32) + wanted_columns
    order = np.r_[np.argsort(keys, kind="stable"), len(keys)]
    found = order[np.searchsorted(keys[order[:-1]], wanted)]
    return np.where(np.r_[keys, -1][found] == wanted, found, len(keys))


def in_groups(levels: np.ndarray) -> np.ndarray:
    """The numbers of a sequence, in rows of one level each, padded with the number past its end."""
    runs = np.split(np.arange(len(levels)), np.flatnonzero(np.diff(levels)) + 1)
    width = -(-len(levels) // len(runs)) or 1  # so there are at most two rows for each level
    padded = [np.pad(run, (0, -len(run) % width), constant_values=len(levels)) for run in runs]
    return np.concatenate(padded).reshape(-1, width)
