"""The one iteration. A pass evaluates the trial point, judges it and proposes the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax import _active_set, _frame, _progress, _recovery, _trust_region
from gcp_jax._active_set import Watchdog
from gcp_jax._lanes import all_finite, select, where_needed
from gcp_jax._model import Affine, Instances, Point
from gcp_jax._options import Options, tolerance
from gcp_jax._progress import Progress, Quality
from gcp_jax._recovery import Recovery
from gcp_jax._solution import Phase, Status
from gcp_jax._trust_region import TrustRegion


class State(NamedTuple):
    """A driver may leave out a phase's state, and the phase then costs nothing."""

    trial: Array
    progress: Progress
    watchdog: Watchdog | None
    search: tuple[TrustRegion, Recovery] | None

    @property
    def is_busy(self) -> Array:
        """Whether `step` has more to do with the phases that are present."""
        if self.search is None and self.watchdog is not None:
            return self.progress.running & self.watchdog.is_active
        return self.progress.running


def init(
    instances: Instances,
    options: Options,
    progress: Progress | None = None,
    *,
    trust_region: bool = True,
) -> State:
    """Step 0. Given the `progress` of the active-set phase, goes on from its best point."""
    watchdog = search = None
    if progress is None:
        progress = _progress.init(instances, options)
        watchdog = _active_set.init(progress) if options.active_set_start else None
    if trust_region:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(instances.linearize, progress.x))
        search = _trust_region.init(options, blank), _recovery.init(instances, options, progress.x)
    return State(progress.x, progress, watchdog, search)


def step(instances: Instances, options: Options, state: State) -> State:
    point = instances.linearize(state.trial)
    progress, quality = _progress.observe(instances, options, state.progress, point)
    operands = instances, options, state._replace(progress=progress), point, quality
    if state.watchdog is None:
        return _trust_region_step(*operands)
    if state.search is None:
        return _active_set_step(*operands)
    return lax.cond(
        state.watchdog.is_active,
        lambda: _active_set_step(*operands),
        lambda: _trust_region_step(*operands),
    )


def run(instances: Instances, options: Options) -> Progress:
    """Drives one instance to its end."""
    return lax.while_loop(
        lambda state: state.is_busy,
        lambda state: step(instances, options, state),
        init(instances, options),
    ).progress


def _active_set_step(
    instances: Instances, options: Options, state: State, point: Point, quality: Quality
) -> State:
    assert state.watchdog is not None
    accepted = quality.residual < jnp.inf
    progress = _progress.count_step(options, state.progress, quality, accepted, Phase.ACTIVE_SET)
    watchdog = _active_set.judge(state.watchdog, progress, quality)
    needed = progress.running & watchdog.is_active
    trial = where_needed(
        needed,
        lambda: _active_set.propose(instances, watchdog, point, progress.x, needed),
        progress.x,
    )
    if instances.lanes is not None and isinstance(instances.model.f, Affine):
        progress = _end_if_solved(instances, options, progress, trial)
    search = state.search
    if search is not None:
        search = search[0], search[1]._replace(centre=progress.x)
    return State(trial, progress, watchdog, search)


def _end_if_solved(
    instances: Instances, options: Options, progress: Progress, trial: Array
) -> Progress:
    """An LCP's trial point is cheap to test and usually solves it, which frees its lane early."""
    seen, quality = _progress.observe(instances, options, progress, instances.linearize(trial))
    seen = _progress.count_step(options, seen, quality, quality.is_solution, Phase.ACTIVE_SET)
    return select(progress.running & quality.is_solution, seen, progress)


def _trust_region_step(
    instances: Instances, options: Options, state: State, point: Point, quality: Quality
) -> State:
    assert state.search is not None
    (old, recovery), progress = state.search, state.progress
    restarting = recovery.restarting

    # Step 3. A restart is no step: it is taken whenever F and G are smooth there.
    region, accepted, ratio = _trust_region.judge(instances, options, recovery.frame, old, point)
    region = select(restarting, _trust_region.init(options, point), region)
    accepted = (accepted | quality.is_solution) & ~restarting
    failed = restarting & ~instances.is_smooth_at(point)
    recovery, progress, offset = _recovery.nudge(instances, options, recovery, progress, failed)
    progress = _progress.count_step(
        options, progress, quality, accepted, recovery.phase, old.radius, ratio
    )

    resumed, jacobians = _recovery.resume(instances, options, recovery, region.point)
    was_stuck = _recovery.is_stuck(options, old)
    reviewed, region, judged = _recovery.review(
        instances, options, resumed, region, progress, quality, was_stuck
    )
    recovery, progress = select(failed, (recovery, progress), (reviewed, judged))

    # Steps 1 and 2.
    frame, needed = recovery.frame, progress.running & ~recovery.restarting
    region, s = lax.cond(
        jnp.any(needed),
        lambda: _trust_region.propose(instances, options, frame, region, jacobians, needed),
        lambda: (region, jnp.zeros_like(point.x)),
    )
    if options.gradient_tol != 0:
        least = options.gradient_tol or tolerance(options, s.dtype)
        is_stationary = needed & (frame.weight == 0) & (region.gradient_norm <= least)
        progress = progress.stop(is_stationary, Status.STATIONARY_POINT)

    s = jnp.where(all_finite(s), s, 0)
    trial = _next_trial(instances, options, region.point, recovery, s, failed, offset, needed)
    trial = jnp.where(progress.running, trial, progress.x)
    return State(trial, progress, state.watchdog, (region, recovery))


def _next_trial(
    instances: Instances,
    options: Options,
    point: Point,
    recovery: Recovery,
    s: Array,
    failed: Array,
    offset: Array,
    needed: Array,
) -> Array:
    """x + s, or the centre of a restart, or a point beside a centre that `failed`."""
    lower, upper = instances.lower, instances.upper
    trial = jnp.where(recovery.restarting, recovery.centre, point.x + s)
    if instances.g_is_x:
        if not options.stay_inside:
            return trial
        beside = _recovery.nudged(trial, offset, lower, upper)
        return jnp.where(failed, beside, jnp.clip(trial, lower, upper))
    beside = _recovery.nudged(trial, offset, -jnp.inf, jnp.inf)
    trial = jnp.where(failed, beside, trial)
    if not _frame.can_follow_g(instances, options):
        return trial
    moves_inside = failed & (recovery.nudges == 1) & all_finite(point.g)
    follows_g = (needed & recovery.frame.along_g) | moves_inside
    inside = _recovery.nudged(jnp.clip(point.g, lower, upper), offset, lower, upper)
    target = jnp.where(failed, inside, point.g + s)
    return jnp.where(follows_g, _frame.invert_g(instances, point.x, target, follows_g), trial)
