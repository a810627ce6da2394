"""Runs one compiled program over chunks of host arrays, on every core or device."""

import collections
import functools
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gcp_jax._batching import host_driven
from gcp_jax._batching.lanes import LIBRARY
from gcp_jax._tracing.closures import Program
from gcp_jax._tracing.jaxprs import operations

# Two batched LAPACK calls at once can deadlock, and a user's callback may not expect threads.
_NEEDS_ONE_THREAD = re.compile(f"callback|print|ffi|{LIBRARY.pattern}")


def thread_count(mesh: Mesh | None) -> int:
    """One CPU device works on one core at a time, but serves several host threads at once."""
    if mesh is not None or jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def dtype_of(array: Any) -> Any:
    return array.dtype if _is_key(array) else jax.dtypes.canonicalize_dtype(array.dtype)


def solve_all(
    program: Program, constants: tuple, arrays: list, length: int, mesh: Mesh | None
) -> Iterator[tuple[int, Any]]:
    """The number of each chunk's first instance, and its results, in order."""
    if mesh is not None:
        mesh = Mesh(mesh.devices.ravel(), "instances")
    constants = jax.device_put(constants, mesh and NamedSharding(mesh, PartitionSpec()))
    # Keys have no NumPy type, so they travel as their data.
    kinds = tuple(jax.random.key_impl(a) if _is_key(a) else None for a in arrays)
    arrays = [np.asarray(jax.random.key_data(a)) if _is_key(a) else a for a in arrays]
    split = None if mesh is None else NamedSharding(mesh, PartitionSpec("instances"))
    solve_chunk = _chunk_solver(program, mesh, kinds)
    threads = thread_count(mesh) if _may_overlap(program) else 1
    has_x64 = jnp.result_type(float) == jnp.float64
    device = jax.default_device.value

    def run(first: int) -> tuple[int, Any]:
        with jax.enable_x64(has_x64), jax.default_device(device):  # each thread has its own
            chunk = tuple(_load(array, first, length, split) for array in arrays)
            return first, jax.block_until_ready(solve_chunk(chunk, constants))

    with ThreadPoolExecutor(threads) as pool:
        running: collections.deque[Future] = collections.deque()
        for first in range(0, len(arrays[0]), length):
            running.append(pool.submit(run, first))
            if len(running) > threads:  # the next chunks run while this one is copied out
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _may_overlap(program: Program) -> bool:
    """Whether several threads may run it at once."""
    eqns = list(operations(program.jaxpr))
    if any(_NEEDS_ONE_THREAD.search(eqn.primitive.name) for eqn in eqns):
        return False
    jobs = [eqn.params["job"] for eqn in eqns if "job" in eqn.params]
    if any(job.effects or job.model.calls_host for job in jobs):
        return False
    return all(_may_overlap(inner) for job in jobs for inner in job.programs)


@functools.lru_cache(maxsize=8)
def _chunk_solver(program: Program, mesh: Mesh | None, kinds: tuple) -> Callable:
    def solve_chunk(chunk: tuple, constants: tuple) -> Any:
        pairs = zip(chunk, kinds, strict=True)
        inputs = [a if k is None else jax.random.wrap_key_data(a, impl=k) for a, k in pairs]
        return jax.vmap(program, in_axes=(0, None))(inputs, constants)

    if mesh is None:
        return host_driven.jit(solve_chunk)
    split = PartitionSpec("instances")
    whole = PartitionSpec()
    sharded = jax.shard_map(
        solve_chunk, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    # Other hosts' results are gathered once a chunk is solved.
    gathered = NamedSharding(mesh, whole if mesh.is_multi_process else split)
    return jax.jit(sharded, out_shardings=gathered)


def _load(array: Any, first: int, length: int, sharding: NamedSharding | None) -> jax.Array:
    """A chunk of `array`. Past its end come repeats of earlier instances, which are dropped."""

    def read(index: tuple[slice, ...] | None = None) -> np.ndarray:
        start, stop, _ = (index[0] if index else slice(None)).indices(length)
        part = np.asarray(array[first + start : first + stop])
        missing = stop - start - len(part)
        if missing:
            filler = np.resize(np.asarray(array[-missing:]), (missing, *array.shape[1:]))
            return np.concatenate([part, filler])
        return part

    if sharding is None:
        return jax.device_put(read())
    return jax.make_array_from_callback((length, *array.shape[1:]), sharding, read)
