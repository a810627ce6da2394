"""On the host: an order of elimination with little fill-in, and the updates that it needs."""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np

Pivots = list[tuple[int, set[int]]]  # each with the later indices in its row and column


class Schedule(NamedTuple):
    """The factors lie in one array: the diagonal, then L and U in the order that a solve reads."""

    rows: np.ndarray  # of each place in that array
    columns: np.ndarray
    pivots: np.ndarray
    ends: np.ndarray  # of each pivot's updates
    updates: np.ndarray  # places (target, left, right), for a[target] -= a[left] a[right] / pivot
    levels: np.ndarray  # of each index. Pivots of one level do not depend on each other
    is_parallel: bool  # whether to eliminate a level at a time


def minimum_degree(graph: Any, waits: np.ndarray, most: float, in_rounds: bool) -> Pivots | None:
    """For a symmetric CSR pattern without its diagonal. None if it takes over `most` updates.

    An index that `waits`, such as one with a zero on the diagonal, comes after its neighbours that
    do not, unless their rows are long. Each round takes half of a chain: that is cyclic reduction.
    """
    size, degrees = len(waits), np.diff(graph.indptr)
    near = [set(part.tolist()) for part in np.split(graph.indices, graph.indptr[1:-1])]
    is_awaited = ~waits & (degrees <= 16 + 3 * size**0.5)
    blockers = (waits * (graph @ is_awaited.astype(int))).tolist()
    heap = [(len(near[k]), k) for k in range(size) if not blockers[k]]
    heapq.heapify(heap)
    pivots: Pivots = []
    done, work = [False] * size, 0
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
            done[k], own, work = True, near[k], work + degree**2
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


def schedule(pivots: Pivots, is_parallel: bool) -> Schedule:
    size, heights = len(pivots), [0] * len(pivots)
    for k, own in pivots:
        for other in own:
            heights[other] = max(heights[other], heights[k] + 1)
    pivots = sorted(pivots, key=lambda pivot: heights[pivot[0]])
    order, counts = np.array([(k, len(own)) for k, own in pivots]).T
    later = np.fromiter(itertools.chain.from_iterable(sorted(own) for _, own in pivots), int)
    owners, index, count = np.repeat(order, counts), np.arange(size), len(later)
    rows, columns = np.r_[index, later, owners[::-1]], np.r_[index, owners, later[::-1]]

    # Each entry of a pivot's column meets each entry of its row.
    lengths, firsts = np.repeat(counts, counts), np.repeat(np.cumsum(counts) - counts, counts)
    left = np.repeat(np.arange(count), lengths)
    right = np.arange(len(left)) - np.repeat(np.cumsum(lengths) - lengths - firsts, lengths)
    targets = places(rows, columns, later[left], later[right])
    updates = np.stack([targets, size + left, size + 2 * count - 1 - right], axis=1)
    arrays = rows, columns, order, np.cumsum(counts**2), updates, heights
    return Schedule._make([*(np.asarray(a, np.uint32) for a in arrays), is_parallel])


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
