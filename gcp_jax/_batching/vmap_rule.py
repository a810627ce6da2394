"""Lets plain `jax.vmap`, at any depth, reach a driver that sees the whole batch."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gcp_jax._linalg.lanes import lane_arithmetic


@dataclasses.dataclass(frozen=True)
class Batch:
    """A grid of instances. Each array has leading axes only for the `vmap` levels that vary it."""

    treedef: Any
    leaves: tuple[Array, ...]
    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]  # by leaf, then by level

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> Any:
        """The `in_axes` of what `take` returns for a vector of instances."""
        return self.treedef.unflatten([0 if any(levels) else None for levels in self.varies])

    def take(self, numbers: Array) -> Any:
        """The arguments of the instances with these numbers. Shared arrays are not copied."""
        coordinates = (numbers,) if len(self.shape) == 1 else jnp.unravel_index(numbers, self.shape)

        def pick(leaf: Array, levels: tuple[bool, ...]) -> Array:
            index = tuple(c for c, varies in zip(coordinates, levels, strict=True) if varies)
            if not index:
                return leaf
            return leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return self.treedef.unflatten(map(pick, self.leaves, self.varies))


def batchable(single: Callable[[Any], Any], many: Callable[[Batch], Any], arguments: Any) -> Any:
    """`single(arguments)`; under `vmap`, `many(batch)`, whose results have one leading axis."""
    leaves, treedef = jax.tree.flatten(arguments)

    def at_depth(shape: tuple[int, ...], varies: tuple[tuple[bool, ...], ...]) -> Callable:
        @custom_vmap
        @lane_arithmetic()
        def call(*leaves: Array) -> Any:
            if not shape:
                return single(jax.tree.unflatten(treedef, leaves))
            if 0 in shape:
                one = [
                    jax.ShapeDtypeStruct(leaf.shape[sum(levels) :], leaf.dtype)
                    for leaf, levels in zip(leaves, varies, strict=True)
                ]
                results = jax.eval_shape(single, jax.tree.unflatten(treedef, one))
                return jax.tree.map(lambda a: jnp.zeros(shape + a.shape, a.dtype), results)
            results = many(Batch(treedef, leaves, shape, varies))
            return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)

        @call.def_vmap
        def add_level(size: int, is_batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
            deeper = tuple((new, *old) for new, old in zip(is_batched, varies, strict=True))
            results = at_depth((size, *shape), deeper)(*leaves)
            return results, jax.tree.map(lambda _: True, results)

        return call

    return at_depth((), ((),) * len(leaves))(*leaves)


def in_blocks(function: Callable[[Array, int], Any], count: int, largest: int) -> Any:
    """Joins `function(first, length)` over equal blocks, so its working memory stays bounded."""
    blocks = -(-count // largest)
    length = -(-count // blocks)
    if blocks == 1:
        return function(jnp.int32(0), length)
    compute = jax.jit(lambda first: function(first, length))  # traced once, for shapes and loop

    def fill(block: Array, results: Any) -> Any:
        first = jnp.minimum(block * length, count - length).astype(jnp.int32)  # the last overlaps
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
            results,
            compute(first),
        )

    shapes = jax.eval_shape(compute, jnp.int32(0))
    blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(0, blocks, fill, blank)


def one_by_one(single: Callable[[Any], Any], batch: Batch) -> Any:
    numbers = jnp.arange(batch.size, dtype=jnp.int32)
    return lax.map(lambda number: single(batch.take(number)), numbers)
