"""Drives a batch through the methods, one method at a time, for the instances that still need it.

Their progress is kept in the rows of one table. So the easy ones never carry a later method's state
or pay for its steps. A method takes its rows in turn, or in a pool of lanes, each of which is
refilled as soon as its instance leaves the method. Either way the cost follows the mean work.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._batching import reductions, single
from gcp_jax._batching.job import Batch, in_blocks
from gcp_jax._batching.lanes import in_lanes
from gcp_jax._batching.one_kernel import fused
from gcp_jax._batching.single import Plan
from gcp_jax._inputs.pytrees import Layout
from gcp_jax._judging.progress import Progress, init
from gcp_jax._linalg.control import Target, only_if, select
from gcp_jax._linalg.dense.lu import LARGEST_IN_LANES
from gcp_jax._linalg.vectors import put, take
from gcp_jax._method import Method
from gcp_jax._problem.task import Task

_BLOCK_ENTRIES = 2**20  # numbers in one block's table
# These were tuned on `benchmarks.throughput`.
_LARGEST_TOGETHER = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache
_KERNEL_LANES = 64
_SHORTEST_FOR_KERNELS = 512  # in a shorter batch, they save far less than they take to compile
_SHARING_LANES = 64  # tuned on `benchmarks.batched_qps`


def widths(task: Task, is_whole: bool = True, most: Any = None) -> list:
    """Numbers of lanes, or None for one instance at a time, the fastest first.

    All but the last are worthwhile only as one kernel. Unless the batch `is_whole`, few are left.
    """
    model = task.model
    target = task.target
    most = most if isinstance(most, int) else 2**16  # enough to fill a device
    if target is Target.ACCELERATOR and model.factor_size:
        lanes = max(1, min(2**16, 2**26 // model.factor_size))
        return [min(lanes if is_whole else max(lanes // 8, 8), lanes, most)]
    if task.shared and is_whole:  # whose products are then of matrices
        return [min(_SHARING_LANES, most)]
    if not model.is_dense or model.size > _LARGEST_TOGETHER:
        return [None]
    lanes = min(256, max(16, 2 ** int(math.log2(16384 / model.size**2))))
    is_tiny = model.size <= LARGEST_IN_LANES
    if not is_whole:
        return [None, min(max(lanes // 8, 8), most)] if is_tiny else [None]
    if is_tiny and most < _SHORTEST_FOR_KERNELS:
        return [min(lanes, most)]
    return [_KERNEL_LANES] * is_tiny + [None, min(lanes, most)]


@dataclasses.dataclass(frozen=True)
class _Queue:
    """The `rows[:length]` of a block's table, which wait for a method and then for the judge."""

    task_of: Callable[[Array, Target], Task]
    like: Progress  # the shapes of one instance's progress
    rows: Array
    length: Array

    def load(self, table: Array, row: Array) -> Progress:
        return _unpack(self.like, take(table, row))

    def in_turn(self, work: Callable, table: Array, target: Target) -> Array:
        """The table after `work(task, progress)` for one row after another."""

        def visit(place: Array, table: Array) -> Array:
            row = take(self.rows, place)
            return put(table, _pack(work(self.task_of(row, target), self.load(table, row))), row)

        return lax.fori_loop(jnp.int32(0), self.length, visit, table)

    def judged(self, plan: Plan, table: Array, lanes: int | None, target: Target) -> Array:
        if lanes is None:
            return self.in_turn(partial(single.run_judge, plan), table, target)

        def judge(table: Array, row: Array) -> Array:
            return _pack(single.run_judge(plan, self.task_of(row, target), self.load(table, row)))

        def visit(number: Array, table: Array) -> Array:
            places = number * lanes + jnp.arange(lanes, dtype=jnp.int32)
            rows = take(self.rows, jnp.minimum(places, self.length - 1))
            packed = in_lanes(partial(judge, table), target, rows)
            rows = jnp.where(places < self.length, rows, table.shape[0])
            return _store(table, rows, packed.T, target)

        return lax.fori_loop(jnp.int32(0), (self.length + lanes - 1) // lanes, visit, table)

    def drained(
        self, method: str | Method, table: Array, lanes: int | None, target: Target
    ) -> Array:
        """The table, once every instance has left the method."""
        if lanes is None:
            return self.in_turn(partial(single.run_method, method), table, target)
        return _in_pool(self, method, table, lanes, target)


def _pack(progress: Progress) -> Array:
    leaves = jax.tree.leaves(progress)
    return jnp.concatenate([a.ravel() for a in leaves], dtype=progress.x.dtype)


def _unpack(like: Progress, row: Array) -> Progress:
    return jax.tree.map(lambda a, b: a.astype(b.dtype), Layout.of(like).unflatten(row), like)


def _in_pool(
    queue: _Queue, method: str | Method, table: Array, lanes: int, target: Target
) -> Array:
    def begin(table: Array, row: Array) -> tuple[Any, Progress]:
        return single.begin(method, queue.task_of(row, target), queue.load(table, row))

    def step(table: Array, row: Array, is_new: Array, is_live: Array, held: tuple) -> tuple:
        state, progress = select(is_new, begin(table, row), held)
        progress = progress._replace(is_candidate=~is_live)  # which spares an idle lane its work
        state, progress, goes_on = single.step(method, queue.task_of(row, target), state, progress)
        return (state, progress), goes_on & is_live, _pack(single.end(progress))

    def advance(pool: tuple) -> tuple:
        served, was_live, rows, held, table = pool
        places = served + jnp.cumsum(~was_live, dtype=jnp.int32) - 1
        is_live = was_live | (places < queue.length)
        # A spare lane is started once too, so that it evaluates F at a proper point.
        is_new = ~was_live & (is_live | (served == 0))
        rows = jnp.where(is_new, take(queue.rows, jnp.minimum(places, queue.length - 1)), rows)
        held, goes_on, packed = in_lanes(partial(step, table), target, rows, is_new, is_live, held)
        table = _store(table, jnp.where(is_live & ~goes_on, rows, table.shape[0]), packed.T, target)
        return places[-1] + 1, goes_on, rows, held, table

    shapes = jax.eval_shape(begin, table, jnp.int32(0))
    held = jax.tree.map(lambda a: jnp.zeros((*a.shape, lanes), a.dtype), shapes)
    pool = jnp.int32(0), jnp.zeros(lanes, bool), jnp.zeros(lanes, jnp.int32), held, table
    return lax.while_loop(lambda pool: (pool[0] < queue.length) | pool[1].any(), advance, pool)[-1]


def _store(table: Array, rows: Array, packed: Array, target: Target) -> Array:
    """A row past the table's end is not written."""
    if target is not Target.KERNEL:  # which cannot hold a scatter
        return table.at[rows].set(packed, mode="drop", wrap_negative_indices=False)

    def write(lane: Array, table: Array) -> Array:
        row = take(rows, lane)
        return only_if(row < table.shape[0], lambda: put(table, take(packed, lane), row), table)

    return lax.fori_loop(0, len(rows), write, table)


def run(plan: Plan, task: Task, batch: Batch) -> Progress:
    """`task` is that of any one instance."""
    like = jax.eval_shape(lambda: init(task))

    def run_block(first: Array, size: int) -> Progress:
        def task_of(row: Array, target: Target) -> Task:
            return dataclasses.replace(task, data=batch.take(first + row)[0], target=target)

        def first_row(row: Array) -> Array:
            return _pack(batch.take(first + row)[1] or init(task_of(row, task.target)))

        def stages(table: Array) -> Array:
            """That of each row, or one past the last if it does not wait."""
            progress = jax.vmap(partial(_unpack, like))(table)
            return jnp.where(plan.is_waiting(progress), progress.stage, plan.stages.stop)

        def compiled(work: Callable, stage: int, table: Array) -> Array:
            choices = widths(task, stage == 0, size)
            is_short = isinstance(size, int) and size < _SHORTEST_FOR_KERNELS
            if is_short and stage > plan.stages.start:  # so it may never run
                return reductions.rewritten(partial(work, table, choices[0]), task.target)
            return fused(task, partial(work, table), choices)

        def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, waiting = carry
            is_due = waiting == waiting.min()
            places = jnp.where(is_due, jnp.cumsum(is_due, dtype=jnp.int32) - 1, size)
            rows = every_row.at[places].set(every_row, mode="drop", wrap_negative_indices=False)
            queue = _Queue(task_of, like, rows, is_due.sum(dtype=jnp.int32))
            methods = [
                partial(compiled, partial(queue.drained, plan.methods[k]), k) for k in plan.stages
            ]
            table = plan.switch(waiting.min(), methods, table)
            table = fused(task, partial(queue.judged, plan, table), widths(task, True, size)[-1:])
            return table, stages(table)

        every_row = jnp.arange(size, dtype=jnp.int32)
        table = jax.vmap(first_row)(every_row)
        start = table, stages(table)
        table, _ = lax.while_loop(lambda carry: carry[1].min() < plan.stages.stop, one_round, start)
        return task.as_given(jax.vmap(partial(_unpack, like))(table))

    lanes = widths(task)[-1] or 1
    return in_blocks(run_block, batch.size, max(_BLOCK_ENTRIES // Layout.of(like).size, 16 * lanes))
