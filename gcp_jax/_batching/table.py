"""Drives a batch through the methods, one method at a time, for the instances that still need it.

Their progress is kept in the rows of one table. So the easy ones never carry a later method's state
or pay for its steps.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._batching import pool
from gcp_jax._batching.job import Batch, in_blocks
from gcp_jax._batching.one_kernel import fused
from gcp_jax._batching.single import run_method
from gcp_jax._inputs.pytrees import Layout
from gcp_jax._judging.progress import Progress, init
from gcp_jax._linalg.dense.solves import LARGEST_ELIMINATED
from gcp_jax._linalg.vectors import in_one_kernel, on_accelerator, put
from gcp_jax._methods.method import Listed
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task

_BLOCK_ENTRIES = 2**20  # numbers in one block's table
_KERNEL_LANES = 64


@dataclasses.dataclass(frozen=True)
class _Queue:
    """The rows `numbers[:length]` of a block, which wait for a method."""

    task_of: Callable[[Array], Task]  # of one row, or of a vector of them
    like: Progress  # the shapes of one instance's progress
    numbers: Array | None  # None for the first method, which takes every row from its start
    length: Array | int

    def row_at(self, places: Array) -> Array:
        return places if self.numbers is None else _take(self.numbers, places)

    def load(self, rows: Array, table: Array) -> Progress:
        if self.numbers is None:
            return init(self.task_of(rows))
        progress = _unpack(_take(table, rows), self.like)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), progress) if rows.ndim else progress

    def store(self, rows: Array, progress: Progress, table: Array) -> Array:
        """A row past the table's end is not written."""
        columns = [leaf.reshape(-1, *rows.shape) for leaf in jax.tree.leaves(progress)]
        packed = jnp.concatenate(columns, dtype=table.dtype).T
        if not rows.ndim:
            return put(table, packed, rows)
        if not in_one_kernel():  # which cannot hold a scatter
            return table.at[rows].set(packed, mode="drop", wrap_negative_indices=False)

        def write(lane: Array, table: Array) -> Array:
            row = _take(rows, lane)
            return lax.cond(
                row < table.shape[0], lambda: put(table, _take(packed, lane), row), lambda: table
            )

        return lax.fori_loop(0, len(rows), write, table)


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _unpack(rows: Array, like: Progress) -> Progress:
    unflatten = Layout.of(like).unflatten
    fields = unflatten(rows) if rows.ndim == 1 else jax.vmap(unflatten)(rows)
    return jax.tree.map(lambda field, model: field.astype(model.dtype), fields, like)


def _in_turn(method: Listed, queue: _Queue, table: Array) -> Array:
    def visit(place: Array, table: Array) -> Array:
        row = queue.row_at(place)
        return queue.store(
            row, run_method(method, queue.task_of(row), queue.load(row, table)), table
        )

    return lax.fori_loop(jnp.int32(0), jnp.asarray(queue.length, jnp.int32), visit, table)


def first_widths(model: Model, lanes: int | None) -> list[int | None]:
    """The ways to take a whole batch, by measurement the fastest first: in lanes, or in turn."""
    if lanes is None or on_accelerator():
        return [lanes]
    if model.size > LARGEST_ELIMINATED or lanes < _KERNEL_LANES:
        return [None, lanes]
    return [_KERNEL_LANES, None, lanes]


def _run_queue(method: Listed, queue: _Queue, table: Array, model: Model, lanes: int) -> Array:
    """The fastest way that is one kernel, if the method can be that."""
    widths = first_widths(model, lanes)
    if queue.numbers is not None and not on_accelerator():  # the few that are left
        widths = [None] if model.size > LARGEST_ELIMINATED else [None, lanes]

    def way(width: int | None) -> Array:
        if width is None:
            return _in_turn(method, queue, table)
        return pool.drain(method, queue, width, table)

    return fused(model, *(functools.partial(way, width) for width in widths))


def run(
    methods: Sequence[Listed],
    model: Model,
    task: Callable[..., Task],
    batch: Batch,
    lanes: int,
    like: Progress,
) -> Progress:
    def run_block(first: Array, size: int) -> Progress:
        def task_of(rows: Array) -> Task:
            axes, count = (batch.axes[0], len(rows)) if rows.ndim else (None, None)
            return task(batch.take(first + rows)[0], axes, count)

        every_row = jnp.arange(size, dtype=jnp.int32)
        earlier = batch.take(first + every_row)[1]
        table = jnp.zeros((size, Layout.of(like).size), like.x.dtype)
        if earlier is not None:
            columns = [leaf.reshape(size, -1) for leaf in jax.tree.leaves(earlier)]
            table = jnp.concatenate(columns, axis=1, dtype=table.dtype)
        for number, method in enumerate(methods):
            queue, width = _Queue(task_of, like, None, size), lanes
            if number or earlier is not None:
                waiting = _unpack(table, like).running
                numbers = lax.sort(jnp.where(waiting, every_row, size))
                queue = _Queue(task_of, like, numbers, jnp.sum(waiting, dtype=jnp.int32))
                width = min(max(lanes // 8, 8), lanes)
            width = min(width, size) if isinstance(size, int) else width
            table = _run_queue(method, queue, table, model, width)
        return _unpack(table, like)

    largest = max(_BLOCK_ENTRIES // Layout.of(like).size, 16 * lanes)
    return in_blocks(run_block, batch.size, largest)
