"""Drives one instance through a list of stages."""

import functools
from collections.abc import Sequence

from jax import lax

from gcp_jax._batching.one_kernel import fused
from gcp_jax._stages import bookkeeping
from gcp_jax._stages.bookkeeping import Progress
from gcp_jax._stages.stage import Stage, Task


def run_stage(stage: Stage, task: Task, progress: Progress) -> Progress:
    return lax.while_loop(
        lambda carry: carry[0].is_active & carry[1].running,
        lambda carry: stage.step(task, *carry),
        (stage.init(task, progress), progress),
    )[1]


def run(stages: Sequence[Stage], task: Task, progress: Progress | None = None) -> Progress:
    progress = bookkeeping.init(task) if progress is None else progress
    stage, *later = stages
    progress = fused(task.model, functools.partial(run_stage, stage, task, progress))
    if not later:
        return progress
    # Without the branch, XLA would hoist work out of loops that never run.
    return lax.cond(progress.running, lambda: run(later, task, progress), lambda: progress)
