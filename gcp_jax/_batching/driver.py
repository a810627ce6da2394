"""Chooses how a solve is driven: alone, one instance after another, or through a pool of lanes."""

import dataclasses
import math
from collections.abc import Sequence

from jax import lax

from gcp_jax._batching import single, table
from gcp_jax._batching.vmap_rule import Batch, Job, batchable, one_by_one
from gcp_jax._boundary.model import Data, Model
from gcp_jax._linalg.lanes import on_accelerator
from gcp_jax._options import Options
from gcp_jax._stages import bookkeeping
from gcp_jax._stages.bookkeeping import Progress
from gcp_jax._stages.stage import Stage, Task

_LARGEST_IN_LANES = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache


def lane_count(model: Model) -> int | None:
    """How many instances to step together; None for one at a time."""
    entries = model.size**2
    if model.jacobian != "dense":
        return None
    if on_accelerator():  # wide enough to fill the device, within 2**26 entries a Jacobian
        return max(1, min(2**16, 2**26 // entries))
    if model.size > _LARGEST_IN_LANES:
        return None
    return min(256, max(16, 2 ** int(math.log2(16384 / entries))))


def effects(model: Model) -> frozenset:
    programs = [*model.functions, *filter(None, [model.preconditioner, model.objective])]
    return frozenset().union(*(program.effects for program in programs))


def solve(
    model: Model,
    options: Options,
    data: Data,
    stages: Sequence[Stage],
    progress: Progress | None = None,
) -> Progress:
    """Takes one instance, or under `vmap` all of them, through the stages.

    Only a single instance may bring the `progress` of earlier stages.
    """

    def one(operands: tuple[Data, Progress | None]) -> Progress:
        if model.size > _LARGEST_IN_LANES:  # or XLA spends seconds folding large constants
            operands = lax.optimization_barrier(operands)
        return single.run(stages, Task(model, operands[0], options=options), operands[1])

    def many(batch: Batch) -> Progress:
        lanes = lane_count(model)
        if lanes is None or options.verbose or batch.size == 1:  # one table at a time, if verbose
            return one_by_one(one, batch)
        alone = dataclasses.replace(batch, treedef=batch.treedef.children()[0])
        return table.run(stages, model, options, alone, lanes, like)

    like = bookkeeping.shapes(model.size, data.x0.dtype, options)
    printing = bookkeeping.printing_effects() if options.verbose else frozenset()
    return batchable(Job(one, many, like, effects(model) | printing), (data, progress))
