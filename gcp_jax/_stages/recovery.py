"""What to try when the trust region stalls.

There are two attempts, on the equilibrated problem and then on the user's own, and a third with the
equations' signs reversed if there are any. When one stalls, it turns to proximal rounds.
A round loosely solves F + λ(G - G(centre)), which is better behaved the
larger λ is, then moves the centre there and lowers λ. A round that stalls is redone with more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.lanes import epsilon, select, where_needed
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._method.problem import Point
from gcp_jax._method.trust_region import TrustRegion
from gcp_jax._options import Options
from gcp_jax._solution import Phase, Status
from gcp_jax._stages import accuracy, frames, orientation
from gcp_jax._stages.along_g import can_follow_g, jacobians_along_g
from gcp_jax._stages.bookkeeping import Progress, Quality, starting_point
from gcp_jax._stages.frames import Frame, Framed
from gcp_jax._stages.stage import Task

_SCALED, _PLAIN, _REVERSED = range(3)  # the attempts
_PROGRESS = 0.8  # the fall in Φ that resets the wait
_ROUND_GOAL = 1e-2  # the fall in Φ that ends a proximal round
_WEIGHT_FALL = (0.1, 0.7)  # λ falls as fast as ‖H‖ does, within these factors
_WEIGHT_RISE, _LEAST_RETRY_WEIGHT = 10.0, 0.01
_LEAST_WEIGHT = 1e-7  # below it, λ is 0
_MOST_STALLS = 6  # in one attempt
_RUNAWAY = 1e3  # a rise in Φ since x0 which, with a stall, shows that the rounds lead nowhere
_WAIT_AT_ROUNDING = 5


class Recovery(NamedTuple):
    frame: Frame
    centre: Array  # where the next restart begins
    restarting: Array  # whether the trial point is that centre, not a step
    attempt: Array
    signs: Array  # of F in the proximal rounds
    stalls: Array
    waited: Array  # trial steps since the last progress
    target: Array  # the value of Φ that would be progress
    round_goal: Array
    first_merit: Array  # the user's Φ where the proximal rounds began

    @property
    def is_scaled(self) -> Array:
        return self.attempt == _SCALED

    @property
    def phase(self) -> Array:
        return jnp.where(self.is_scaled, Phase.SCALED, Phase.PLAIN) + (self.frame.weight > 0)


def init(task: Task, x: Array) -> Recovery:
    zero, count = jnp.zeros_like(x[0]), jnp.zeros(x.shape[1:], jnp.int32)
    is_scaled = task.options.scaling or can_follow_g(task)
    flags = jnp.ones_like(count, bool), count + (_SCALED if is_scaled else _PLAIN), jnp.ones_like(x)
    return Recovery(frames.identity(x), x, *flags, count, count, zero, zero, zero)


def resume(task: Task, recovery: Recovery, point: Point) -> tuple[Recovery, Jacobians]:
    """Sets up the frame where a restart has arrived, and gives the Jacobians for it."""
    arrived, frame = recovery.restarting, recovery.frame
    if can_follow_g(task):
        wanted = jnp.where(arrived, recovery.is_scaled, frame.along_g)
        jacobians, along_g = jacobians_along_g(point, wanted)
        frame = frame._replace(along_g=along_g)
    else:
        jacobians = task.jacobians(point)

    if task.options.proximal:
        is_first_round = arrived & (recovery.stalls == 1)
        signs = orientation.signs(task, jacobians, is_first_round)
        signs = jnp.where((recovery.attempt == _REVERSED) & task.is_equation, -signs, signs)
        recovery = recovery._replace(signs=jnp.where(is_first_round, signs, recovery.signs))

    def new_frame() -> Frame:
        new = frames.identity(point.x)._replace(
            weight=frame.weight, anchor=point.g, along_g=frame.along_g
        )
        if task.options.scaling:
            new = select(recovery.is_scaled, frames.equilibrated(new, jacobians), new)
        return new._replace(f_scale=recovery.signs * new.f_scale)

    return recovery._replace(frame=where_needed(arrived, new_frame, frame)), jacobians


def _after_stall(task: Task, recovery: Recovery, ran_away: Array) -> tuple[Recovery, Array]:
    """The restart that answers a stall, and whether there is nothing left to try."""
    stalls = recovery.stalls + 1
    is_spent = ran_away | (stalls > (_MOST_STALLS if task.options.proximal else 0))
    weight = jnp.maximum(_WEIGHT_RISE * recovery.frame.weight, _LEAST_RETRY_WEIGHT)
    weight = jnp.where(stalls == 1, 1, weight)
    from_start = is_spent | (stalls == 1)
    # Signs matter only to the rounds, so the third attempt begins with its first.
    has_signs = jnp.any(task.is_equation, axis=0) & task.model.has_equations & task.options.proximal
    reverses = has_signs & (recovery.attempt == _PLAIN)
    restart = recovery._replace(
        frame=recovery.frame._replace(
            weight=jnp.where(is_spent, reverses.astype(weight.dtype), weight)
        ),
        centre=jnp.where(from_start, starting_point(task), recovery.centre),
        restarting=jnp.ones_like(is_spent),
        attempt=recovery.attempt + is_spent,
        stalls=jnp.where(is_spent, reverses.astype(stalls.dtype), stalls),
    )
    return restart, is_spent & ~recovery.is_scaled & ~reverses


def review(
    task: Task,
    recovery: Recovery,
    region: TrustRegion,
    progress: Progress,
    quality: Quality,
    was_stuck: Array,
) -> tuple[Recovery, TrustRegion, Progress]:
    """After Step 3: carry on, begin the next proximal round, restart, or give up."""
    arrived = recovery.restarting
    recovery, begins = _follow_rounds(task, recovery, region, quality)
    region = region._replace(recent=jnp.where(begins, 0, region.recent))

    was_stuck &= ~begins
    is_slow = was_stuck | (recovery.waited >= _WAIT_AT_ROUNDING)
    tol = jnp.where(progress.has_succeeded, jnp.zeros_like(region.merit), task.tol)
    at_rounding = is_slow & accuracy.is_rounding(task, region.point, tol)
    is_final = ~accuracy.has_drifted(task, region.point.x) | ~recovery.is_scaled
    progress = progress.stop(at_rounding & is_final, Status.PRECISION_LIMIT)

    has_risen = arrived & (quality.merit > _RUNAWAY * recovery.first_merit)
    ran_away = (recovery.stalls > 0) & (has_risen | at_rounding)
    stalled = was_stuck | at_rounding | ran_away | _is_out_of_patience(task, recovery)
    restart, is_hopeless = _after_stall(task, recovery, ran_away)
    progress = progress.stop(stalled & is_hopeless, Status.STALLED)
    return select(stalled, restart, recovery), region, progress


def _follow_rounds(
    task: Task, recovery: Recovery, region: TrustRegion, quality: Quality
) -> tuple[Recovery, Array]:
    """Notes the progress of the current round, and says whether a new one begins here."""
    arrived, frame, point = recovery.restarting, recovery.frame, region.point
    # At a centre the proximal term vanishes, so a new round's Φ is the plain one.
    plain_merit = Framed(task, frame._replace(weight=jnp.zeros_like(frame.weight))).merit(point)
    is_won = ~arrived & (frame.weight > 0) & (region.merit <= recovery.round_goal)
    fall = jnp.clip(jnp.sqrt(_ROUND_GOAL * plain_merit / recovery.round_goal), *_WEIGHT_FALL)
    weight = jnp.where(is_won, fall * frame.weight, frame.weight)
    weight = jnp.where(weight >= _LEAST_WEIGHT, weight, 0)

    begins = arrived | is_won
    current = jnp.where(begins, plain_merit, region.merit)
    improved = begins | (current < recovery.target)
    is_first_round = arrived & (recovery.stalls == 1)
    recovery = recovery._replace(
        frame=frame._replace(weight=weight, anchor=jnp.where(begins, point.g, frame.anchor)),
        centre=jnp.where(begins, point.x, recovery.centre),
        restarting=jnp.zeros_like(arrived),
        waited=jnp.where(improved, 0, recovery.waited + 1),
        target=jnp.where(improved, _PROGRESS * current, recovery.target),
        round_goal=jnp.where(begins, _ROUND_GOAL * current, recovery.round_goal),
        first_merit=jnp.where(is_first_round, quality.merit, recovery.first_merit),
    )
    return recovery, begins


def _is_out_of_patience(task: Task, recovery: Recovery) -> Array | bool:
    return task.options.patience is not None and recovery.waited >= task.options.patience


def is_stuck(options: Options, state: TrustRegion) -> Array:
    """Whether the proposed step promised nothing: ∇Φ is zero or the region has collapsed."""
    # Without a limit on patience, go on for as long as Φ could change at all.
    power = 2 if options.patience is None else 0.5
    return ~(state.predicted > epsilon(state.merit) ** power * state.merit)
