"""What becomes of an instance when a method has stopped or given up: it ends, or it goes on."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging import success
from gcp_jax._judging.progress import (
    LEAVING_SADDLE,
    RUNNING_AWAY,
    Progress,
    given_up,
    out_of_iterations,
    quality_of,
    starting_point,
)
from gcp_jax._judging.success import Verdict
from gcp_jax._linalg.control import only_if, rarely_if, select
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._solution import Status

_MOST_SADDLES = 6  # that one solve may leave
_MOST_REFUSALS = 3  # of one method's points, after which the next method takes over


def review(task: Task, progress: Progress, methods: tuple, present: tuple) -> Progress:
    """Judges the best point. Of the list of `methods`, this program holds those `present`."""
    point = task.linearize(progress.x)
    if task.model.is_affine and task.model.is_given_as_data:  # which spares a product
        point = point._replace(f=progress.f)
    # A method that has given up may be far off and still within the data's own rounding.
    is_last = (progress.stage == len(methods) - 1) | ~progress.is_open
    verdict = success.judge(task, point, progress.previous, progress.is_candidate | is_last)
    is_valid = (progress.merit < jnp.inf) & (progress.status != int(Status.INVALID_BOUNDS))
    progress, is_astray = _with_suspicion(task, progress, verdict)
    is_solution = verdict.is_solution & is_valid & ~is_astray

    sides = task.model.kind.sides(task, verdict.sides, verdict.is_tight)
    solved = progress._replace(sides=sides, resolution=verdict.resolution)
    solved = solved._replace(status=jnp.int32(Status.SUCCESS))
    if task.model.tests_curvature and present == ("dual",):  # which shows P definite, or hands on
        is_solution &= progress.is_minimum
    elif task.model.tests_curvature:
        examine = partial(task.model.kind.second_order, task, point, verdict)
        untested = progress.is_minimum, jnp.zeros_like(point.x)
        branch = rarely_if if task.shared else only_if  # then `dual` has settled nearly all
        is_minimum, step = branch(is_solution & ~progress.is_minimum, examine, untested)
        at_saddle = _off_the_saddle(task, progress, step, methods)
        solved = select(step.any(), at_saddle, solved._replace(is_minimum=is_minimum))

    refused = _going_on(task, progress, len(methods))
    starts_over = is_astray | (refused.status == RUNNING_AWAY) & ~progress.is_candidate
    anew = _from(task, refused, starting_point(task))
    refused = select(starts_over & refused.is_open, anew, refused)
    return _as_returned(task, select(is_solution, solved, refused))


def _with_suspicion(task: Task, progress: Progress, verdict: Verdict) -> tuple[Progress, Array]:
    """Notes whether the rows hold only because x is far along a ray or a tail."""
    tail = progress.tail
    is_astray = verdict.is_undetermined
    if tail is None:
        return progress.suspect(is_astray, Status.PRECISION_LIMIT), is_astray
    # If the rows came to hold in a slide, no point is a solution that lies even half as far out.
    size = max_norm(progress.x)
    start = max_norm(task.x0)
    has_slid = verdict.is_solution & tail.is_sliding & ~task.has_given_tol
    horizon = jnp.where(has_slid, jnp.minimum((size + start) / 2, tail.horizon), tail.horizon)
    is_astray |= has_slid | (size > horizon)
    cause = jnp.where(has_slid | (size > 2 * start), Status.RAN_AWAY, Status.PRECISION_LIMIT)
    progress = progress._replace(tail=tail._replace(horizon=horizon))
    return progress.suspect(is_astray, cause), is_astray


def _off_the_saddle(task: Task, progress: Progress, step: Array, methods: tuple) -> Progress:
    """`descent` goes on from a step downhill; or the whole list does, if it has none."""
    leaving = _from(task, progress, task.clip(progress.x + step))._replace(
        status=jnp.int32(LEAVING_SADDLE),
        stage=jnp.int32(methods.index("descent") if "descent" in methods else 0),
        refusals=jnp.int32(0),
        is_candidate=jnp.array(False),
        saddles=progress.saddles + 1,
    )
    has_steps = progress.iterations < task.options.max_iterations
    stuck = progress._replace(status=jnp.int32(Status.SADDLE_POINT))
    return select(has_steps & (progress.saddles < _MOST_SADDLES), leaving, stuck)


def _going_on(task: Task, progress: Progress, stages: int) -> Progress:
    """A method that only stopped too soon goes on from its point. Any other hands over."""
    stays = progress.is_candidate & (progress.refusals < _MOST_REFUSALS)
    progress = progress._replace(
        stage=progress.stage + ~stays,
        refusals=jnp.where(stays, progress.refusals + 1, 0),
        is_candidate=jnp.array(False),
    )
    return given_up(out_of_iterations(task, progress), progress.stage >= stages)


def _from(task: Task, progress: Progress, x: Array) -> Progress:
    """The next method begins at x, and the first point that it evaluates will be the best."""
    worst = jnp.full_like(progress.merit, jnp.finfo(task.precision).max)
    return progress._replace(x=x, f=jnp.nan * x, merit=worst)


def _as_returned(task: Task, progress: Progress) -> Progress:
    """x in the user's precision, with the F and Φ that the user's problem has there."""
    posed = task.model.kind.as_posed(task)
    if not task.is_widened and posed is task:
        return progress
    largest = float(jnp.finfo(task.precision).max)
    x = jnp.where(jnp.isfinite(progress.x), jnp.clip(progress.x, -largest, largest), progress.x)
    x = lax.optimization_barrier(task.as_given(x)).astype(x.dtype)
    point = Point(x, *posed.values(x))
    merit = jnp.where(progress.is_open, progress.merit, quality_of(task, point).merit)
    return progress._replace(x=x, f=point.f, merit=merit)
