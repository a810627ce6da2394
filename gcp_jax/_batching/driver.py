"""Chooses how a solve is driven: alone, one instance after another, or through a pool of lanes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from gcp_jax._batching import single, table
from gcp_jax._batching.vmap_rule import Batch, Job, one_by_one
from gcp_jax._boundary.model import Data, Model
from gcp_jax._judging import log
from gcp_jax._judging.progress import RUNNING, Progress, shapes
from gcp_jax._judging.task import Task
from gcp_jax._linalg.lanes import on_accelerator
from gcp_jax._methods.method import Listed
from gcp_jax._options import Options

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


@dataclasses.dataclass(frozen=True)
class Solve(Job):
    """Takes instances through the methods. Its arguments are (data, earlier progress or None)."""

    options: Options
    methods: tuple[Listed, ...]

    @property
    def results(self) -> Progress:
        return shapes(self.model, self.dtype, self.options)

    @property
    def effects(self) -> frozenset:
        return super().effects | (log.printing_effects() if self.options.verbose else frozenset())

    def one(self, arguments: tuple[Data, Progress | None]) -> Progress:
        if self.model.size > _LARGEST_IN_LANES:  # or XLA spends seconds folding large constants
            arguments = lax.optimization_barrier(arguments)
        data, progress = arguments
        return single.run(self.methods, Task(self.model, data, options=self.options), progress)

    def many(self, batch: Batch) -> Progress:
        lanes = lane_count(self.model)
        if lanes is None or self.options.verbose or batch.size == 1:  # a printed table at a time
            return one_by_one(self.one, batch)
        return table.run(self.methods, self.model, self.options, batch, lanes, self.results)

    def on_host(self, run: Callable[[Job, Progress | None], Progress], arguments: Any) -> Progress:
        """The host can see the status, so a method is compiled only once an instance needs it."""
        progress = None
        for method in self.methods:
            progress = run(dataclasses.replace(self, methods=(method,)), progress)
            if method.is_last or not progress.status.is_fully_addressable:
                continue
            if not np.any(np.asarray(progress.status) <= RUNNING):
                break
        assert progress is not None
        return progress
