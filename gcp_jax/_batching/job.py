"""Lets plain `jax.vmap`, at any depth, reach a driver that sees the whole batch."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import min_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gcp_jax._batching import placement
from gcp_jax._batching.lanes import in_lanes
from gcp_jax._linalg.control import Target, standard_arithmetic
from gcp_jax._linalg.vectors import take
from gcp_jax._problem.model import Model
from gcp_jax._tracing.closures import Program
from gcp_jax._tracing.compiled import cached_jit


@dataclasses.dataclass(frozen=True)
class Batch:
    """A grid of instances. Each array has leading axes only for the `vmap` levels that vary it."""

    treedef: Any
    leaves: tuple[Array, ...]
    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]  # by leaf, then by level
    floats: Any = None  # the type that `take` casts them to, if any

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def varying(self) -> Any:
        """Shaped like the arguments: whether each array differs between instances."""
        return self.treedef.unflatten(map(any, self.varies))

    @property
    def arguments(self) -> Any:
        return self.treedef.unflatten(self.leaves)

    def take(self, number: Array | int) -> Any:
        """The arguments of one instance. Shared arrays are not copied."""
        coordinates = jnp.unravel_index(number, self.shape) if self.shape[1:] else [number]

        def pick(leaf: Array, levels: tuple[bool, ...]) -> Array:
            index = tuple(itertools.compress(coordinates, levels))
            return _cast(take(leaf, index), self.floats) if index else leaf

        return self.treedef.unflatten(map(pick, self.leaves, self.varies))

    def widened(self) -> "Batch":
        """In float64, if the platform has it. Only shared arrays are cast ahead of time."""
        floats = jnp.result_type(float)
        pairs = zip(self.leaves, self.varies, strict=True)
        leaves = tuple(leaf if any(levels) else _cast(leaf, floats) for leaf, levels in pairs)
        return dataclasses.replace(self, leaves=leaves, floats=floats)

    def map(self, function: Callable[[Any], Any], lanes: int | None, target: Target) -> Any:
        """`function(number)` for every instance: in turn, or in that many lanes at a time."""

        def block(first: Array, size: int) -> Any:
            results = in_lanes(function, target, first + jnp.arange(size, dtype=jnp.int32))
            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results)

        if not self.shape:
            return jax.tree.map(lambda a: a[None], function(0))
        if lanes is None:
            return lax.map(function, jnp.arange(self.size, dtype=jnp.int32))
        return in_blocks(block, self.size, lanes)


def _cast(array: Array, floats: Any) -> Array:
    is_float = floats is not None and jnp.issubdtype(array.dtype, jnp.floating)
    return array.astype(floats) if is_float else array


@dataclasses.dataclass(frozen=True)
class Job(abc.ABC):
    """Work that sees a whole batch.

    It is traced only when the program is lowered: the platform and every level of `vmap` are known
    by then. Equal jobs share their compiled programs.
    """

    model: Model
    dtype: np.dtype

    @property
    def results(self) -> Any:
        """The shapes of one instance's: by default, a flag."""
        return jax.ShapeDtypeStruct((), bool)

    @property
    def programs(self) -> list[Program]:
        """The user's code that it runs."""
        return self.model.programs

    @property
    def effects(self) -> frozenset:
        return frozenset().union(*(program.effects for program in self.programs))

    @property
    def uses_float64(self) -> bool:
        """Whether it does so whatever JAX's setting, on a platform that has that type."""
        return False

    @property
    def has_rare_work(self) -> bool:
        """Whether `on_host` can spare some compilation."""
        return False

    @abc.abstractmethod
    def run(self, batch: Batch, target: Target) -> Any:
        """The results, with a leading axis. One instance is a batch of shape ()."""

    def on_host(self, run: Callable[["Job", Any], Any], batch: Batch) -> Any:
        """Outside `jit`. `run(job, earlier)` runs a job, with `earlier` as its last argument."""
        return run(self, None)

    def __call__(self, arguments: Any) -> Any:
        """The results for these arguments. Their derivatives are zero."""
        leaves, treedef = jax.tree.flatten(arguments)
        results = _work.bind(*leaves, job=self, treedef=treedef, varies=((),) * len(leaves))
        return jax.tree.unflatten(jax.tree.structure(self.results), results)


_work = Primitive("gcp_jax_job")
_work.multiple_results = True


def _on_host(*leaves: Array, job: Job, treedef: Any, varies: tuple) -> list[Array]:
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined, unused-ignore]
        target = Target.CPU if jax.default_backend() == "cpu" else Target.ACCELERATOR
        with jax.enable_x64(_needs_x64(job, leaves, jax.default_backend() in ("cpu", "gpu"))):
            return _run(target, *leaves, job=job, treedef=treedef, varies=varies)

    if varies[0]:  # `vmap` hands over the caller's own NumPy arrays, which may change later
        leaves = tuple(a if isinstance(a, Array) else np.array(a) for a in leaves)

    def run(job: Job, earlier: Any) -> Any:
        if earlier is None:
            return _compiled(job, treedef, varies, leaves)
        given = treedef.unflatten(leaves)[:-1]
        operands, structure = jax.tree.flatten((*given, earlier))
        count = len(jax.tree.leaves(given))
        everywhere = ((True,) * len(varies[0]),) * (len(operands) - count)
        return _compiled(job, structure, varies[:count] + everywhere, operands)

    batch = Batch(treedef, leaves, placement.grid(leaves, varies), varies)
    return jax.tree.leaves(job.on_host(run, batch))


@partial(cached_jit, static=3)
def _compiled(job: Job, treedef: Any, varies: tuple, leaves: Sequence[Array]) -> Any:
    results = _work.bind(*leaves, job=job, treedef=treedef, varies=varies)
    return jax.tree.unflatten(jax.tree.structure(job.results), results)


def _run(target: Target, *leaves: Array, job: Job, treedef: Any, varies: tuple) -> list[Array]:
    shape = placement.grid(leaves, varies)
    like = jax.tree.leaves(job.results)
    with standard_arithmetic():
        if any(isinstance(length, int) and not length for length in shape):
            return [jnp.zeros(shape + a.shape, a.dtype) for a in like]
        results = jax.tree.leaves(job.run(Batch(treedef, leaves, shape, varies), target))
        return [a.reshape(shape + one.shape) for a, one in zip(results, like, strict=True)]


def _types(*operands: Any, job: Job, treedef: Any, varies: tuple) -> tuple[list, frozenset]:
    types = [placement.result_type(a, operands, varies) for a in jax.tree.leaves(job.results)]
    return types, job.effects


def _add_level(
    operands: Sequence[Array], axes: Sequence[Any], *, varies: tuple, **params: Any
) -> tuple:
    pairs = zip(operands, axes, strict=True)
    operands = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    varies = tuple((axis is not None, *old) for axis, old in zip(axes, varies, strict=True))
    results = _work.bind(*operands, varies=varies, **params)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], _: Sequence[Any], **params: Any) -> tuple:
    results = _work.bind(*primals, **params)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


def _needs_x64(job: Job, operands: Sequence[Any], has_float64: bool) -> bool:
    is_on = jnp.result_type(float) == jnp.float64 or any(a.dtype == jnp.float64 for a in operands)
    return is_on or (has_float64 and job.uses_float64)


def _lower(target: Target, has_float64: bool, context: Any, *operands: Any, **params: Any) -> Any:
    run = placement.on_each_device(partial(_run, target, **params), context, params["varies"])
    with jax.enable_x64(_needs_x64(params["job"], context.avals_in, has_float64)):
        return mlir.lower_fun(run, multiple_results=True)(placement.plain(context), *operands)


_work.def_impl(_on_host)
_work.def_effectful_abstract_eval(_types)
batching.primitive_batchers[_work] = _add_level
ad.primitive_jvps[_work] = _jvp
mlir.register_lowering(_work, partial(_lower, Target.CPU, True), platform="cpu")
mlir.register_lowering(_work, partial(_lower, Target.ACCELERATOR, True), platform="gpu")
mlir.register_lowering(_work, partial(_lower, Target.ACCELERATOR, False))


def in_blocks(function: Callable[[Array, int], Any], count: int, largest: int) -> Any:
    """Joins `function(first, length)` over equal blocks, so its working memory stays bounded."""
    blocks = (count + largest - 1) // largest
    length = -(-count // blocks) if isinstance(count, int) else min_dim(count, largest)
    if isinstance(count, int) and blocks == 1:
        return function(jnp.int32(0), length)
    compute = jax.jit(lambda first: function(first, length))  # traced once, for shapes and loop

    def fill(block: Array, results: Any) -> Any:
        first = jnp.minimum(block * length, count - length).astype(jnp.int32)  # the last overlaps
        write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, results, compute(first))

    shapes = jax.eval_shape(compute, jnp.int32(0))
    blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(0, blocks, fill, blank)
