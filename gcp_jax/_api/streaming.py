"""Batches that are longer than memory, or spread over devices and hosts."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from gcp_jax._api.failures import warn_of_failures
from gcp_jax._batching import chunks
from gcp_jax._inputs.pytrees import batch_length, is_number_list, is_traced
from gcp_jax._solution import Solution
from gcp_jax._tracing.closures import Program, convert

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
        mesh: Devices to split every chunk over; without one, the CPU's cores share the chunks.
            Devices do not communicate while they solve. Under `jax.distributed`, every process
            makes this call with the same inputs, reads only its own part of them and receives the
            whole result.
        progress: Draw a progress bar on standard error.

    Returns:
        A `Solution` of NumPy arrays. It is not differentiable; use `jax.vmap` for that. If any
        instance has failed, there is one RuntimeWarning with the count.

    Examples:
        >>> import numpy as np
        >>> import gcp_jax as gcp
        >>> solve_one = lambda c: gcp.solve_ncp(lambda x: x - c, 0.0)
        >>> print(gcp.solve_batch(solve_one, np.arange(-2.0, 3.0), chunk_size=2).x)
        [0. 0. 0. 1. 2.]
    """
    leaves, treedef = _checked_inputs(solve_one, inputs, chunk_size, mesh)
    count = batch_length(leaves, "inputs")
    # Chunks go where the `mesh` argument says, whatever `jax.set_mesh` has set.
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if has_mesh else contextlib.nullcontext():
        program, constants, like = _trace(solve_one, treedef, leaves)
        results = jax.tree.map(lambda part: np.empty((count, *part.shape), part.dtype), like)
        if not count:
            return results
        length = _chunk_length(leaves, chunk_size, mesh)
        solved = 0
        is_shown = progress and jax.process_index() == 0
        with tqdm(desc="solve_batch", total=count, disable=not is_shown) as bar:
            for first, chunk in chunks.solve_all(program, constants, leaves, length, mesh):
                end = min(first + length, count)
                for whole, part in zip(*map(jax.tree.leaves, (results, chunk)), strict=True):
                    whole[first:end] = np.asarray(part)[: end - first]
                solved += int(np.sum(results.success[first:end]))
                bar.set_postfix_str(f"{solved:,} solved", refresh=False)
                bar.update(end - first)
    warn_of_failures(results.status)
    return results


def _chunk_length(leaves: list, chunk_size: int | None, mesh: Mesh | None) -> int:
    count = len(leaves[0])
    devices = 1 if mesh is None else mesh.size
    if chunk_size is None:
        row_bytes = sum(leaf.nbytes for leaf in leaves) // count
        largest = devices * int(np.clip(_CHUNK_BYTES // max(row_bytes, 1), 1, _CHUNK_INSTANCES))
        threads = chunks.thread_count(mesh)
        rounds = -(-count // (largest * threads))
        chunk_size = -(-count // (rounds * threads))  # equal chunks waste no padding
    return devices * -(-min(chunk_size, count) // devices)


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
    # Arrays, on disk or not, are read a chunk at a time. A data frame's slices go by label.
    is_array = lambda leaf: hasattr(leaf, "shape") and not hasattr(leaf, "to_numpy")  # noqa: E731
    return [leaf if is_array(leaf) else np.asarray(leaf) for leaf in leaves], treedef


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

    instance = [jax.ShapeDtypeStruct(leaf.shape[1:], chunks.dtype_of(leaf)) for leaf in leaves]
    return *convert(checked, instance), shapes[0]
