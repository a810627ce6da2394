"""What every stage of a solve shares: the best point, the counts, the status and the log."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._linalg.lanes import all_finite, indices, select, usually_needed
from gcp_jax._method import reformulation
from gcp_jax._method.problem import Point
from gcp_jax._options import Options
from gcp_jax._solution import History, Phase, Status
from gcp_jax._stages import accuracy
from gcp_jax._stages.stage import Task

RUNNING = -1
UNBOUNDED = -2  # a QP's INFEASIBLE, where the proof does not rest on its constraints alone
_LINGERING = 50  # evaluations after a success that come no nearer, at most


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
    distance: Array  # from a solution, free of units; infinite unless x is a success
    lingered: Array

    @property
    def has_succeeded(self) -> Array:
        return self.distance < jnp.inf

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def stop(self, where: Array, status: int | Array) -> "Progress":
        """Whatever ends a solve that has had a success, it ends as one."""
        status = jnp.where(self.has_succeeded, jnp.int32(Status.SUCCESS), jnp.int32(status))
        return self._replace(status=jnp.where(self.running & where, status, self.status))


class Quality(NamedTuple):
    """Φ and the residual of the user's own problem; infinite where F or G is not finite."""

    merit: Array
    residual: Array
    distance: Array
    ends: Array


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
    return Progress(x, x, x, worst, worst, count, count, count + RUNNING, history, worst, count)


def shapes(size: int, dtype: np.dtype, options: Options) -> Progress:
    """Those of one instance's progress."""
    of: Any = jax.ShapeDtypeStruct
    vector, real, count, history = of((size,), dtype), of((), dtype), of((), np.int32), None
    if options.history:
        rows = (options.max_iterations + 1,)
        history = History(*(of(rows, kind) for kind in [dtype] * 4 + [np.int32]))
    return Progress(vector, vector, vector, real, real, count, count, count, history, real, count)


def printing_effects() -> frozenset:
    return frozenset(jax.make_jaxpr(lambda: jax.debug.callback(print))().effects)


def without_variables(task: Task) -> Progress:
    """The end of a solve with n = 0, which has nothing to violate."""
    progress, zero = init(task), jnp.zeros((), task.x0.dtype)
    progress = progress._replace(merit=zero, residual=zero, evaluations=jnp.int32(1))
    yes = jnp.array(True)
    progress = progress.stop(yes, Status.SUCCESS)
    return count_step(task, progress, Quality(zero, zero, zero, yes), yes, Phase.START)


def observe(
    task: Task,
    progress: Progress,
    point: Point,
    may_end: Array | bool = True,
    must_be_exact: Array | None = None,
) -> tuple[Progress, Quality]:
    """Counts an evaluation and keeps the best point. Only here is a point found a success.

    A success ends the solve if it is near a solution whatever the units. Otherwise it is kept, and
    the solve goes on for as long as it comes nearer.
    """
    has_room = (task.lower <= task.upper) & (task.lower < jnp.inf) & (task.upper > -jnp.inf)
    progress = progress.stop(~jnp.all(has_room, axis=0), Status.INVALID_BOUNDS)
    progress = progress.stop(~all_finite(task.x0), Status.INVALID_START)

    slacks = task.slacks(point.f, point.g)
    finite = jnp.isfinite(point.x) & jnp.isfinite(point.f) & jnp.isfinite(point.g)
    residual = jnp.max(jnp.where(finite, jnp.abs(reformulation.violations(slacks)), jnp.inf), 0)
    merit = jnp.where(residual < jnp.inf, reformulation.merit(slacks), jnp.inf)
    is_success = progress.running & accuracy.is_within_tolerance(task, point, residual)
    distance = jnp.where(is_success, 0, jnp.full_like(merit, jnp.inf))
    if task.options.scaling:
        distance = usually_needed(is_success, lambda: accuracy.distance(task, point), distance)
    near = jnp.where(progress.has_succeeded, 1, accuracy.first_margin(point.x))
    ends = may_end & (distance <= near)
    if must_be_exact is not None:
        ends &= ~must_be_exact | accuracy.is_exact(task, residual, distance)

    is_first = (progress.evaluations == 0) | (progress.residual == jnp.inf) & (residual < jnp.inf)
    is_better = ~progress.has_succeeded & ((merit < progress.merit) | is_first)
    best = progress._replace(
        x=point.x, f=point.f, g=point.g, merit=merit, residual=residual, distance=distance
    )
    is_nearer = distance < progress.distance / 2
    progress = select(ends | (distance < progress.distance) | is_better, best, progress)._replace(
        evaluations=progress.evaluations + 1,
        lingered=jnp.where(is_nearer, 0, progress.lingered + progress.has_succeeded),
    )
    progress = progress.stop(ends | (progress.lingered >= _LINGERING), Status.SUCCESS)
    return progress, Quality(merit, residual, distance, ends)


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
