"""The stage that runs the paper's trust region, on the problems that `recovery` hands it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._boundary.model import Model
from gcp_jax._linalg.lanes import all_finite, select
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._method import trust_region
from gcp_jax._method.problem import Point
from gcp_jax._method.trust_region import TrustRegion
from gcp_jax._options import Options
from gcp_jax._solution import Status
from gcp_jax._stages import nudges, recovery
from gcp_jax._stages.along_g import can_follow_g, invert_g
from gcp_jax._stages.bookkeeping import Progress, Quality, count_step, observe
from gcp_jax._stages.frames import Framed
from gcp_jax._stages.recovery import Recovery
from gcp_jax._stages.stage import Task


class State(NamedTuple):
    trial: Array
    region: TrustRegion
    plan: Recovery
    misses: Array  # how often in a row a restart has landed where F or G is not smooth

    @property
    def is_active(self) -> bool:
        return True


def applies(model: Model, options: Options) -> bool:
    return True


def init(task: Task, progress: Progress) -> State:
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(task.linearize, progress.x))
    region, plan = trust_region.init(task.options, blank), recovery.init(task, progress.x)
    return State(progress.x, region, plan, jnp.zeros_like(progress.iterations))


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    point = task.linearize(state.trial)
    progress, quality = observe(task, progress, point)
    region, progress = _judge(task, state, progress, point, quality)

    missed = state.plan.restarting & ~task.is_smooth_at(point)
    misses = jnp.where(missed, state.misses + 1, 0)
    progress = progress.stop(misses > nudges.allowed(task), Status.INVALID_START)

    plan, jacobians = recovery.resume(task, state.plan, region.point)
    was_stuck = recovery.is_stuck(task.options, state.region)
    plan, region, reviewed = recovery.review(task, plan, region, progress, quality, was_stuck)
    plan, progress = select(missed, (state.plan, progress), (plan, reviewed))

    region, s, progress = _propose(task, plan, region, jacobians, progress)
    trial = _next_trial(task, plan, region.point, s, misses, progress.running)
    return State(jnp.where(progress.running, trial, progress.x), region, plan, misses), progress


def _judge(
    task: Task, state: State, progress: Progress, point: Point, quality: Quality
) -> tuple[TrustRegion, Progress]:
    """Step 3, or Step 0 where the trial point was a restart."""
    plan, old = state.plan, state.region
    region, accepted, ratio = trust_region.judge(Framed(task, plan.frame), task.options, old, point)
    region = select(plan.restarting, trust_region.init(task.options, point), region)
    accepted = (accepted | quality.ends) & ~plan.restarting
    return region, count_step(task, progress, quality, accepted, plan.phase, old.radius, ratio)


def _propose(
    task: Task, plan: Recovery, region: TrustRegion, jacobians: Jacobians, progress: Progress
) -> tuple[TrustRegion, Array, Progress]:
    """Steps 1 and 2, with ŝ in the user's units, and section 8's test for a stationary point."""
    options, frame, needed = task.options, plan.frame, progress.running & ~plan.restarting
    region, s = lax.cond(
        jnp.any(needed),
        lambda: trust_region.propose(Framed(task, frame, jacobians), options, region, needed),
        lambda: (region, jnp.zeros_like(progress.x)),
    )
    if options.gradient_tol != 0:
        is_flat = region.gradient_norm <= (options.gradient_tol or task.tol)
        progress = progress.stop(needed & (frame.weight == 0) & is_flat, Status.STATIONARY_POINT)
    s = frame.step_scale * s
    return region, jnp.where(all_finite(s), s, 0), progress


def _next_trial(
    task: Task, plan: Recovery, point: Point, s: Array, misses: Array, running: Array
) -> Array:
    """x + s, or the centre of a restart, or a point beside a centre that was missed."""
    trial = jnp.where(plan.restarting, plan.centre, point.x + s)
    if task.options.stay_inside:
        lower, upper = (task.lower, task.upper) if task.g_is_x else (-jnp.inf, jnp.inf)
        beside = nudges.beside(trial, misses, lower, upper)
        trial = jnp.where(misses > 0, beside, jnp.clip(trial, lower, upper))
    if can_follow_g(task):
        target, follows_g = _target_of_g(task, plan, point, s, misses)
        follows_g &= running
        trial = jnp.where(follows_g, invert_g(task, point.x, target, follows_g), trial)
    return trial


def _target_of_g(
    task: Task, plan: Recovery, point: Point, s: Array, misses: Array
) -> tuple[Array, Array]:
    """Where G is to go, and if: along s, or after a first miss to just inside its bounds."""
    moves_inside = (misses == 1) & all_finite(point.g)
    inside = nudges.beside(
        jnp.clip(point.g, task.lower, task.upper), misses, task.lower, task.upper
    )
    is_step = plan.frame.along_g & ~plan.restarting
    return jnp.where(moves_inside, inside, point.g + s), moves_inside | is_step
