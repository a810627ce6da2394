"""Drives a batch through a fixed pool of lanes, each refilled as soon as its instance ends.

The cost then follows the mean work per instance. Each stage has a pool of its own, for the
instances that still need it, so the easy ones never carry a later stage's state or pay for it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._batching.vmap_rule import Batch, in_blocks
from gcp_jax._boundary.model import Model
from gcp_jax._boundary.pytrees import Layout
from gcp_jax._linalg.lanes import select
from gcp_jax._options import Options
from gcp_jax._solution import Status
from gcp_jax._stages import bookkeeping
from gcp_jax._stages.bookkeeping import Progress
from gcp_jax._stages.stage import Stage, Task

_BLOCK_ENTRIES = 2**20  # numbers in one block's table of results


def _pack(progress: Progress) -> Array:
    """One row a lane. A single table takes one scatter, where each field would take its own."""
    columns = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(progress)]
    return jnp.concatenate(columns, dtype=progress.x.dtype).T


def _unpack(rows: Array, like: Progress) -> Progress:
    fields = jax.vmap(Layout.of(like).unflatten)(rows)
    return jax.tree.map(lambda field, model: field.astype(model.dtype), fields, like)


class _Pool(NamedTuple):
    state: Any
    progress: Progress
    rows: Array  # the row of the table that each lane works on
    is_live: Array
    served: Array  # how much of the queue has been handed out
    table: Array


@dataclasses.dataclass(frozen=True)
class _Block:
    """Instances whose progress is kept in the rows of one table."""

    task_of: Callable[[Array], Task]  # of a vector of rows
    like: Progress  # the shapes of one instance's progress

    def run_first(self, stage: Stage, size: int, lanes: int) -> Array:
        def begin(rows: Array, table: Array) -> Progress:
            return bookkeeping.init(self.task_of(rows))

        table = jnp.zeros((size, Layout.of(self.like).size), self.like.x.dtype)
        return self._drain(stage, begin, lambda places: places, size, lanes, table)

    def run_later(self, stage: Stage, table: Array, lanes: int) -> Array:
        def resume(rows: Array, table: Array) -> Progress:
            return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), _unpack(table[rows], self.like))

        waiting, size = _unpack(table, self.like).running, len(table)
        queue = lax.sort(jnp.where(waiting, jnp.arange(size, dtype=jnp.int32), size))
        length = jnp.sum(waiting, dtype=jnp.int32)
        return self._drain(stage, resume, lambda places: queue[places], length, lanes, table)

    def _drain(
        self,
        stage: Stage,
        load: Callable[[Array, Array], Progress],
        queue: Callable[[Array], Array],
        length: Array | int,
        lanes: int,
        table: Array,
    ) -> Array:
        """Takes the rows `queue(0)` to `queue(length - 1)` through a stage: the new table."""

        def start(rows: Array, table: Array) -> tuple[Any, Progress]:
            progress = load(rows, table)
            return stage.init(self.task_of(rows), progress), progress

        def advance(pool: _Pool) -> _Pool:
            is_free = ~pool.is_live
            places = pool.served + jnp.cumsum(is_free, dtype=jnp.int32) - 1
            is_live = pool.is_live | (places < length)
            # A spare lane is started once too, so that it evaluates F at a proper point.
            refilled = is_free & (is_live | (pool.served == 0))
            rows = jnp.where(refilled, queue(jnp.minimum(places, length - 1)), pool.rows)
            state, progress = select(refilled, start(rows, pool.table), pool[:2])
            progress = progress.stop(~is_live, Status.STALLED)
            state, progress = stage.step(self.task_of(rows), state, progress)
            is_busy = state.is_active & progress.running
            targets = jnp.where(is_live & ~is_busy, rows, len(table))
            updated = pool.table.at[targets].set(
                _pack(progress), mode="drop", wrap_negative_indices=False
            )
            return _Pool(state, progress, rows, is_live & is_busy, places[-1] + 1, updated)

        rows = jnp.zeros(lanes, jnp.int32)
        state, progress = jax.tree.map(jnp.zeros_like, jax.eval_shape(start, rows, table))
        return lax.while_loop(
            lambda pool: (pool.served < length) | jnp.any(pool.is_live),
            advance,
            _Pool(state, progress, rows, jnp.zeros(lanes, bool), jnp.int32(0), table),
        ).table


def run(
    stages: Sequence[Stage], model: Model, options: Options, batch: Batch, lanes: int
) -> Progress:
    like = jax.eval_shape(
        lambda: bookkeeping.init(Task(model, batch.take(jnp.int32(0)), options=options))
    )

    def run_block(first: Array, size: int) -> Progress:
        def task_of(rows: Array) -> Task:
            return Task(model, batch.take(first + rows), batch.axes, len(rows), options=options)

        block = _Block(task_of, like)
        table = block.run_first(stages[0], size, min(lanes, size))
        for stage in stages[1:]:
            table = block.run_later(stage, table, min(max(lanes // 8, 8), lanes, size))
        return _unpack(table, like)

    largest = max(_BLOCK_ENTRIES // Layout.of(like).size, 16 * lanes)
    return in_blocks(run_block, batch.size, largest)
