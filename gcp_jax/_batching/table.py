"""Drives a batch through the methods, one method at a time, for the instances that still need it.

Their progress is kept in the rows of one table. So the easy ones never carry a later method's state
or pay for its steps. A method takes its rows in turn, or in a pool of lanes, each of which is
refilled as soon as its instance leaves the method. Either way the cost follows the mean work.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._batching import single
from gcp_jax._batching.job import Batch, in_blocks
from gcp_jax._batching.lanes import in_lanes
from gcp_jax._batching.one_kernel import fused
from gcp_jax._inputs.pytrees import Layout
from gcp_jax._judging.progress import Progress, init
from gcp_jax._linalg.control import Target, only_if, select
from gcp_jax._linalg.dense.lu import LARGEST_IN_LANES
from gcp_jax._linalg.vectors import put, take
from gcp_jax._method import Method
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Status

_BLOCK_ENTRIES = 2**20  # numbers in one block's table
# These were fixed on `benchmarks.throughput`.
_LARGEST_TOGETHER = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache
_KERNEL_LANES = 64


def widths(model: Model, target: Target, is_whole: bool = True, most: Any = None) -> list:
    """Numbers of lanes, or None for one instance at a time, the fastest first.

    All but the last are worthwhile only as one kernel. Unless the batch `is_whole`, few are left.
    """
    most = most if isinstance(most, int) else 2**16  # enough to fill a device
    if target is Target.ACCELERATOR and model.factor_size:
        lanes = max(1, min(2**16, 2**26 // model.factor_size))
        return [min(lanes if is_whole else max(lanes // 8, 8), lanes, most)]
    if not model.is_dense or model.size > _LARGEST_TOGETHER:
        return [None]
    lanes = min(256, max(16, 2 ** int(math.log2(16384 / model.size**2))))
    is_tiny = model.size <= LARGEST_IN_LANES
    if not is_whole:
        return [None, min(max(lanes // 8, 8), most)] if is_tiny else [None]
    return [min(_KERNEL_LANES, most)] * is_tiny + [None, min(lanes, most)]


@dataclasses.dataclass(frozen=True)
class _Queue:
    """The `rows[:length]` of a block's table, which wait for a method."""

    method: str | Method
    task_of: Callable[[Array, Target], Task]
    like: Progress  # the shapes of one instance's progress
    table: Array
    rows: Array | None  # None for the first method, which takes every row from its start
    length: Array | int

    def row_at(self, place: Array) -> Array:
        return place if self.rows is None else take(self.rows, place)

    def load(self, task: Task, row: Array, table: Array) -> Progress:
        return init(task) if self.rows is None else _unpack(self.like, take(table, row))

    def drain(self, lanes: int | None, target: Target) -> Array:
        """The table, once every instance has left the method."""

        def visit(place: Array, table: Array) -> Array:
            row = self.row_at(place)
            task = self.task_of(row, target)
            progress = single.run_method(self.method, task, self.load(task, row, table))
            return put(table, _pack(progress), row)

        if lanes is not None:
            return _in_pool(self, lanes, target)
        return lax.fori_loop(jnp.int32(0), jnp.asarray(self.length, jnp.int32), visit, self.table)


def _pack(progress: Progress) -> Array:
    return jnp.concatenate([a.ravel() for a in jax.tree.leaves(progress)], dtype=progress.x.dtype)


def _unpack(like: Progress, row: Array) -> Progress:
    return jax.tree.map(lambda a, b: a.astype(b.dtype), Layout.of(like).unflatten(row), like)


def _in_pool(queue: _Queue, lanes: int, target: Target) -> Array:
    def begin(table: Array, row: Array) -> tuple[Any, Progress]:
        task = queue.task_of(row, target)
        return single.begin(queue.method, task, queue.load(task, row, table))

    def step(table: Array, row: Array, is_new: Array, is_live: Array, held: tuple) -> tuple:
        state, progress = select(is_new, begin(table, row), held)
        progress = progress.stop(~is_live, Status.STALLED)
        task = queue.task_of(row, target)
        state, progress, goes_on = single.step(queue.method, task, state, progress)
        return (state, progress), goes_on, _pack(progress)

    def advance(pool: tuple) -> tuple:
        served, was_live, rows, held, table = pool
        places = served + jnp.cumsum(~was_live, dtype=jnp.int32) - 1
        is_live = was_live | (places < queue.length)
        # A spare lane is started once too, so that it evaluates F at a proper point.
        is_new = ~was_live & (is_live | (served == 0))
        rows = jnp.where(is_new, queue.row_at(jnp.minimum(places, queue.length - 1)), rows)
        held, goes_on, packed = in_lanes(partial(step, table), target, rows, is_new, is_live, held)
        table = _store(table, jnp.where(is_live & ~goes_on, rows, table.shape[0]), packed.T, target)
        return places[-1] + 1, goes_on, rows, held, table

    shapes = jax.eval_shape(begin, queue.table, jnp.int32(0))
    held = jax.tree.map(lambda a: jnp.zeros((*a.shape, lanes), a.dtype), shapes)
    pool = jnp.int32(0), jnp.zeros(lanes, bool), jnp.zeros(lanes, jnp.int32), held, queue.table
    return lax.while_loop(lambda pool: (pool[0] < queue.length) | pool[1].any(), advance, pool)[-1]


def _store(table: Array, rows: Array, packed: Array, target: Target) -> Array:
    """A row past the table's end is not written."""
    if target is not Target.KERNEL:  # which cannot hold a scatter
        return table.at[rows].set(packed, mode="drop", wrap_negative_indices=False)

    def write(lane: Array, table: Array) -> Array:
        row = take(rows, lane)
        return only_if(row < table.shape[0], lambda: put(table, take(packed, lane), row), table)

    return lax.fori_loop(0, len(rows), write, table)


def run(methods: Sequence, task: Task, batch: Batch, like: Progress) -> Progress:
    """`task` is that of any one instance."""
    model, lanes = task.model, widths(task.model, task.target)[-1] or 1

    def run_block(first: Array, size: int) -> Progress:
        def task_of(row: Array, target: Target) -> Task:
            return dataclasses.replace(task, data=batch.take(first + row)[0], target=target)

        every_row, is_fresh = jnp.arange(size, dtype=jnp.int32), batch.varying[1] is None
        table = jnp.zeros((size, Layout.of(like).size), like.x.dtype)
        if not is_fresh:
            table = jax.vmap(lambda row: _pack(batch.take(first + row)[1]))(every_row)
        for method in methods:
            queue = _Queue(method, task_of, like, table, None, size)
            if not is_fresh:
                waits = jax.vmap(partial(_unpack, like))(table).running
                rows = lax.sort(jnp.where(waits, every_row, size))
                queue = _Queue(method, task_of, like, table, rows, waits.sum(dtype=jnp.int32))
            choices = widths(model, task.target, is_fresh, size)
            ways = (partial(queue.drain, lanes) for lanes in choices)
            table, is_fresh = fused(model, task.target, *ways), False
        return jax.vmap(partial(_unpack, like))(table)

    return in_blocks(run_block, batch.size, max(_BLOCK_ENTRIES // Layout.of(like).size, 16 * lanes))
