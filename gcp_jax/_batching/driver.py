"""Chooses how a solve is driven: alone, one instance after another, or through a pool of lanes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gcp_jax._batching import single, table
from gcp_jax._batching.job import Batch, Job, one_by_one
from gcp_jax._judging import log
from gcp_jax._judging.progress import RUNNING, Progress, shapes
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.vectors import on_accelerator
from gcp_jax._methods.method import Listed
from gcp_jax._options import Options
from gcp_jax._problem.model import NOTHING_SHARED, Affine, Data, Instances, Model, Shared
from gcp_jax._problem.task import Task

_LARGEST_IN_LANES = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache


def lane_count(model: Model) -> int | None:
    """How many instances to step together; None for one at a time."""
    entries = model.size**2
    # On a CPU, sparse lanes are no faster in `benchmarks.banded`, and compile more slowly.
    if model.structure and on_accelerator() and not model.has_given_pattern:
        entries = len(model.structure.schedule(True).rows)
    elif model.jacobian != "dense":
        return None
    if on_accelerator():  # wide enough to fill the device, within 2**26 entries a Jacobian
        return max(1, min(2**16, 2**26 // entries))
    if model.size > _LARGEST_IN_LANES:
        return None
    return min(256, max(16, 2 ** int(math.log2(16384 / entries))))


def shared_by(batch: Batch, model: Model, factorizes: bool) -> Shared:
    """XLA does not move this work out of the loop over instances by itself."""
    is_dense_lcp = isinstance(model.f, Affine) and model.jacobian == "dense"
    if not is_dense_lcp or 0 in batch.axes[0].f[:-1]:
        return NOTHING_SHARED
    first = Instances(model, batch.take(jnp.int32(0))[0])
    M = first.affine_parts()[0]
    return Shared(
        space=first.range_space().for_many() if factorizes else None,
        powers=M.with_powers().powers if isinstance(M, Kkt) else (),
    )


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

    def one(
        self, arguments: tuple[Data, Progress | None], shared: Shared = NOTHING_SHARED
    ) -> Progress:
        if self.model.size > _LARGEST_IN_LANES:  # or XLA spends seconds folding large constants
            arguments = lax.optimization_barrier(arguments)
        task = Task(self.model, arguments[0], shared=shared, options=self.options)
        return single.run(self.methods, task, arguments[1])

    def many(self, batch: Batch) -> Progress:
        lanes, has_dual = lane_count(self.model), any(m.name == "dual" for m in self.methods)
        shared = shared_by(batch, self.model, factorizes=has_dual)
        if lanes is None or self.options.verbose or batch.size == 1:  # a printed table at a time
            return one_by_one(functools.partial(self.one, shared=shared), batch)
        task = functools.partial(Task, self.model, shared=shared, options=self.options)
        return table.run(self.methods, self.model, task, batch, lanes, self.results)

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
