"""What every stage of a solve shares: the best point, the counts, the status and the log."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._linalg.lanes import all_finite, indices, select
from gcp_jax._method import reformulation
from gcp_jax._method.problem import Point
from gcp_jax._solution import History, Phase, Status
from gcp_jax._stages.stage import Task

RUNNING = -1


class Progress(NamedTuple):
    """The fields of a `Solution`, flat, for the best point so far."""

    x: Array
    f: Array
    g: Array
    merit: Array
    residual: Array
    iterations: Array
    evaluations: Array
    status: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def stop(self, where: Array, status: Status | Array) -> "Progress":
        status = jnp.where(self.running & where, jnp.int32(status), self.status)
        return self._replace(status=status)


class Quality(NamedTuple):
    """Φ and the residual of the user's own problem; infinite where F or G is not finite."""

    merit: Array
    residual: Array
    is_solution: Array


def starting_point(task: Task) -> Array:
    x0, lower, upper = task.x0, task.lower, task.upper
    if not task.g_is_x:
        return x0
    moves = jnp.isfinite(x0) & (task.options.stay_inside | (lower == upper))
    return jnp.where(moves, jnp.clip(x0, lower, upper), x0)


def init(task: Task) -> Progress:
    x = starting_point(task)
    worst, count = jnp.full(x.shape[1:], jnp.inf, x.dtype), jnp.zeros(x.shape[1:], jnp.int32)
    history = None
    if task.options.history:
        blank = jnp.full((task.options.max_iterations + 1, *x.shape[1:]), jnp.nan, x.dtype)
        history = History(blank, blank, blank, blank, jnp.full(blank.shape, -1, jnp.int32))
    return Progress(x, x, x, worst, worst, count, count, count + RUNNING, history)


def without_variables(task: Task) -> Progress:
    """The end of a solve with n = 0, which has nothing to violate."""
    progress, zero = init(task), jnp.zeros((), task.x0.dtype)
    progress = progress._replace(merit=zero, residual=zero, evaluations=jnp.int32(1))
    yes = jnp.array(True)
    progress = progress.stop(yes, Status.SUCCESS)
    return count_step(task, progress, Quality(zero, zero, yes), yes, Phase.START)


def observe(task: Task, progress: Progress, point: Point) -> tuple[Progress, Quality]:
    """Counts an evaluation and keeps the best point. Only here is success declared."""
    slacks = task.slacks(point.f, point.g)
    finite = jnp.isfinite(point.x) & jnp.isfinite(point.f) & jnp.isfinite(point.g)
    residual = jnp.max(jnp.where(finite, jnp.abs(reformulation.violations(slacks)), jnp.inf), 0)
    merit = jnp.where(residual < jnp.inf, reformulation.merit(slacks), jnp.inf)
    is_solution = residual <= task.tol
    is_best = (
        is_solution
        | (merit < progress.merit)
        | (progress.residual == jnp.inf) & ((progress.evaluations == 0) | (residual < jnp.inf))
    )
    best = progress._replace(x=point.x, f=point.f, g=point.g, merit=merit, residual=residual)
    progress = select(is_best, best, progress)._replace(evaluations=progress.evaluations + 1)

    lower, upper = task.lower, task.upper
    has_room = jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf), axis=0)
    progress = progress.stop(~has_room, Status.INVALID_BOUNDS)
    progress = progress.stop(~all_finite(task.x0), Status.INVALID_START)
    return progress.stop(is_solution, Status.SUCCESS), Quality(merit, residual, is_solution)


def count_step(
    task: Task,
    progress: Progress,
    quality: Quality,
    accepted: Array,
    phase: Phase | Array,
    radius: Array | float = jnp.nan,
    ratio: Array | float = jnp.nan,
) -> Progress:
    """Counts and logs the step to the point just observed, if it was accepted or is the start."""
    is_start = progress.evaluations == 1
    accepted = accepted & ~is_start
    progress = progress._replace(iterations=progress.iterations + accepted)
    if task.options.history or task.options.verbose:
        entry = History(
            quality.merit,
            quality.residual,
            jnp.where(is_start, jnp.nan, radius).astype(quality.merit.dtype),
            jnp.where(is_start, jnp.nan, ratio).astype(quality.merit.dtype),
            jnp.where(is_start, jnp.int32(Phase.START), jnp.int32(phase)),
        )
        progress = _log(task, progress, entry, accepted | is_start)
    return progress.stop(progress.iterations >= task.options.max_iterations, Status.MAX_ITERATIONS)


def _log(task: Task, progress: Progress, entry: History, is_logged: Array) -> Progress:
    if task.options.verbose:
        jax.debug.callback(_print, is_logged, progress.iterations, progress.evaluations, entry)
    if progress.history is None:
        return progress
    is_row = is_logged & (indices(progress.history.merit) == progress.iterations)
    return progress._replace(history=select(is_row, entry, progress.history))


def _print(is_logged: Array, iteration: Array, evaluations: Array, entry: History) -> None:
    if not is_logged:
        return
    if iteration == 0:
        titles = "".join(f"{title:>11}" for title in History._fields[:-1])
        print(f"{'iter':>5}{'evals':>6}{titles}  phase")
    values = (np.asarray(value) for value in entry[:-1])
    cells = "".join(f"{'-':>11}" if np.isnan(value) else f"{value:11.2e}" for value in values)
    phase = Phase(int(entry.phase)).name.lower().replace("_", " ")
    print(f"{int(iteration):5}{int(evaluations):6}{cells}  {phase}", flush=True)
