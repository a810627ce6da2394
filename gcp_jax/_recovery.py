"""What to try when the trust region stalls.

There are two attempts: on the equilibrated problem, then on the user's own. When one stalls, it
turns to proximal rounds. A round loosely solves F + λ(G - G(centre)), which is better behaved the
larger λ is, then moves the centre there and lowers λ. A round that stalls is redone with more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax import _frame
from gcp_jax._frame import Frame
from gcp_jax._lanes import epsilon, irregular, max_norm, select, where_needed
from gcp_jax._matrix import Jacobians
from gcp_jax._model import Instances, Point
from gcp_jax._options import Options, tolerance
from gcp_jax._progress import Progress, Quality, starting_point
from gcp_jax._reformulation import merit, violations
from gcp_jax._solution import Phase, Status
from gcp_jax._trust_region import TrustRegion

_PROGRESS = 0.8  # the fall in Φ that resets the wait
_ROUND_GOAL = 1e-2  # the fall in Φ that ends a proximal round
_WEIGHT_FALL = (0.1, 0.7)  # λ falls as fast as ‖H‖ does, within these factors
_WEIGHT_RISE, _LEAST_RETRY_WEIGHT = 10.0, 0.01
_LEAST_WEIGHT = 1e-7  # below it, λ is 0
_MOST_STALLS = 6  # in one attempt
_RUNAWAY = 1e3  # a rise in Φ since x0 which, with a stall, shows that the rounds lead nowhere
_WAIT_AT_ROUNDING = 5
_ROUNDING_MARGIN = 64
_NUDGES = (1e-2, -1e-2, 1e-5, -1e-5)


class Recovery(NamedTuple):
    frame: Frame
    centre: Array  # where the next restart begins
    restarting: Array  # whether the trial point is that centre, not a step
    is_scaled: Array  # whether this is the first of the two attempts
    stalls: Array
    nudges: Array
    waited: Array  # trial steps since the last progress
    target: Array  # the value of Φ that would be progress
    round_goal: Array
    first_merit: Array  # the user's Φ where the proximal rounds began

    @property
    def phase(self) -> Array:
        return jnp.where(self.is_scaled, Phase.SCALED, Phase.PLAIN) + (self.frame.weight > 0)


def init(instances: Instances, options: Options, x: Array) -> Recovery:
    zero, count = jnp.zeros_like(x[0]), jnp.zeros(x.shape[1:], jnp.int32)
    is_scaled = options.scaling or _frame.can_follow_g(instances, options)
    flags = jnp.ones_like(count, bool), jnp.full_like(count, is_scaled, bool)
    return Recovery(_frame.identity(x), x, *flags, count, count, count, zero, zero, zero)


def resume(
    instances: Instances, options: Options, recovery: Recovery, point: Point
) -> tuple[Recovery, Jacobians]:
    """Sets up the frame where a restart has arrived, and gives the Jacobians for it."""
    arrived, frame = recovery.restarting, recovery.frame
    if _frame.can_follow_g(instances, options):
        wanted = jnp.where(arrived, recovery.is_scaled, frame.along_g)
        jacobians, along_g = _frame.jacobians_along_g(point, wanted)
        frame = frame._replace(along_g=along_g)
    else:
        jacobians = instances.jacobians(point)

    def new_frame() -> Frame:
        plain = _frame.identity(point.x)._replace(
            weight=frame.weight, anchor=point.g, along_g=frame.along_g
        )
        if not options.scaling:
            return plain
        return select(recovery.is_scaled, _frame.equilibrated(plain, jacobians), plain)

    return recovery._replace(frame=where_needed(arrived, new_frame, frame)), jacobians


def _is_rounding(instances: Instances, options: Options, point: Point) -> Array:
    """Whether rounding x alone could explain every violation above the tolerance."""
    of_f, of_g = instances.jacobians(point)
    unit, tol = _ROUNDING_MARGIN * epsilon(point.x), tolerance(options, point.x.dtype)
    f_noise = unit * of_f.scale_columns(point.x).row_norms()
    g_size = jnp.abs(point.g) if of_g is None else of_g.scale_columns(point.x).row_norms()
    clean_f = jnp.where(jnp.abs(point.f) <= f_noise, 0, point.f)
    left = jnp.abs(violations(instances.slacks(clean_f, point.g)))
    return jnp.all(left <= jnp.maximum(unit * g_size, tol), axis=0)


def _after_stall(
    instances: Instances, options: Options, recovery: Recovery, ran_away: Array
) -> tuple[Recovery, Array]:
    """The restart that answers a stall, and whether there is nothing left to try."""
    stalls = recovery.stalls + 1
    is_spent = ran_away | (stalls > (_MOST_STALLS if options.proximal else 0))
    weight = jnp.maximum(_WEIGHT_RISE * recovery.frame.weight, _LEAST_RETRY_WEIGHT)
    weight = jnp.where(stalls == 1, 1, weight)
    from_start = is_spent | (stalls == 1)
    restart = recovery._replace(
        frame=recovery.frame._replace(weight=jnp.where(is_spent, 0, weight)),
        centre=jnp.where(from_start, starting_point(instances, options), recovery.centre),
        restarting=jnp.ones_like(is_spent),
        is_scaled=recovery.is_scaled & ~is_spent,
        stalls=jnp.where(is_spent, 0, stalls),
    )
    return restart, is_spent & ~recovery.is_scaled


def review(
    instances: Instances,
    options: Options,
    recovery: Recovery,
    state: TrustRegion,
    progress: Progress,
    quality: Quality,
    was_stuck: Array,
) -> tuple[Recovery, TrustRegion, Progress]:
    """After Step 3: carry on, begin the next proximal round, restart, or give up."""
    arrived, frame, point = recovery.restarting, recovery.frame, state.point
    plain_merit = merit(
        frame._replace(weight=jnp.zeros_like(frame.weight)).slacks(instances, point),
        options.penalty,
    )
    round_is_won = ~arrived & (frame.weight > 0) & (state.merit <= recovery.round_goal)
    fall = jnp.clip(jnp.sqrt(_ROUND_GOAL * plain_merit / recovery.round_goal), *_WEIGHT_FALL)
    weight = jnp.where(round_is_won, fall * frame.weight, frame.weight)
    weight = jnp.where(weight >= _LEAST_WEIGHT, weight, 0)

    # At a centre the proximal term vanishes, so the new round's Φ is the plain one.
    begins = arrived | round_is_won
    current = jnp.where(begins, plain_merit, state.merit)
    improved = begins | (current < recovery.target)
    recovery = recovery._replace(
        frame=frame._replace(weight=weight, anchor=jnp.where(begins, point.g, frame.anchor)),
        centre=jnp.where(begins, point.x, recovery.centre),
        restarting=jnp.zeros_like(arrived),
        nudges=jnp.zeros_like(recovery.nudges),
        waited=jnp.where(improved, 0, recovery.waited + 1),
        target=jnp.where(improved, _PROGRESS * current, recovery.target),
        round_goal=jnp.where(begins, _ROUND_GOAL * current, recovery.round_goal),
        first_merit=jnp.where(
            arrived & (recovery.stalls == 1), quality.merit, recovery.first_merit
        ),
    )
    state = state._replace(recent=jnp.where(begins, 0, state.recent))

    was_stuck &= ~begins
    is_slow = was_stuck | (recovery.waited >= _WAIT_AT_ROUNDING)
    at_rounding = is_slow & _is_rounding(instances, options, point)
    # Rounding also swamps a point that has drifted far off, which another attempt may avoid.
    has_drifted = epsilon(point.x) ** 0.5 * max_norm(point.x) > 1 + max_norm(instances.x0)
    is_final = ~has_drifted | ~recovery.is_scaled
    progress = progress.stop(at_rounding & is_final, Status.PRECISION_LIMIT)
    ran_away = arrived & (quality.merit > _RUNAWAY * recovery.first_merit)
    ran_away = (recovery.stalls > 0) & (ran_away | at_rounding)
    stalled = was_stuck | at_rounding | ran_away
    if options.patience is not None:
        stalled |= recovery.waited >= options.patience
    restart, is_hopeless = _after_stall(instances, options, recovery, ran_away)
    progress = progress.stop(stalled & is_hopeless, Status.STALLED)
    return select(stalled, restart, recovery), state, progress


def is_stuck(options: Options, state: TrustRegion) -> Array:
    """Whether the proposed step promised nothing: ∇Φ is zero or the region has collapsed."""
    # Without a limit on patience, go on for as long as Φ could change at all.
    power = 2 if options.patience is None else 0.5
    return ~(state.predicted > epsilon(state.merit) ** power * state.merit)


def nudge(
    instances: Instances, options: Options, recovery: Recovery, progress: Progress, failed: Array
) -> tuple[Recovery, Progress, Array]:
    """Where a restart has `failed` for want of finite values, a relative offset to try next."""
    tries = recovery.nudges
    is_spent = tries >= (len(_NUDGES) if options.stay_inside else 0)
    offset = jnp.asarray(_NUDGES, recovery.centre.dtype)[jnp.minimum(tries, len(_NUDGES) - 1)]
    return (
        recovery._replace(nudges=tries + failed),
        progress.stop(failed & is_spent, Status.INVALID_START),
        offset * irregular(recovery.centre),
    )


def nudged(value: Array, offset: Array, lower: Array | float, upper: Array | float) -> Array:
    """`value` moved by the relative `offset`, and inwards where it is on a bound."""
    move = offset * jnp.minimum(jnp.maximum(jnp.abs(value), 1), upper - lower)
    move = jnp.where(value + move < lower, -move, jnp.where(value + move > upper, -move, move))
    return jnp.clip(value + move, lower, upper)
