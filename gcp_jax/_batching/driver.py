"""The job of a solve, which goes to the driver for one instance or to that for a batch."""

import dataclasses
from collections.abc import Callable, Hashable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._batching import single, table
from gcp_jax._batching.job import Batch, Job
from gcp_jax._batching.one_kernel import fused
from gcp_jax._batching.single import Plan
from gcp_jax._batching.table import widths
from gcp_jax._judging import log
from gcp_jax._judging.progress import RUNNING, Progress, init, shapes
from gcp_jax._linalg.control import Target
from gcp_jax._methods.defaults import methods_for
from gcp_jax._options import Options
from gcp_jax._problem.model import Data
from gcp_jax._problem.task import Task
from gcp_jax._tracing.closures import Program


@dataclasses.dataclass(frozen=True)
class Solve(Job):
    """Takes instances through the methods. Its arguments are (data, earlier progress or None)."""

    options: Options
    traces: tuple[tuple[Program, Hashable], ...]  # of the user's own methods
    stage: int | None = None  # the place of the only method that it runs, if not all

    @property
    def results(self) -> Progress:
        return shapes(self.model, self.dtype, self.options)

    @property
    def programs(self) -> list[Program]:
        return [*self.model.programs, *(program for program, _ in self.traces)]

    @property
    def effects(self) -> frozenset:
        return super().effects | (log.printing_effects() if self.options.verbose else frozenset())

    @property
    def uses_float64(self) -> bool:
        return self.model.is_given_as_data

    @property
    def has_rare_work(self) -> bool:
        return True

    def _plan(self, batch: Batch) -> Plan:
        """The list may depend on the batch, so it is made only now."""
        methods = methods_for(self.model, self.options, sharing(batch, batch.varying[0]))
        stages = range(len(methods)) if self.stage is None else range(self.stage, self.stage + 1)
        return Plan(methods, stages)

    def run(self, batch: Batch, target: Target) -> Progress:
        plan = self._plan(batch)
        batch = batch.widened() if self.uses_float64 else batch
        task = Task(self.model, batch.take(0)[0], target, self.options, given_type=self.dtype)
        if "dual" in plan.present and sharing(batch, batch.varying[0]) > 1:
            task = with_shared_set_up(task, batch.arguments[0])
        is_printed = self.options.verbose  # a table at a time
        if widths(task) != [None] and batch.size != 1 and not is_printed:
            return table.run(plan, task, batch)

        def alone(number: Array) -> Progress:
            # The barrier keeps XLA from spending seconds on folding large constants.
            data, earlier = lax.optimization_barrier(batch.take(number))
            own = dataclasses.replace(task, data=data)
            return task.as_given(single.run(plan, own, earlier or init(own)))

        return batch.map(alone, None, target)

    def on_host(self, run: Callable[[Job, Progress | None], Progress], batch: Batch) -> Progress:
        """The host can see the status, so a method is compiled only once an instance needs it."""
        progress = batch.arguments[1] or run(dataclasses.replace(self, stage=0), None)
        if not progress.status.is_fully_addressable:
            return run(self, progress)
        while len(stages := waiting_stages(progress)):
            progress = run(dataclasses.replace(self, stage=int(stages.min())), progress)
        return progress


def sharing(batch: Batch, varies: Data) -> int:
    """How many instances have the same P and A. A symbolic number counts as two."""
    if not batch.shape or any(varies.f[:-1]):
        return 1
    return batch.size if isinstance(batch.size, int) else 2


def with_shared_set_up(task: Task, every: Data) -> Task:
    """For a batch with these arrays. XLA does not move that work out of a loop by itself."""
    if not task.model.kind.primal or task.has_hidden_terms:  # not a QP
        return task
    is_free = every.lower == -np.inf, every.upper == np.inf
    in_all = jnp.logical_and(*(a.reshape(-1, task.model.size).all(0) for a in is_free))
    return dataclasses.replace(task, shared=fused(task, lambda *_: task.range_space(in_all)))


def waiting_stages(progress: Progress) -> np.ndarray:
    is_open = np.asarray(progress.status) <= RUNNING
    return np.asarray(progress.stage)[is_open] if is_open.any() else np.zeros(0, int)
