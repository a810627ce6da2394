"""Drives one instance through a list of methods."""

from collections.abc import Sequence

from jax import lax

from gcp_jax._batching.one_kernel import fused
from gcp_jax._judging.progress import Progress, init
from gcp_jax._methods.method import Listed
from gcp_jax._problem.task import Task


def run_method(method: Listed, task: Task, progress: Progress) -> Progress:
    progress = progress._replace(method=None)
    progress = lax.while_loop(
        lambda carry: carry[0].is_active & (carry[1].running | (carry[1].evaluations == 0)),
        lambda carry: method.step(task, *carry),
        (method.init(task, progress), progress),
    )[1]
    return method.signed(progress)


def run(methods: Sequence[Listed], task: Task, progress: Progress | None) -> Progress:
    """From the start, or from the `progress` of earlier methods."""
    method, *later = methods

    def go_on() -> Progress:
        reached = fused(task.model, lambda: run_method(method, task, progress or init(task)))
        return run(later, task, reached) if later else reached

    # Without the branch, XLA would hoist work out of loops that never run.
    return go_on() if progress is None else lax.cond(progress.running, go_on, lambda: progress)
