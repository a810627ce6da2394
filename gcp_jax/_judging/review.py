"""What becomes of an instance when a method has stopped or given up: it ends, or it goes on."""

from functools import partial
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging import success
from gcp_jax._judging.progress import (
    LEAVING_SADDLE,
    RUNNING_AWAY,
    Progress,
    given_up,
    merit_of,
    out_of_iterations,
    residual_of,
    starting_point,
)
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._solution import Status

_MOST_SADDLES = 6
_MOST_REFUSALS = 3  # of one method's points, after which the next method takes over


def review(task: Task, progress: Progress, methods: tuple, present: tuple) -> Progress:
    """Judges the best point. `methods` is the whole list, of which this program holds those `present`."""
    stages = len(methods)
    is_last = progress.stage == stages - 1
    # A method that has given up may be far off and still within the data's own rounding.
    allows_for_data = progress.is_candidate | is_last | ~progress.is_open
    point = task.linearize(progress.x)
    if task.model.is_affine and task.model.is_given_as_data:  # which spares a product
        point = point._replace(f=progress.f)
    verdict = success.judge(task, point, progress.previous, allows_for_data)
    is_valid = (progress.merit < jnp.inf) & (progress.status != int(Status.INVALID_BOUNDS))
    is_solution, is_astray = verdict.is_solution & is_valid, verdict.is_undetermined
    cause: Any = Status.PRECISION_LIMIT
    if (tail := progress.tail) is not None:
        # If the rows came to hold in a slide, no point is a solution that lies even half as far out.
        size, start = max_norm(progress.x), max_norm(task.x0)
        has_slid = is_solution & tail.is_sliding & ~task.has_given_tol
        horizon = jnp.where(has_slid, jnp.minimum((size + start) / 2, tail.horizon), tail.horizon)
        progress = progress._replace(tail=tail._replace(horizon=horizon))
        is_astray |= has_slid | (size > horizon)
        is_solution &= ~is_astray
        cause = jnp.where(
            has_slid | (size > 2 * start), jnp.int32(Status.RAN_AWAY), jnp.int32(cause)
        )
    sides = task.model.kind.sides(task, verdict.sides, verdict.is_tight)
    solved = progress._replace(
        status=jnp.int32(Status.SUCCESS), sides=sides, resolution=verdict.resolution
    )
    if task.model.tests_curvature and present == ("dual",):  # which shows P definite, or hands on
        is_solution &= progress.is_minimum
    elif task.model.tests_curvature:
        solved = _unless_at_saddle(task, progress, solved, point, verdict, is_solution, methods)

    refused = _going_on(task, progress.suspect(is_astray, cause), stages)
    starts_over = is_astray | (refused.status == RUNNING_AWAY) & ~progress.is_candidate
    refused = select(starts_over & refused.is_open, _from_the_start(task, refused), refused)
    return _as_returned(task, select(is_solution, solved, refused))


def _unless_at_saddle(
    task: Task,
    progress: Progress,
    solved: Progress,
    point: Point,
    verdict: success.Verdict,
    is_solution: Array,
    methods: tuple,
) -> Progress:
    """From a saddle, `descent` goes on downhill; or the whole list does, if it has none."""
    is_proved = cast(Array, progress.is_minimum)
    examine = partial(task.model.kind.second_order, task, point, verdict)
    is_minimum, step = only_if(
        is_solution & ~is_proved, examine, (is_proved, jnp.zeros_like(point.x))
    )
    stuck = progress._replace(status=jnp.int32(Status.SADDLE_POINT))
    leaving = progress._replace(
        x=task.clip(point.x + step),
        merit=jnp.full_like(progress.merit, jnp.finfo(task.precision).max),
        status=jnp.int32(LEAVING_SADDLE),
        stage=jnp.int32(methods.index("descent") if "descent" in methods else 0),
        refusals=jnp.int32(0),
        is_candidate=jnp.array(False),
        saddles=progress.saddles + 1,
    )
    may_leave = (progress.saddles < _MOST_SADDLES) & (
        progress.iterations < task.options.max_iterations
    )
    return select(
        step.any(), select(may_leave, leaving, stuck), solved._replace(is_minimum=is_minimum)
    )


def _going_on(task: Task, progress: Progress, stages: int) -> Progress:
    """A method that only stopped too soon goes on from its point. Any other hands over."""
    stays = progress.is_candidate & (progress.refusals < _MOST_REFUSALS)
    progress = progress._replace(
        stage=progress.stage + ~stays,
        refusals=jnp.where(stays, progress.refusals + 1, 0),
        is_candidate=jnp.array(False),
    )
    return given_up(out_of_iterations(task, progress), progress.stage >= stages)


def _from_the_start(task: Task, progress: Progress) -> Progress:
    """The next point that a method evaluates will be the best."""
    x, worst = starting_point(task), jnp.finfo(task.precision).max
    return progress._replace(x=x, f=jnp.nan * x, merit=jnp.full_like(progress.merit, worst))


def _as_returned(task: Task, progress: Progress) -> Progress:
    """x in the user's precision, with the F and Φ that the user's problem has there."""
    posed = task.model.kind.as_posed(task)
    if not task.is_widened and posed is task:
        return progress
    largest = float(jnp.finfo(task.precision).max)
    x = jnp.where(jnp.isfinite(progress.x), jnp.clip(progress.x, -largest, largest), progress.x)
    x = lax.optimization_barrier(task.as_given(x)).astype(x.dtype)
    point = Point(x, *posed.values(x))
    merit = merit_of(task, point, residual_of(task, *point[:3]))
    return progress._replace(
        x=x, f=point.f, merit=jnp.where(progress.is_open, progress.merit, merit)
    )
