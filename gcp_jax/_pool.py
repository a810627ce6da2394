"""Drives a batch through a fixed pool of lanes, each refilled as soon as its instance ends.

The cost then follows the mean work per instance. Instances that outlast the active-set phase wait
for a second pool, so the easy ones never carry the trust region's state or pay for its steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax import _iteration, _progress
from gcp_jax._batching import Batch, batchable, in_blocks, one_by_one
from gcp_jax._iteration import State
from gcp_jax._lanes import select
from gcp_jax._model import Data, Instances, Model
from gcp_jax._options import Options
from gcp_jax._progress import Progress
from gcp_jax._solution import Status
from gcp_jax._structure import Layout

_LARGEST_IN_LANES = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache
_BLOCK_ENTRIES = 2**20  # numbers in one block's table of results


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def lane_count(model: Model) -> int | None:
    """How many instances to step together; None for one at a time."""
    entries = model.size**2
    if model.jacobian != "dense":
        return None
    if _platform() != "cpu":  # wide enough to fill the device, within 2**26 entries a Jacobian
        return max(1, min(2**16, 2**26 // entries))
    if model.size > _LARGEST_IN_LANES:
        return None
    return min(256, max(16, 2 ** int(math.log2(16384 / entries))))


def _pack(progress: Progress) -> Array:
    """One row a lane. A single table takes one scatter, where each field would take its own."""
    columns = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(progress)]
    return jnp.concatenate(columns, dtype=progress.x.dtype).T


def _unpack(rows: Array, like: Progress) -> Progress:
    fields = jax.vmap(Layout.of(like).unflatten)(rows)
    return jax.tree.map(lambda field, model: field.astype(model.dtype), fields, like)


class _Pool(NamedTuple):
    state: State
    rows: Array  # the row of the table that each lane works on
    is_live: Array
    served: Array  # how much of the queue has been handed out
    table: Array


def _drain(
    queue: Callable[[Array], Array],
    length: Array | int,
    lanes: int,
    table: Array,
    start: Callable[[Array, Array], State],
    step: Callable[[Array, State], State],
) -> Array:
    """Runs the rows `queue(0)` to `queue(length - 1)` to their end, and returns the new table."""

    def advance(pool: _Pool) -> _Pool:
        is_free = ~pool.is_live
        places = pool.served + jnp.cumsum(is_free, dtype=jnp.int32) - 1
        is_live = pool.is_live | (places < length)
        # A spare lane is started once too, so that it evaluates F at a proper point.
        refilled = is_free & (is_live | (pool.served == 0))
        rows = jnp.where(refilled, queue(jnp.minimum(places, length - 1)), pool.rows)
        state = select(refilled, start(rows, pool.table), pool.state)
        state = step(rows, state._replace(progress=state.progress.stop(~is_live, Status.STALLED)))
        targets = jnp.where(is_live & ~state.is_busy, rows, len(table))
        updated = pool.table.at[targets].set(
            _pack(state.progress), mode="drop", wrap_negative_indices=False
        )
        return _Pool(state, rows, is_live & state.is_busy, places[-1] + 1, updated)

    rows = jnp.zeros(lanes, jnp.int32)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(start, rows, table))
    return lax.while_loop(
        lambda pool: (pool.served < length) | jnp.any(pool.is_live),
        advance,
        _Pool(blank, rows, jnp.zeros(lanes, bool), jnp.int32(0), table),
    ).table


def _solve_block(
    model: Model,
    options: Options,
    batch: Batch,
    lanes: int,
    like: Progress,
    first: Array,
    size: int,
) -> Progress:
    def instances(rows: Array) -> Instances:
        return Instances(model, batch.take(first + rows), batch.axes, len(rows))

    def step(rows: Array, state: State) -> State:
        return _iteration.step(instances(rows), options, state)

    def begin(rows: Array, table: Array) -> State:
        return _iteration.init(instances(rows), options, trust_region=not options.active_set_start)

    def resume(rows: Array, table: Array) -> State:
        progress = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), _unpack(table[rows], like))
        return _iteration.init(instances(rows), options, progress)

    table = jnp.zeros((size, Layout.of(like).size), like.x.dtype)
    table = _drain(lambda places: places, size, min(lanes, size), table, begin, step)
    if options.active_set_start:
        waiting = _unpack(table, like).running
        queue = lax.sort(jnp.where(waiting, jnp.arange(size, dtype=jnp.int32), size))
        fewer = min(max(lanes // 8, 8), lanes, size)
        length = jnp.sum(waiting, dtype=jnp.int32)
        table = _drain(lambda places: queue[places], length, fewer, table, resume, step)
    return _unpack(table, like)


def solve(model: Model, options: Options, data: Data) -> Progress:
    """One instance; under `vmap`, all of them."""

    def single(data: Data) -> Progress:
        if model.size > _LARGEST_IN_LANES:  # or XLA spends seconds folding large constants
            data = lax.optimization_barrier(data)
        return _iteration.run(Instances(model, data), options)

    def many(batch: Batch) -> Any:
        lanes = lane_count(model)
        if lanes is None or options.verbose or batch.size == 1:  # one table at a time, if verbose
            return one_by_one(single, batch)
        like = jax.eval_shape(
            lambda: _progress.init(Instances(model, batch.take(jnp.int32(0))), options)
        )
        return in_blocks(
            lambda first, size: _solve_block(model, options, batch, lanes, like, first, size),
            batch.size,
            largest=max(_BLOCK_ENTRIES // Layout.of(like).size, 16 * lanes),
        )

    return batchable(single, many, data)
