"""The job of a solve, which goes to the driver for one instance or to that for a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array, lax

from gcp_jax._batching import single, table
from gcp_jax._batching.job import Batch, Job
from gcp_jax._batching.table import widths
from gcp_jax._judging import log
from gcp_jax._judging.progress import RUNNING, Progress, shapes
from gcp_jax._linalg.control import Target
from gcp_jax._method import Method
from gcp_jax._options import Options
from gcp_jax._problem.task import Task


@dataclasses.dataclass(frozen=True)
class Solve(Job):
    """Takes instances through the methods. Its arguments are (data, earlier progress or None)."""

    options: Options
    methods: tuple[str | Method, ...]

    @property
    def results(self) -> Progress:
        return shapes(self.model, self.dtype, self.options)

    @property
    def effects(self) -> frozenset:
        return super().effects | (log.printing_effects() if self.options.verbose else frozenset())

    def run(self, batch: Batch, target: Target) -> Progress:
        task = Task(self.model, batch.take(0)[0], target, self.options)
        if batch.shape:
            task = dataclasses.replace(task, shared=task.for_batch(batch.varying[0]))
        is_printed = self.options.verbose  # a table at a time
        if widths(self.model, target) != [None] and batch.size != 1 and not is_printed:
            return table.run(self.methods, task, batch, self.results)

        def alone(number: Array) -> Progress:
            # The barrier keeps XLA from spending seconds on folding large constants.
            data, earlier = lax.optimization_barrier(batch.take(number))
            return single.run(self.methods, dataclasses.replace(task, data=data), earlier)

        return batch.map(alone, None, target)

    def on_host(self, run: Callable[[Job, Progress | None], Progress], arguments: Any) -> Progress:
        """The host can see the status, so a method is compiled only once an instance needs it."""
        progress = None
        for method in self.methods:
            if progress is None or may_be_running(progress):
                progress = run(dataclasses.replace(self, methods=(method,)), progress)
        return cast(Progress, progress)


def may_be_running(progress: Progress) -> bool:
    status = progress.status
    return not status.is_fully_addressable or bool(np.any(np.asarray(status) <= RUNNING))
