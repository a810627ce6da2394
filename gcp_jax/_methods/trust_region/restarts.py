"""What to try when the trust region stalls.

There are two attempts, on the equilibrated problem and then on the user's own, and a third with the
equations' signs reversed if there are any. When one stalls, it turns to proximal rounds (Billups
and Ferris 1997). A round loosely solves F + λ(G - G(centre)), which is better behaved the larger λ
is, then moves the centre there and lowers λ. A round that stalls is redone with a larger λ.

The constants were fixed on `benchmarks.robustness`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import RUNNING_AWAY, Progress, Quality, starting_point
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.matrix import Jacobians, equilibrate
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._methods import equation_signs
from gcp_jax._methods.scaling import Scaling
from gcp_jax._methods.trust_region.g_coordinates import can_follow_g
from gcp_jax._paper import reformulation
from gcp_jax._paper.problem import Point
from gcp_jax._paper.trust_region import Iterate, Trial
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase, Status
from gcp_jax._tolerances import ROUNDING, epsilon, half_precision

_SCALED, _PLAIN, _REVERSED = range(3)  # the attempts
_SUFFICIENT_FALL = 0.8  # of Φ, for a step to count as progress
_ROUND_FALL = 1e-2  # of Φ, for a proximal round to end
_WEIGHT_FALL = (0.1, 0.7)  # λ falls as fast as ‖H‖ does, within these factors
_WEIGHT_RISE, _LEAST_RETRY_WEIGHT = 10.0, 0.01
_CLIMBING_WEIGHT = 5.0  # well above a falling F's scaled slope of -1; tuned on logit markets
_LEAST_WEIGHT = 1e-7  # below it, λ is 0
_MOST_STALLS = 6  # in one attempt
_DIVERGED = 1e3  # a rise in Φ since x0 which, with a stall, ends the rounds
_RESCALING_GROWTH = 100  # of x
_STEPS_AT_ROUNDING = 5  # without progress, before rounding errors are suspected


class Attempt(NamedTuple):
    number: Any
    scaling: Scaling
    signs: Array | None  # of F in the proximal rounds; None if there are no equations
    centre: Array  # of the round, and where a restart begins
    centre_g: Array | None  # None for G(x) = x
    centre_merit: Any = 0.0  # the user's Φ there
    weight: Any = 0.0  # λ
    restarting: Any = True  # whether the next point to evaluate is the centre
    has_restarted: Any = False  # whether the last one was
    undefined_starts: Any = 0  # restarts in a row at which F or G was not smooth
    stalls: Any = 0
    stalled_steps: Any = 0
    target: Any = 0.0  # the value of Φ that would be progress
    round_target: Any = 0.0  # the one that ends the round; zero until its first step
    first_merit: Any = 0.0  # the user's Φ where the proximal rounds began

    @property
    def is_scaled(self) -> Array:
        return self.number == _SCALED

    @property
    def phase(self) -> Array:
        return jnp.where(self.is_scaled, Phase.SCALED, Phase.PLAIN) + (self.weight > 0)


def first_attempt(task: Task, progress: Progress) -> Attempt:
    """After a runaway, the same steps would slide the same way, so it begins with the rounds."""
    x, number = progress.x, _SCALED if task.options.scaling or can_follow_g(task) else _PLAIN
    signs, g = jnp.ones_like(x) if _has_signs(task) else None, None if task.g_is_x else x
    stalls = (
        (progress.status == RUNNING_AWAY) & (progress.refusals == 0) & task.options.proximal
    ).astype(jnp.int32)
    scaling = Scaling.identity(x, task.g_is_x)
    return Attempt(
        number,
        scaling,
        signs,
        x,
        g,
        weight=_CLIMBING_WEIGHT * stalls.astype(x.dtype),
        stalls=stalls,
    )


def _has_signs(task: Task) -> bool:
    return task.model.has_equations and task.options.proximal


def with_scaling(task: Task, attempt: Attempt, jacobians: Jacobians) -> Attempt:
    """Takes new units, and for a first round new signs, from the point of a restart."""

    def new_signs() -> Array:
        new = equation_signs.signs(task, jacobians)
        return jnp.where((attempt.number == _REVERSED) & task.is_equation, -new, new)

    def renewed() -> Attempt:
        scaling, signs = Scaling.identity(attempt.centre, task.g_is_x), attempt.signs
        if task.options.scaling:
            balanced = Scaling.of(jacobians, *equilibrate(jacobians.f, attempt.centre))
            scaling = select(attempt.is_scaled, balanced, scaling)
        if signs is not None:
            signs = only_if(attempt.stalls == 1, new_signs, signs)
            scaling = scaling._replace(f=signs * scaling.f)
        return attempt._replace(scaling=scaling, signs=signs)

    return only_if(attempt.has_restarted, renewed, attempt)


def review(
    task: Task, attempt: Attempt, at: Iterate, trial: Trial, quality: Quality, progress: Progress
) -> tuple[Iterate, Attempt, Progress, Array]:
    """After a step whose trial point has this quality: go on, restart, or give up."""
    has_restarted, merit = attempt.restarting, quality.merit
    # The way back from a tail leads uphill in Φ, and needs a steady λ and new units each round.
    climbs = progress.status == RUNNING_AWAY
    attempt, begins = _follow_round(task, attempt, at, trial, merit, climbs)
    at = at._replace(recent=jnp.where(begins, 0, at.recent))

    # Without a limit on patience, go on for as long as Φ could change at all.
    patience = task.options.patience
    least_fall = (half_precision(merit) if patience else epsilon(merit) ** 2) * trial.old_merit
    is_stuck = ~begins & ~(trial.predicted > least_fall)
    is_slow = is_stuck | (attempt.stalled_steps >= _STEPS_AT_ROUNDING)
    at_rounding = is_slow & _is_rounding(task, at.point)
    progress = progress.suspect(at_rounding, Status.PRECISION_LIMIT)

    has_risen = has_restarted & ~climbs & (merit > _DIVERGED * attempt.first_merit)
    has_diverged = (attempt.stalls > 0) & (has_risen | at_rounding)
    has_stalled = is_stuck | at_rounding | has_diverged | quality.runs_away
    if patience is not None:
        has_stalled |= attempt.stalled_steps >= patience
    restart, was_last = _after_stall(task, attempt, has_diverged)
    # Units that were taken far from here may be the cause, so the first answer is new ones.
    has_outgrown = max_norm(at.point.x) > _RESCALING_GROWTH * max_norm(attempt.centre)
    rescales = has_outgrown & attempt.is_scaled & (attempt.stalls == 0)
    rescales &= ~at_rounding & ~quality.runs_away
    anew = attempt._replace(centre=at.point.x, restarting=True, has_restarted=False)
    restart = select(rescales, anew, restart)
    gives_up = has_stalled & was_last & ~rescales
    return at, select(has_stalled, restart, attempt), progress, gives_up


def _is_rounding(task: Task, point: Point) -> Array:
    """Whether rounding x alone could explain every violation above the tolerance."""
    of_f, of_g = task.jacobians(point)
    unit = ROUNDING * epsilon(point.x)
    f_noise = unit * of_f.scale_columns(point.x).row_norms()
    g_size = jnp.abs(point.g) if of_g is None else of_g.scale_columns(point.x).row_norms()
    clean_f = jnp.where(jnp.abs(point.f) <= f_noise, 0, point.f)
    left = jnp.abs(reformulation.violations(task.slacks(clean_f, point.g)))
    # A point within the tolerance is still at work only because that is not near enough.
    is_within = reformulation.residual(task.slacks(point.f, point.g)) <= task.tol
    return jnp.all(left <= jnp.maximum(unit * g_size, jnp.where(is_within, 0, task.tol)))


def _follow_round(
    task: Task, attempt: Attempt, at: Iterate, trial: Trial, merit: Array, climbs: Array
) -> tuple[Attempt, Array]:
    """Notes the progress of the current round, and says whether a new one begins here."""
    has_restarted, value = attempt.restarting, at.recent[0]
    is_first_step = attempt.round_target == 0
    round_target = jnp.where(is_first_step, _ROUND_FALL * trial.old_merit, attempt.round_target)
    target = jnp.where(is_first_step, _SUFFICIENT_FALL * trial.old_merit, attempt.target)
    has_ended = trial.accepted & (attempt.weight > 0) & (value <= round_target)
    fall = jnp.clip(jnp.sqrt(merit / attempt.centre_merit), *_WEIGHT_FALL)
    weight = jnp.where(has_ended, fall * attempt.weight, attempt.weight)
    has_climbed = climbs & has_ended & (merit > attempt.centre_merit)
    weight = jnp.where(has_climbed, _CLIMBING_WEIGHT, weight)

    begins = has_restarted | has_ended
    improved = begins | (value < target)
    attempt = attempt._replace(
        weight=jnp.where(weight >= _LEAST_WEIGHT, weight, 0),
        centre=jnp.where(begins, at.point.x, attempt.centre),
        centre_g=None if task.g_is_x else select(begins, at.point.g, attempt.centre_g),
        centre_merit=jnp.where(begins, merit, attempt.centre_merit),
        restarting=jnp.zeros_like(begins),
        has_restarted=has_restarted | climbs & has_ended,
        undefined_starts=jnp.zeros_like(attempt.stalls),
        stalled_steps=jnp.where(improved, 0, attempt.stalled_steps + 1),
        target=jnp.where(improved, _SUFFICIENT_FALL * value, target),
        round_target=jnp.where(begins, 0, round_target),
        first_merit=jnp.where(has_restarted & (attempt.stalls == 1), merit, attempt.first_merit),
    )
    return attempt, begins


def _after_stall(task: Task, attempt: Attempt, has_diverged: Array) -> tuple[Attempt, Array]:
    """The restart that answers a stall, and whether there is nothing left to try."""
    stalls = attempt.stalls + 1
    has_ended = has_diverged | (stalls > (_MOST_STALLS if task.options.proximal else 0))
    weight = jnp.maximum(_WEIGHT_RISE * attempt.weight, _LEAST_RETRY_WEIGHT)
    weight = jnp.where(stalls == 1, 1, weight)
    # Signs matter only to the rounds, so the third attempt begins with its first.
    reverses = (attempt.number == _PLAIN) & (_has_signs(task) and jnp.any(task.is_equation))
    restart = attempt._replace(
        number=attempt.number + has_ended,
        weight=jnp.where(has_ended, reverses.astype(weight.dtype), weight),
        centre=jnp.where(has_ended | (stalls == 1), starting_point(task), attempt.centre),
        restarting=jnp.array(True),
        has_restarted=jnp.array(False),
        stalls=jnp.where(has_ended, reverses.astype(stalls.dtype), stalls),
    )
    return restart, has_ended & ~attempt.is_scaled & ~reverses
