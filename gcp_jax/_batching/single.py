"""Drives one instance through a list of stages."""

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
    stage, *later = stages
    reached = fused(task.model, lambda: run_stage(stage, task, progress or bookkeeping.init(task)))
    if not later:
        return reached
    # Without the branch, XLA would hoist work out of loops that never run.
    return lax.cond(reached.running, lambda: run(later, task, reached), lambda: reached)
