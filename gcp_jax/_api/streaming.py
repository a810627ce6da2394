"""Batches that are longer than memory, or spread over devices and hosts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from gcp_jax._boundary.closures import Program, convert
from gcp_jax._boundary.pytrees import is_number_list, is_traced
from gcp_jax._solution import Solution

_CHUNK_BYTES, _CHUNK_INSTANCES = 2**26, 2**16  # a device's share of the default chunk, at most


def solve_batch(
    solve_one: Callable[..., Solution],
    *inputs: Any,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """`jax.vmap(solve_one)(*inputs)`, streamed from the host in chunks with one compilation.

    Args:
        solve_one: Maps one instance's inputs to a `Solution`. Close over what all share.
        *inputs: Arrays or pytrees of arrays with the instance on the first axis. Memory-mapped
            arrays are read a chunk at a time.
        chunk_size: Instances in a chunk, over all devices; rounded up to a multiple of their
            number. None allows each device 65,536 instances or 64 MiB of inputs.
        mesh: Devices to split every chunk over. They do not communicate while they solve. Under
            `jax.distributed`, every process makes this call with the same inputs, reads only its
            own part of them and receives the whole result.
        progress: Draw a progress bar on standard error.

    Returns:
        A `Solution` of NumPy arrays. It is not differentiable; use `jax.vmap` for that.

    Example:
        >>> import numpy as np
        >>> import gcp_jax as gcp
        >>> solve_one = lambda c: gcp.solve_ncp(lambda x: x - c, 0.0)
        >>> print(gcp.solve_batch(solve_one, np.arange(-2.0, 3.0), chunk_size=2).x)
        [0. 0. 0. 1. 2.]
    """
    leaves, treedef = _checked_inputs(solve_one, inputs, chunk_size, mesh)
    count, devices = len(leaves[0]), 1 if mesh is None else mesh.size
    if chunk_size is None:
        row_bytes = sum(leaf.nbytes for leaf in leaves) // max(count, 1)
        largest = devices * int(np.clip(_CHUNK_BYTES // max(row_bytes, 1), 1, _CHUNK_INSTANCES))
        chunk_size = -(-count // max(-(-count // largest), 1))  # equal chunks waste no padding
    length = devices * max(-(-min(chunk_size, count) // devices), 1)
    program, constants, like = _trace(solve_one, treedef, leaves)
    results = jax.tree.map(lambda part: np.empty((count, *part.shape), part.dtype), like)
    if not count:
        return results
    solve_chunk = _chunk_solver(program, mesh)
    if mesh is None:
        constants = jax.device_put(constants)
    else:
        constants = jax.device_put(
            constants, NamedSharding(_along_one_axis(mesh)[0], PartitionSpec())
        )

    def launch(first: int) -> Solution:
        return solve_chunk([_load(leaf, first, length, mesh) for leaf in leaves], constants)

    is_shown = progress and jax.process_index() == 0
    with tqdm(desc="solve_batch", total=count, disable=not is_shown) as bar:
        running, solved = launch(0), 0
        for first in range(0, count, length):
            finished, end = running, min(first + length, count)
            if end < count:  # the next chunk runs while this one is copied out
                running = launch(end)
            for whole, part in zip(*map(jax.tree.leaves, (results, finished)), strict=True):
                whole[first:end] = np.asarray(part)[: end - first]
            solved += int(np.sum(results.success[first:end]))
            bar.set_postfix_str(f"{solved:,} solved", refresh=False)
            bar.update(end - first)
    return results


def _checked_inputs(solve_one: Any, inputs: tuple, chunk_size: Any, mesh: Any) -> tuple[list, Any]:
    if not callable(solve_one):
        raise TypeError("solve_one must be a function from one instance's inputs to a Solution.")
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer or None, not {chunk_size!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError("mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'batch').")
    if is_traced(inputs):
        raise TypeError("solve_batch runs on the host. Under jit, grad or vmap, use jax.vmap.")
    leaves, treedef = jax.tree.flatten(inputs, is_leaf=is_number_list)
    leaves = [leaf if hasattr(leaf, "shape") else np.asarray(leaf) for leaf in leaves]
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "solve_batch needs inputs with the same length on their first axis, but their shapes "
            f"are {[leaf.shape for leaf in leaves]}. Let solve_one close over shared values."
        )
    return leaves, treedef


def _trace(solve_one: Callable, treedef: Any, leaves: list) -> tuple[Program, tuple, Solution]:
    """`solve_one` as a program, its constants, and the shapes of one solution."""
    shapes: list[Solution] = []

    def checked(instance: list) -> Solution:
        solution = solve_one(*treedef.unflatten(instance))
        if not isinstance(solution, Solution):
            raise TypeError(
                f"solve_one returned {type(solution).__name__}. Return the whole Solution."
            )
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), solution))
        return solution

    canonical = jax.dtypes.canonicalize_dtype
    instance = [jax.ShapeDtypeStruct(leaf.shape[1:], canonical(leaf.dtype)) for leaf in leaves]
    return *convert(checked, instance, differentiable=False), shapes[0]


@functools.lru_cache(maxsize=8)
def _chunk_solver(program: Program, mesh: Mesh | None) -> Callable[[list, tuple], Solution]:
    solve_all = jax.vmap(program, in_axes=(0, None))
    if mesh is None:
        return jax.jit(solve_all)
    mesh, split = _along_one_axis(mesh)
    in_specs = split, PartitionSpec()
    sharded = jax.shard_map(
        solve_all, mesh=mesh, in_specs=in_specs, out_specs=split, check_vma=False
    )
    # Other hosts' results are gathered once a chunk is solved.
    gathered = PartitionSpec() if mesh.is_multi_process else split
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, gathered))


def _along_one_axis(mesh: Mesh) -> tuple[Mesh, PartitionSpec]:
    return Mesh(mesh.devices.ravel(), "instances"), PartitionSpec("instances")


def _load(array: Any, first: int, length: int, mesh: Mesh | None) -> jax.Array:
    """A chunk of `array`. Past its end come repeats of earlier instances, which are dropped."""

    def read(index: tuple[slice, ...] | None = None) -> np.ndarray:
        start, stop, _ = (index[0] if index else slice(None)).indices(length)
        part = np.asarray(array[first + start : first + stop])
        missing = stop - start - len(part)
        if missing:
            filler = np.resize(np.asarray(array[-missing:]), (missing, *array.shape[1:]))
            return np.concatenate([part, filler])
        return part

    if mesh is None:
        return jax.device_put(read())
    sharding = NamedSharding(*_along_one_axis(mesh))
    return jax.make_array_from_callback((length, *array.shape[1:]), sharding, read)
