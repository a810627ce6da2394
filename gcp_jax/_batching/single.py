"""Drives one instance through a list of methods, and has its point judged whenever one stops."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._batching.one_kernel import fused
from gcp_jax._judging.progress import Progress
from gcp_jax._judging.review import review
from gcp_jax._judging.stopping import Trend
from gcp_jax._linalg.control import Target
from gcp_jax._method import Method
from gcp_jax._methods.defaults import implementation
from gcp_jax._problem.task import Task


class Plan(NamedTuple):
    methods: tuple[str | Method, ...]
    stages: range  # the places of those that this program holds

    @property
    def present(self) -> tuple[str | Method, ...]:
        return self.methods[self.stages.start : self.stages.stop]

    def is_waiting(self, progress: Progress) -> Array:
        """Bad input has one evaluation too, so that its result has an F."""
        is_here = (progress.stage >= self.stages.start) & (progress.stage < self.stages.stop)
        return is_here & (progress.is_open | (progress.evaluations == 0))

    def switch(self, stage: Array, branches: Sequence, *operands: Any) -> Any:
        return lax.switch(stage - self.stages.start, branches, *operands)


def begin(method: str | Method, task: Task, progress: Progress) -> tuple[Any, Progress]:
    """The method's first state, and the progress with its number noted."""
    module, number = implementation(method)
    types: dict = {float: progress.x.dtype, int: jnp.int32}  # of a state's plain numbers
    state = jax.tree.map(lambda a: jnp.asarray(a, types.get(type(a))), module.init(task, progress))
    progress = progress._replace(method=jnp.int32(number), trend=Trend.at(progress.x))
    return state, progress._replace(sides=None, resolution=None)


def step(method: str | Method, task: Task, state: Any, progress: Progress) -> tuple:
    """The next state and progress, and whether the method goes on."""
    task = dataclasses.replace(task, had_value=progress.tail and progress.tail.had_value)
    state, progress, gives_up = implementation(method)[0].step(task, state, progress)
    return state, progress, progress.running & ~gives_up


def end(progress: Progress) -> Progress:
    """Undoes `begin`, which leaves the judge's fields out of a method's loop."""
    blank = jnp.zeros_like(progress.x)
    resolution = None if progress.previous is None else blank
    return progress._replace(trend=None, sides=blank, resolution=resolution)


def run_method(method: str | Method, task: Task, progress: Progress) -> Progress:
    start = *begin(method, task, progress), jnp.array(True)
    _, progress, _ = lax.while_loop(lambda c: c[2], lambda c: step(method, task, *c[:2]), start)
    return end(progress)


def run_judge(plan: Plan, task: Task, progress: Progress) -> Progress:
    task = dataclasses.replace(task, had_value=progress.tail and progress.tail.had_value)
    return review(task, progress, plan.methods, plan.present)


def run(plan: Plan, task: Task, progress: Progress) -> Progress:
    def compiled(work: Any, progress: Progress) -> Progress:
        def way(_: None, target: Target) -> Progress:
            return work(dataclasses.replace(task, target=target), progress)

        return fused(task, way)

    def one_round(progress: Progress) -> Progress:
        methods = [partial(compiled, partial(run_method, plan.methods[k])) for k in plan.stages]
        return compiled(partial(run_judge, plan), plan.switch(progress.stage, methods, progress))

    return lax.while_loop(plan.is_waiting, one_round, progress)
