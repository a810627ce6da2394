"""What the trust region does when it stalls: proximal rounds (Billups and Ferris 1997).

A round loosely solves F + λ(G - G(centre)), which is better behaved the larger λ is. It then moves
the centre there and lowers λ. A round that stalls is redone with a larger λ. If the rounds fail,
a second attempt begins at x0, in the user's own units and with the signs of any equations reversed.

The constants were tuned on `benchmarks.robustness`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import RUNNING_AWAY, Progress, Quality, starting_point
from gcp_jax._linalg.control import select
from gcp_jax._linalg.matrix import Identity, Jacobians, equilibrate
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._methods import equation_signs
from gcp_jax._methods.scaling import Scaling
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import residual
from gcp_jax._paper.trust_region import Iterate, Trial
from gcp_jax._problem.task import Task
from gcp_jax._solution import Status
from gcp_jax._tolerances import ROUNDING, epsilon, half_precision

_SUFFICIENT_FALL = 0.8  # of Φ, for a step to count as progress
_ROUND_FALL = 1e-2  # of Φ, for a round to end
_WEIGHT_FALL = (0.1, 0.7)  # λ falls as fast as ‖H‖ does, within these factors
_WEIGHT_RISE = 10.0
_LEAST_RETRY_WEIGHT = 0.01
_CLIMBING_WEIGHT = 5.0  # well above the scaled slope of a falling F, which is -1
_LEAST_WEIGHT = 1e-7  # below it, λ is 0
_MOST_STALLS = 6
_DIVERGED = 1e3  # a rise in Φ since x0 which, with a stall, ends the rounds
_RESCALING_GROWTH = 100  # of x
_STEPS_AT_ROUNDING = 5  # without progress, before rounding errors are suspected


class Recovery(NamedTuple):
    scaling: Scaling
    centre: Array  # of the round, and where a restart begins
    centre_g: Array
    weight: Array  # λ
    stalls: Array
    centre_merit: Any = 0.0  # the user's Φ at the centre
    first_merit: Any = 0.0  # and where the rounds began
    target: Any = 0.0  # the value of the round's Φ that would be progress
    round_target: Any = 0.0  # the one that ends the round; zero until its first step
    stalled_steps: Any = 0
    restarting: Any = True  # whether the next point to evaluate is the centre
    needs_units: Any = False  # whether the last one was
    undefined_starts: Any = 0  # restarts in a row at which F or G was not smooth
    is_second: Any = False  # of the attempts


def init(task: Task, progress: Progress) -> Recovery:
    """If steps from x0 have led astray, they would do so again. Then it begins with the rounds."""
    x = progress.x
    has_failed = (progress.status == RUNNING_AWAY) | (progress.refusals > 0)
    is_repeat = has_failed & jnp.all(x == starting_point(task)) & task.options.proximal
    weight = jnp.where(is_repeat, _CLIMBING_WEIGHT * (1 + progress.refusals).astype(x.dtype), 0)
    return Recovery(Scaling.identity(x, task.g_is_x), x, x, weight, is_repeat.astype(jnp.int32))


def scaling_at(task: Task, recovery: Recovery, jacobians: Jacobians) -> Scaling:
    """Units that balance these Jacobians, with signs under which a larger λ helps."""
    scaling = Scaling.identity(recovery.centre, task.g_is_x)
    if task.options.scaling:
        balanced = Scaling.of(jacobians, *equilibrate(jacobians.f, recovery.centre))
        scaling = select(recovery.is_second, scaling, balanced)
    if not (task.model.has_equations and task.options.proximal):
        return scaling
    f = equation_signs.signs(task, jacobians) * scaling.f
    return scaling._replace(f=jnp.where(recovery.is_second & task.is_equation, -f, f))


def after_step(
    task: Task, recovery: Recovery, at: Iterate, trial: Trial, quality: Quality, progress: Progress
) -> tuple[Iterate, Recovery, Progress, Array]:
    """Goes on, or restarts. The last result says whether to give up."""
    # The way back from a tail leads uphill in Φ.
    climbs = progress.status == RUNNING_AWAY
    merit = quality.merit
    has_risen = recovery.restarting & ~climbs & (recovery.stalls > 1)
    has_risen &= merit > _DIVERGED * recovery.first_merit
    recovery, begins = _in_round(task, recovery, at, trial, merit, climbs)
    at = at._replace(recent=jnp.where(begins, 0, at.recent))

    is_stuck = ~begins & _predicts_no_fall(task, trial)
    is_slow = is_stuck | (recovery.stalled_steps >= _STEPS_AT_ROUNDING)
    at_rounding = is_slow & _is_rounding(task, at.point)
    is_out_of_patience = recovery.stalled_steps >= (task.options.patience or 2**31 - 1)
    has_stalled = is_stuck | is_out_of_patience | at_rounding | has_risen | quality.runs_away

    is_hopeless = has_risen | at_rounding & (recovery.stalls > 0)
    restart, gives_up = _after_stall(task, recovery, is_hopeless)
    # Units that were taken far from here may be the cause, so the first answer is new ones.
    has_outgrown = max_norm(at.point.x) > _RESCALING_GROWTH * max_norm(recovery.centre)
    rescales = has_outgrown & (recovery.stalls == 0) & ~at_rounding & ~quality.runs_away
    rescales &= task.options.scaling & ~recovery.is_second
    restart = select(rescales, recovery._replace(centre=at.point.x), restart)
    restart = restart._replace(restarting=True, needs_units=False)
    progress = progress.suspect(at_rounding, Status.PRECISION_LIMIT)
    return at, select(has_stalled, restart, recovery), progress, has_stalled & gives_up & ~rescales


def _in_round(
    task: Task, old: Recovery, at: Iterate, trial: Trial, merit: Array, climbs: Array
) -> tuple[Recovery, Array]:
    """Notes the progress of the present round, and says whether a new one begins here."""
    value = at.recent[0]
    is_first_step = old.round_target == 0
    round_target = jnp.where(is_first_step, _ROUND_FALL * trial.old_merit, old.round_target)
    target = jnp.where(is_first_step, _SUFFICIENT_FALL * trial.old_merit, old.target)
    has_ended = trial.accepted & (old.weight > 0) & (value <= round_target)

    lower = old.weight * jnp.clip(jnp.sqrt(merit / old.centre_merit), *_WEIGHT_FALL)
    weight = jnp.where(climbs & (merit > old.centre_merit), _CLIMBING_WEIGHT, lower)
    begins = old.restarting | has_ended
    has_gained = begins | (value < target)
    new = old._replace(
        centre=jnp.where(begins, at.point.x, old.centre),
        centre_g=jnp.where(begins, at.point.g, old.centre_g),
        weight=jnp.where(has_ended, jnp.where(weight >= _LEAST_WEIGHT, weight, 0), old.weight),
        centre_merit=jnp.where(begins, merit, old.centre_merit),
        first_merit=jnp.where(old.restarting & (old.stalls == 1), merit, old.first_merit),
        target=jnp.where(has_gained, _SUFFICIENT_FALL * value, target),
        round_target=jnp.where(begins, 0, round_target),
        stalled_steps=jnp.where(has_gained, 0, old.stalled_steps + 1),
        restarting=jnp.array(False),
        needs_units=old.restarting | climbs & has_ended,
        undefined_starts=jnp.int32(0),
    )
    return new, begins


def _predicts_no_fall(task: Task, trial: Trial) -> Array:
    """Without a limit on patience, the method goes on for as long as Φ could change at all."""
    merit = trial.old_merit
    least_share = half_precision(merit) if task.options.patience else epsilon(merit) ** 2
    return ~(trial.predicted > least_share * merit)


def _is_rounding(task: Task, point: Point) -> Array:
    """Whether rounding x alone could explain every violation above the tolerance."""
    of_f, of_g = task.jacobians(point)
    slacks = task.slacks(point.f, point.g)
    unit = ROUNDING * epsilon(point.x)
    terms = (a.term_sizes(point.x) for a in (of_f, of_g or Identity()))
    # A point within the tolerance is still at work only because that is not near enough.
    tol = jnp.where(residual(slacks) <= task.tol, 0, task.tol)
    return slacks.hold_within(*(jnp.maximum(unit * own, tol) for own in terms)).all()


def _after_stall(task: Task, old: Recovery, is_hopeless: Array) -> tuple[Recovery, Array]:
    """The round that answers a stall, and whether there is nothing left to try."""
    has_failed = is_hopeless | (old.stalls >= (_MOST_STALLS if task.options.proximal else 0))
    heavier = jnp.maximum(_WEIGHT_RISE * old.weight, _LEAST_RETRY_WEIGHT)
    new = old._replace(
        centre=jnp.where(has_failed | (old.stalls == 0), starting_point(task), old.centre),
        weight=jnp.where(has_failed, 0, jnp.where(old.stalls == 0, 1, heavier)),
        stalls=jnp.where(has_failed, 0, old.stalls + 1),
        is_second=old.is_second | has_failed,
    )
    second_differs = task.options.scaling or task.options.proximal and task.model.has_equations
    return new, has_failed & (old.is_second | (not second_differs))
