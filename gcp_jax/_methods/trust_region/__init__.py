"""The paper's `step`, wrapped in scaling, restarts and proximal rounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, is_short, observe
from gcp_jax._linalg.control import select
from gcp_jax._methods.trust_region import restarts
from gcp_jax._methods.trust_region.g_coordinates import can_follow_g, jacobians_along_g
from gcp_jax._methods.trust_region.restarts import Attempt
from gcp_jax._methods.trust_region.subproblem import Subproblem
from gcp_jax._paper import trust_region as paper
from gcp_jax._problem.task import Task
from gcp_jax._solution import Status

_PERTURBATIONS = 4  # points to try beside a start where F, G or a Jacobian is not finite


class State(NamedTuple):
    iterate: paper.Iterate
    attempt: Attempt
    along_g: Array | None  # whether steps are changes of G; None where they cannot be


def init(task: Task, progress: Progress) -> State:
    iterate = paper.start(task.options, task.blank_point())
    along_g = jnp.array(False) if can_follow_g(task) else None
    return State(iterate, restarts.first_attempt(task, progress), along_g)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    options, (at, attempt, along_g) = task.options, state
    if along_g is None:
        jacobians = task.jacobians(at.point)
    else:
        wanted = jnp.where(attempt.has_restarted, attempt.is_scaled, along_g) & ~attempt.restarting
        jacobians, along_g = jacobians_along_g(task.jacobians(at.point), wanted)
    attempt = restarts.with_scaling(task, attempt, jacobians)
    problem = Subproblem(task, attempt, jacobians, False if along_g is None else along_g)
    after, trial = paper.step(problem, options, at, attempt.restarting)

    # A step that all but solves the linear model is a Newton step.
    is_plain = ~attempt.restarting & (attempt.weight == 0)
    is_newton = is_plain & (trial.predicted >= 0.99 * trial.old_merit)
    is_nearer = is_newton & is_short(task, at.point.x, trial.point.x - at.point.x)
    seen, quality = observe(task, progress, trial.point, is_nearer=is_nearer)
    is_step = (trial.accepted | seen.is_candidate) & ~attempt.restarting
    seen = count_step(task, seen, quality, is_step, attempt.phase, at.radius, trial.ratio)

    is_undefined = attempt.restarting & ~task.is_smooth_at(trial.point)
    retry = attempt._replace(undefined_starts=attempt.undefined_starts + 1)
    is_refused = retry.undefined_starts > _PERTURBATIONS * options.stay_inside
    refused = retry, seen.suspect(is_refused, Status.INVALID_START), is_refused
    after, *reviewed = restarts.review(task, attempt, after, trial, quality, seen)
    outcome: Any = select(is_undefined, refused, tuple(reviewed))
    if options.gradient_tol != 0:  # section 8 stops before the trial point
        is_flat = is_plain & (trial.gradient_norm <= (options.gradient_tol or task.tol))
        flat = outcome[0], progress.suspect(is_flat, Status.STATIONARY_POINT), is_flat
        outcome = select(is_flat, flat, outcome)
    attempt, progress, gives_up = outcome
    return State(after, attempt, along_g), progress, gives_up
