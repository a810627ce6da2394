"""Chooses how a solve is driven: alone, one instance after another, or through a pool of lanes."""

import math

import jax
from jax import lax

from gcp_jax._batching import pool, single
from gcp_jax._batching.vmap_rule import Batch, batchable, one_by_one
from gcp_jax._boundary.model import Data, Model
from gcp_jax._options import Options
from gcp_jax._stages.bookkeeping import Progress
from gcp_jax._stages.chain import stages_for
from gcp_jax._stages.stage import Task

_LARGEST_IN_LANES = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache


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


def solve(model: Model, options: Options, data: Data) -> Progress:
    """One instance; under `vmap`, all of them."""
    stages = stages_for(model, options)

    def one(data: Data) -> Progress:
        if model.size > _LARGEST_IN_LANES:  # or XLA spends seconds folding large constants
            data = lax.optimization_barrier(data)
        return single.run(stages, Task(model, data, options=options))

    def many(batch: Batch) -> Progress:
        lanes = lane_count(model)
        if lanes is None or options.verbose or batch.size == 1:  # one table at a time, if verbose
            return one_by_one(one, batch)
        return pool.run(stages, model, options, batch, lanes)

    return batchable(one, many, data)
