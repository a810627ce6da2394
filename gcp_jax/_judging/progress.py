"""What all methods share: the best point so far, the counts and the status."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._judging import log
from gcp_jax._judging.stopping import Aim, Trend, should_stop
from gcp_jax._linalg.control import select, usually_if
from gcp_jax._linalg.vectors import indices, max_norm
from gcp_jax._options import Options
from gcp_jax._paper import reformulation
from gcp_jax._paper.problem import Point
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import History, Phase, Status
from gcp_jax._tolerances import SMALL, noise

RUNNING = -1
# Below that it is running too, and RUNNING - status is the status if no method succeeds.
UNDECIDED = RUNNING - Status.PRECISION_LIMIT
RUNNING_AWAY = RUNNING - Status.RAN_AWAY
LEAVING_SADDLE = RUNNING - Status.SADDLE_POINT
PROVED_UNBOUNDED = 99  # a program's INFEASIBLE, by a proof that needs its objective
_MOST_OUTWARD = 20  # steps down a tail that make a stall; tuned on `benchmarks.robustness`


class Tail(NamedTuple):
    """Down a fading tail Φ keeps falling and the rows come to hold, but the steps do not shrink."""

    had_value: Array  # the rows of F that were not zero at the start
    is_sliding: Array  # whether such steps led to the best point
    horizon: Array  # the size of x beyond which it is known to have run away


class Progress(NamedTuple):
    """The fields of a `Solution`, flat, for the best point so far; and where its solve stands."""

    x: Array
    f: Array
    g: Array | None  # None for G(x) = x
    sides: Any  # at a success, which bound holds each row, for the derivative
    merit: Array  # infinite unless F and G are finite
    iterations: Array
    evaluations: Array
    status: Array
    history: History | None
    method: Array  # the number of the last one that worked on it
    stage: Array  # the place in the list of the method whose turn it is
    refusals: Array  # of that method's points
    is_candidate: Array  # whether the method has stopped to have x judged
    previous: Array | None  # the point before x, if F has hidden terms
    tail: Tail | None  # for a curved F
    resolution: Array | None  # at a success, if F has hidden terms
    is_minimum: Any  # whether a solution is known to be one, if that needs a test
    saddles: Any  # how many that test has found
    trend: Trend | None = None  # only while a method runs

    @property
    def is_open(self) -> Array:
        return self.status <= RUNNING

    @property
    def running(self) -> Array:
        """Whether the method should take another step."""
        return self.is_open & ~self.is_candidate

    def stop(self, where: Array | bool, status: int | Array) -> "Progress":
        return self._replace(status=jnp.where(self.running & where, jnp.int32(status), self.status))

    def suspect(self, where: Array, status: int | Array) -> "Progress":
        """Notes why a method gives up, which is the status unless a later one does better.

        A runaway or a saddle explains more than whatever follows it.
        """
        status = RUNNING - jnp.int32(status)
        where &= self.is_open & ((self.status > RUNNING_AWAY) | (status < self.status))
        return self._replace(status=jnp.where(where, status, self.status))


class Quality(NamedTuple):
    """Φ and the residual of the user's own problem; infinite where F or G is not finite."""

    merit: Array
    residual: Array
    runs_away: Array  # which a method must treat as a stall


def starting_point(task: Task) -> Array:
    x0 = task.x0
    lower = task.lower
    upper = task.upper
    if not task.g_is_x:
        return x0
    moves = jnp.isfinite(x0) & (task.options.stay_inside | (lower == upper))
    return jnp.where(moves, jnp.clip(x0, lower, upper), x0)


def init(task: Task) -> Progress:
    x = starting_point(task)
    far = jnp.array(jnp.inf, x.dtype)
    zero = jnp.int32(0)
    unknown = jnp.full_like(x, jnp.nan)
    has_room = (task.lower <= task.upper) & (task.lower < jnp.inf) & (task.upper > -jnp.inf)
    faults = jnp.where(jnp.isfinite(task.x0), RUNNING, jnp.int32(Status.INVALID_START))
    faults = jnp.where(has_room, faults, jnp.int32(Status.INVALID_BOUNDS))
    may_fade = task.has_hidden_terms and not task.model.is_affine and task.options.scaling
    return Progress(
        x=x,
        f=unknown,
        g=None if task.g_is_x else unknown,
        sides=jnp.zeros_like(x),
        merit=far,
        iterations=zero,
        evaluations=zero,
        status=faults.max(initial=RUNNING),
        history=log.blank(task.options, far),
        method=zero,
        stage=zero,
        refusals=zero,
        is_candidate=jnp.array(False),
        previous=x if task.has_hidden_terms else None,
        tail=Tail(jnp.zeros(x.shape, bool), jnp.array(False), far) if may_fade else None,
        resolution=jnp.zeros_like(x) if task.has_hidden_terms else None,
        is_minimum=jnp.array(False) if task.model.tests_curvature else None,
        saddles=zero if task.model.tests_curvature else None,
    )


@functools.lru_cache(maxsize=16)
def shapes(model: Model, dtype: np.dtype, options: Options) -> Progress:
    """Those of one instance's progress."""
    x = jax.ShapeDtypeStruct((model.size,), dtype)
    data = Data(x, x, None, (), (), None, None, None, None)
    return jax.eval_shape(lambda data: init(Task(model, data, options=options)), data)


def without_variables(task: Task) -> Progress:
    """The end of a solve with n = 0, which has nothing to violate."""
    zero = jnp.zeros((), task.x0.dtype)
    yes = jnp.array(True)
    progress = init(task)._replace(merit=zero, evaluations=jnp.int32(1)).stop(yes, Status.SUCCESS)
    return logged(task, progress, Quality(zero, zero, ~yes), yes, Phase.START)


def residual_of(task: Task, x: Array, f: Array, g: Array) -> Array:
    finite = jnp.isfinite(x) & jnp.isfinite(f) & jnp.isfinite(g)
    violations = reformulation.violations(task.slacks(f, g))
    return max_norm(jnp.where(finite, violations, jnp.inf))


def quality_of(task: Task, point: Point) -> Quality:
    residual = residual_of(task, point.x, point.f, point.g)
    merit = reformulation.merit(task.slacks(point.f, point.g))
    merit = jnp.where(residual < jnp.inf, jnp.fmin(merit, jnp.finfo(task.precision).max), jnp.inf)
    return Quality(merit, residual, jnp.array(False))


def observe(
    task: Task,
    progress: Progress,
    point: Point,
    *,
    may_stop: Array | bool = True,
    is_nearer: Array | bool = False,
    aim: Aim | None = None,
) -> tuple[Progress, Quality]:
    """Counts an evaluation, keeps the best point, and stops the method at a likely solution.

    A point that `is_nearer` to a solution is kept whatever its Φ.
    """
    quality = quality_of(task, point)
    is_finite = quality.merit < jnp.inf
    last = cast(Trend, progress.trend)
    trend = select(is_finite, last.after(point.x, quality.merit, progress.tail is not None), last)
    stops = _stops(task, progress, point, quality, may_stop & is_finite, aim or Aim.usual(task))
    is_better = is_finite & ((quality.merit <= progress.merit) | is_nearer)

    if progress.tail is not None:
        is_beyond = max_norm(point.x) > progress.tail.horizon
        is_long_slide = (trend.outward_steps > 0) & (trend.outward_steps % _MOST_OUTWARD == 0)
        quality = quality._replace(runs_away=is_beyond & stops | is_long_slide)
        has_value = (point.f != 0) & ~task.has_given_tol
        had_value = jnp.where(progress.evaluations == 0, has_value, progress.tail.had_value)
        progress = progress._replace(tail=progress.tail._replace(had_value=had_value))
        progress = progress.suspect(quality.runs_away, Status.RAN_AWAY)
        stops &= ~is_beyond
        is_better &= ~is_beyond

    kept = progress._replace(
        x=point.x,
        f=point.f,
        g=None if task.g_is_x else point.g,
        merit=quality.merit,
        previous=None if progress.previous is None else last.x,
        tail=progress.tail and progress.tail._replace(is_sliding=trend.outward_steps >= 2),
    )
    best = select(stops | is_better | (progress.evaluations == 0), kept, progress)
    return best._replace(evaluations=best.evaluations + 1, is_candidate=stops, trend=trend), quality


def _stops(
    task: Task, progress: Progress, point: Point, quality: Quality, may_stop: Array, aim: Aim
) -> Array:
    last = cast(Trend, progress.trend)
    # A method whose point was refused must take a step before it stops again.
    is_new = (progress.refusals == 0) | (last.merit < jnp.inf) | jnp.any(point.x != last.x)
    may_stop &= progress.running & is_new
    rule = functools.partial(should_stop, task, point, quality.merit, last, progress.refusals, aim)
    if point.entries is not None:
        return may_stop & rule()
    # The rule needs Jacobians, which this method has not paid for.
    may_stop &= (quality.residual <= task.tol) | is_short(task, point.x, point.x - last.x)
    return usually_if(may_stop, rule, may_stop)


def is_short(task: Task, x: Array, step: Array) -> Array:
    return max_norm(step) <= SMALL * max_norm(jnp.maximum(jnp.abs(x), jnp.abs(task.x0)))


def given_up(progress: Progress, where: Array | bool = True) -> Progress:
    """Ends a solve that is still running, with the status that its methods have suspected."""
    status = jnp.where(progress.status < RUNNING, RUNNING - progress.status, int(Status.STALLED))
    status = jnp.where(progress.merit < jnp.inf, status, int(Status.INVALID_START))
    return progress.stop(where, status)


def out_of_iterations(task: Task, progress: Progress) -> Progress:
    has_cause = (progress.status == UNDECIDED) | (progress.status <= RUNNING_AWAY)
    status = jnp.where(has_cause, RUNNING - progress.status, int(Status.MAX_ITERATIONS))
    return progress.stop(progress.iterations >= task.options.max_iterations, status)


def final_status(task: Task, status: Array, residual: Array) -> Array:
    """An explicit `tol` must hold for the x and F that are returned, which are rounded."""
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
    *radius_and_ratio: Array,
) -> Progress:
    """Counts and logs the step to the point just observed, if it was accepted or is the start."""
    is_start = progress.evaluations == 1
    accepted = accepted & ~is_start
    if task.is_widened:  # a step that only adds digits to the start does not show in the result
        unseen = task.data_epsilon * jnp.abs(task.x0) + noise(task.x0) * max_norm(task.x0)
        accepted &= jnp.any(jnp.abs(cast(Trend, progress.trend).x - task.x0) > unseen)
    progress = progress._replace(iterations=progress.iterations + accepted)
    progress = logged(task, progress, quality, accepted | is_start, phase, *radius_and_ratio)
    return out_of_iterations(task, progress)


def logged(
    task: Task,
    progress: Progress,
    quality: Quality,
    is_logged: Array,
    phase: Phase | Array,
    radius: Array | float = jnp.nan,
    ratio: Array | float = jnp.nan,
) -> Progress:
    """Records and prints the latest point, if the options ask for that."""
    if not (task.options.history or task.options.verbose):
        return progress
    is_start = progress.evaluations == 1
    steps = (jnp.where(is_start, jnp.nan, a).astype(progress.x.dtype) for a in (radius, ratio))
    phase = jnp.where(is_start, jnp.int32(Phase.START), jnp.int32(phase))
    entry = History._make([quality.merit, quality.residual, *steps, phase])
    if task.options.verbose:
        counts = progress.iterations, progress.evaluations
        jax.debug.callback(log.show, task.as_given(entry), is_logged, *counts)
    if history := progress.history:
        is_row = is_logged & (indices(history.merit) == progress.iterations)
        return progress._replace(history=select(is_row, entry, history))
    return progress
