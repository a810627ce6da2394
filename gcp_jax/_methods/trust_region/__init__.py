"""The paper's `step`, wrapped in scaling and proximal rounds."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, is_short, observe
from gcp_jax._linalg.control import only_if, select
from gcp_jax._methods.trust_region import recovery
from gcp_jax._methods.trust_region.g_coordinates import can_follow_g, jacobians_along_g
from gcp_jax._methods.trust_region.recovery import Recovery
from gcp_jax._methods.trust_region.subproblem import Subproblem
from gcp_jax._paper import trust_region as paper
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase, Status

_PERTURBATIONS = 4  # points to try beside a start where F, G or a Jacobian is not finite


class State(NamedTuple):
    iterate: paper.Iterate
    recovery: Recovery


def init(task: Task, progress: Progress) -> State:
    return State(paper.start(task.options, task.blank_point()), recovery.init(task, progress))


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    options = task.options
    at, before = state
    jacobians = task.jacobians(at.point)
    along_g = jnp.array(False)
    if can_follow_g(task):
        jacobians, along_g = jacobians_along_g(jacobians, ~before.restarting & ~before.is_second)
    new_units = partial(recovery.scaling_at, task, before, jacobians)
    before = before._replace(scaling=only_if(before.needs_units, new_units, before.scaling))
    problem = Subproblem(task, before, jacobians, along_g)
    moved, trial = paper.step(problem, options, at, before.restarting)

    # A step that all but solves the linear model is a Newton step.
    is_plain = ~before.restarting & (before.weight == 0)
    is_newton = is_plain & (trial.predicted >= 0.99 * trial.old_merit)
    is_nearer = is_newton & is_short(task, at.point.x, trial.point.x - at.point.x)
    seen, quality = observe(task, progress, trial.point, is_nearer=is_nearer)
    is_step = (trial.accepted | seen.is_candidate) & ~before.restarting
    phase = jnp.where(options.scaling & ~before.is_second, Phase.SCALED, Phase.PLAIN)
    phase += before.weight > 0
    seen = count_step(task, seen, quality, is_step, phase, at.radius, trial.ratio)
    moved, *outcome = recovery.after_step(task, before, moved, trial, quality, seen)

    is_undefined = before.restarting & ~task.is_smooth_at(trial.point)
    after, seen, gives_up = select(is_undefined, _beside_start(task, before, seen), outcome)
    if options.gradient_tol != 0:  # section 8 stops before the trial point
        is_flat = is_plain & (trial.gradient_norm <= (options.gradient_tol or task.tol))
        seen = select(is_flat, progress.suspect(is_flat, Status.STATIONARY_POINT), seen)
        gives_up |= is_flat
    return State(moved, after), seen, gives_up


def _beside_start(task: Task, before: Recovery, progress: Progress) -> list:
    """The outcome of a restart at which F, G or a Jacobian is not finite: it tries nearby."""
    retry = before._replace(undefined_starts=before.undefined_starts + 1)
    gives_up = retry.undefined_starts > _PERTURBATIONS * task.options.stay_inside
    return [retry, progress.suspect(gives_up, Status.INVALID_START), gives_up]
