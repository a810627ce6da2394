"""Takes a queue of instances through one method in a fixed pool of lanes.

Each lane is refilled as soon as its instance leaves the method, so the cost follows the mean work.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.progress import Progress
from gcp_jax._linalg.vectors import anywhere, select
from gcp_jax._methods.method import Listed
from gcp_jax._problem.task import Task
from gcp_jax._solution import Status


class Queue(Protocol):
    @property
    def length(self) -> Array | int: ...

    def task_of(self, rows: Array, /) -> Task: ...

    def row_at(self, places: Array) -> Array: ...

    def load(self, rows: Array, table: Array) -> Progress: ...

    def store(self, rows: Array, progress: Progress, table: Array) -> Array: ...


class _Pool(NamedTuple):
    state: Any
    progress: Progress
    rows: Array  # the row of the table that each lane works on
    is_live: Array
    served: Array  # how much of the queue has been handed out
    table: Array


def drain(method: Listed, queue: Queue, lanes: int, table: Array) -> Array:
    """The table, once every instance in the queue has left the method."""

    def start(rows: Array, table: Array) -> tuple[Any, Progress]:
        progress = queue.load(rows, table)._replace(method=None)
        return method.init(queue.task_of(rows), progress), progress

    def advance(pool: _Pool) -> _Pool:
        is_free = ~pool.is_live
        places = pool.served + jnp.cumsum(is_free, dtype=jnp.int32) - 1
        is_live = pool.is_live | (places < queue.length)
        # A spare lane is started once too, so that it evaluates F at a proper point.
        refilled = is_free & (is_live | (pool.served == 0))
        rows = jnp.where(refilled, queue.row_at(jnp.minimum(places, queue.length - 1)), pool.rows)
        state, progress = select(refilled, start(rows, pool.table), pool[:2])
        state, stepped = method.step(
            queue.task_of(rows), state, progress.stop(~is_live, Status.STALLED)
        )
        is_busy = is_live & state.is_active & stepped.running
        leaving = jnp.where(is_live & ~is_busy, rows, pool.table.shape[0])
        table = queue.store(leaving, method.signed(stepped), pool.table)
        return _Pool(state, stepped, rows, is_busy, places[-1] + 1, table)

    rows = jnp.zeros(lanes, jnp.int32)
    state, progress = jax.tree.map(jnp.zeros_like, jax.eval_shape(start, rows, table))
    return lax.while_loop(
        lambda pool: (pool.served < queue.length) | anywhere(pool.is_live),
        advance,
        _Pool(state, progress, rows, jnp.zeros(lanes, bool), jnp.int32(0), table),
    ).table
