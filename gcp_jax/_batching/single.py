"""Drives one instance through a list of methods."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gcp_jax._batching.one_kernel import fused
from gcp_jax._judging.progress import Progress, given_up, init, is_final
from gcp_jax._linalg.control import Target, only_if
from gcp_jax._method import Method
from gcp_jax._methods.defaults import implementation
from gcp_jax._problem.task import Task


def begin(method: str | Method, task: Task, progress: Progress) -> tuple[Any, Progress]:
    """The method's first state, and the progress with its number noted."""
    module, number = implementation(method)
    types = {float: progress.x.dtype, int: jnp.int32}  # so that a state may hold plain numbers
    state = jax.tree.map(lambda a: jnp.asarray(a, types.get(type(a))), module.init(task, progress))
    return state, progress._replace(method=jnp.int32(number))


def step(method: str | Method, task: Task, state: Any, progress: Progress) -> tuple:
    """The next state and progress, and whether the method goes on."""
    state, progress, gives_up = implementation(method)[0].step(task, state, progress)
    progress = given_up(progress, gives_up & is_final(task, progress))
    return state, progress, progress.running & ~gives_up


def run_method(method: str | Method, task: Task, progress: Progress) -> Progress:
    start = *begin(method, task, progress), progress.running | (progress.evaluations == 0)
    return lax.while_loop(lambda carry: carry[2], lambda c: step(method, task, *c[:2]), start)[1]


def run(methods: Sequence[str | Method], task: Task, progress: Progress | None) -> Progress:
    """From the start, or from the `progress` of earlier methods."""
    method, *later = methods

    def first(target: Target) -> Progress:
        own = dataclasses.replace(task, target=target)
        return run_method(method, own, progress or init(task))

    def go_on() -> Progress:
        reached = fused(task.model, task.target, first)
        return run(later, task, reached) if later else reached

    # Without the branch, XLA would hoist work out of loops that never run.
    return go_on() if progress is None else only_if(progress.running, go_on, progress)
