"""What all methods share: the best point so far, the counts and the status."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._judging import log, success
from gcp_jax._linalg.control import select
from gcp_jax._linalg.vectors import indices, max_norm
from gcp_jax._options import Options
from gcp_jax._paper import reformulation
from gcp_jax._paper.problem import Point
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import History, Phase, Status
from gcp_jax._tolerances import ROUNDING, SMALL, epsilon

RUNNING = -1
# Below that it is running too, and RUNNING - status is the status if no method succeeds.
UNDECIDED = RUNNING - Status.PRECISION_LIMIT
PROVED_UNBOUNDED = 99  # a program's INFEASIBLE, by a proof that needs its objective
_MOST_IDLE = 50  # evaluations after a success that come no nearer


class Progress(NamedTuple):
    """The fields of a `Solution`, flat, for the best point so far."""

    x: Array
    f: Array
    g: Array | None  # None for G(x) = x
    sides: Array  # at a success, which bound holds each row, for the derivative
    merit: Array  # infinite unless F and G are finite
    distance: Array  # from a solution, free of units; infinite unless x is a success
    iterations: Array
    evaluations: Array
    idle_evaluations: Array
    status: Array
    history: History | None
    method: Array  # the number of the last one that worked on it

    @property
    def has_succeeded(self) -> Array:
        return self.distance < jnp.inf

    @property
    def running(self) -> Array:
        return self.status <= RUNNING

    def stop(self, where: Array | bool, status: int | Array) -> "Progress":
        """Whatever ends a solve that has had a success, it ends as one."""
        status = jnp.where(self.has_succeeded, jnp.int32(Status.SUCCESS), jnp.int32(status))
        return self._replace(status=jnp.where(self.running & where, status, self.status))

    def suspect(self, where: Array, status: int) -> "Progress":
        """Notes why a method gives up, which is the status unless a later one does better."""
        return self._replace(status=jnp.where(self.running & where, RUNNING - status, self.status))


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
    worst, count = jnp.array(jnp.inf, x.dtype), jnp.int32(0)
    has_room = (task.lower <= task.upper) & (task.lower < jnp.inf) & (task.upper > -jnp.inf)
    faults = jnp.where(jnp.isfinite(task.x0), RUNNING, jnp.int32(Status.INVALID_START))
    faults = jnp.where(has_room, faults, jnp.int32(Status.INVALID_BOUNDS))
    unknown, status = jnp.full_like(x, jnp.nan), faults.max(initial=RUNNING)
    point = x, unknown, None if task.g_is_x else unknown, jnp.zeros_like(x)
    history = log.blank(task.options, worst)
    return Progress(*point, worst, worst, count, count, count, status, history, count)


@functools.lru_cache(maxsize=16)
def shapes(model: Model, dtype: np.dtype, options: Options) -> Progress:
    """Those of one instance's progress."""
    x = jax.ShapeDtypeStruct((model.size,), dtype)
    data = Data(x, x, None, (), (), None, None, None, None)
    return jax.eval_shape(lambda data: init(Task(model, data, options=options)), data)


def without_variables(task: Task) -> Progress:
    """The end of a solve with n = 0, which has nothing to violate."""
    zero, yes = jnp.zeros((), task.x0.dtype), jnp.array(True)
    progress = init(task)._replace(merit=zero, evaluations=jnp.int32(1)).stop(yes, Status.SUCCESS)
    return count_step(task, progress, Quality(zero, zero, zero, yes), yes, Phase.START)


def residual_of(task: Task, x: Array, f: Array, g: Array) -> Array:
    finite = jnp.isfinite(x) & jnp.isfinite(f) & jnp.isfinite(g)
    violations = reformulation.violations(task.slacks(f, g))
    return max_norm(jnp.where(finite, violations, jnp.inf))


def observe(
    task: Task,
    progress: Progress,
    point: Point,
    newton_step: Array | None = None,
    may_end: Any = True,
    is_nearer: Array | bool = False,
) -> tuple[Progress, Quality]:
    """Counts an evaluation and keeps the best point. Only here is a point found a success.

    A success ends the solve if it is near enough and `may_end`, which can be a costly function of
    the successes. Otherwise it is kept, and the solve goes on for as long as it comes nearer.
    `newton_step` is the step that led to the point where that was an undamped Newton step, and
    infinite elsewhere. A point that `is_nearer` to a solution is kept whatever its Φ.
    """
    residual = residual_of(task, point.x, point.f, point.g)
    merit = reformulation.merit(task.slacks(point.f, point.g))
    merit = jnp.where(residual < jnp.inf, jnp.fmin(merit, jnp.finfo(merit.dtype).max), jnp.inf)
    best = Point(progress.x, progress.f, progress.x if progress.g is None else progress.g)
    newton_step = jnp.full_like(point.x, jnp.inf) if newton_step is None else newton_step
    is_first, fall = progress.evaluations == 0, merit / progress.merit
    # Only a point that is within `tol`, or has settled, or has landed exactly, is worth judging.
    has_settled = is_short(task, point.x, jnp.minimum(abs(newton_step), abs(point.x - best.x)))
    if task.model.is_affine:  # where x is not unique it drifts, and only Φ settles
        has_settled |= fall > 0.5
    is_near = (has_settled | (fall < epsilon(fall))) & ~is_first
    is_near |= (residual <= task.tol) | (task.data.rtol is not None)
    # While Newton steps converge on a curved F, the next one costs less than the full test does.
    is_fast = (fall < 1e-2) & (residual > task.tol / 100) & ~is_first
    is_thorough = ~is_fast | task.model.is_affine
    is_near &= progress.running & (residual < jnp.inf)
    verdict = success.judge(task, point, best, newton_step, is_near, is_thorough)
    distance, sides, is_at_rounding, has_faded = verdict
    may_end = may_end(distance < jnp.inf) if callable(may_end) else may_end
    # A kept point that is that near was not allowed to end the solve, and must not prevail.
    ends = may_end & (distance <= jnp.where(progress.distance <= 1, ROUNDING, 1))

    # Near a solution Φ is the rounding error of the largest rows, and hides the others' progress.
    is_nearer |= is_short(task, point.x, newton_step)
    is_better = ~has_faded & (merit < jnp.where(is_nearer, jnp.inf, progress.merit))
    is_better = ~progress.has_succeeded & (is_better | is_first)
    g = None if task.g_is_x else point.g
    new = progress._replace(x=point.x, f=point.f, g=g, sides=sides, merit=merit, distance=distance)
    is_idle = progress.has_succeeded & ~(distance < progress.distance / 2)
    progress = select(ends | (distance < progress.distance) | is_better, new, progress)._replace(
        evaluations=progress.evaluations + 1,
        idle_evaluations=jnp.where(is_idle, progress.idle_evaluations + 1, 0),
        status=jnp.where(is_at_rounding, UNDECIDED, progress.status),
    )
    is_settled = may_end & is_idle & (distance <= ROUNDING)
    is_over = ends | is_settled | (progress.idle_evaluations >= _MOST_IDLE)
    return progress.stop(is_over, Status.SUCCESS), Quality(merit, residual, distance, ends)


def is_short(task: Task, x: Array, step: Array) -> Array:
    return max_norm(step) <= SMALL * max_norm(jnp.maximum(jnp.abs(x), jnp.abs(task.x0)))


def given_up(progress: Progress, where: Array | bool = True) -> Progress:
    """Ends a solve that is still running, with the status that its methods have suspected."""
    status = jnp.where(progress.status < RUNNING, RUNNING - progress.status, int(Status.STALLED))
    status = jnp.where(progress.merit < jnp.inf, status, int(Status.INVALID_START))
    return progress.stop(where, status)


def is_final(task: Task, progress: Progress) -> Array:
    """Whether no further method could do better. On an affine problem, one may yet land exactly."""
    is_limited = (progress.status == UNDECIDED) & (not task.model.is_affine)
    return (progress.distance <= ROUNDING) | is_limited


def final_status(task: Task, status: Array, residual: Array) -> Array:
    """An explicit `tol` must hold for the F that is returned, which XLA may round another way."""
    is_absolute = ~task.data.has_default_tol & (task.data.rtol is None or task.data.rtol == 0)
    misses = (status == int(Status.SUCCESS)) & is_absolute & (residual > task.tol)
    status = jnp.where(status == PROVED_UNBOUNDED, jnp.int32(Status.INFEASIBLE), status)
    return jnp.where(misses, jnp.int32(Status.PRECISION_LIMIT), status)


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
        steps = (jnp.where(is_start, jnp.nan, a).astype(progress.x.dtype) for a in (radius, ratio))
        phase = jnp.where(is_start, jnp.int32(Phase.START), jnp.int32(phase))
        entry = History._make([quality.merit, quality.residual, *steps, phase])
        is_logged, counts = accepted | is_start, (progress.iterations, progress.evaluations)
        if task.options.verbose:
            jax.debug.callback(log.show, entry, is_logged, *counts)
        if history := progress.history:
            is_row = is_logged & (indices(history.merit) == progress.iterations)
            progress = progress._replace(history=select(is_row, entry, history))
    status = jnp.where(progress.status == UNDECIDED, Status.PRECISION_LIMIT, Status.MAX_ITERATIONS)
    return progress.stop(progress.iterations >= task.options.max_iterations, status)
