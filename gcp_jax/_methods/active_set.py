"""Newton steps on min(F, G), for as long as Φ keeps falling.

Such a step is exact for an LCP once it knows which bounds are active, and a few matrix-vector
sweeps over the linearized problem usually find that out. Most instances end here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._boundary.model import Affine, Model, Quadratic
from gcp_jax._judging import accuracy
from gcp_jax._judging.progress import Progress, Quality, count_step, observe
from gcp_jax._judging.task import Task
from gcp_jax._linalg.lanes import (
    all_finite,
    dot,
    epsilon,
    max_norm,
    positive_or_one,
    repeat,
    select,
    some,
    usually_needed,
)
from gcp_jax._linalg.matrix import Jacobians, Matrix
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import on_bounds
from gcp_jax._solution import Phase, Status

_PATIENCE = 5  # steps without progress, after which the next method takes over
_KKT_STEP_COST = 3  # what such a step counts as, where the diagonal has zeros
_SUFFICIENT_FALL = 0.5  # the fall in Φ that counts as progress
_TRUSTED_CLIP = 0.01  # a Newton step that the bounds cut by more had the wrong active set


class State(NamedTuple):
    trial: Array
    target: Array  # the value of Φ that would be progress
    stalled_steps: Array

    @property
    def is_active(self) -> Array:
        return self.stalled_steps < _PATIENCE


def unmet_need(model: Model) -> str | None:
    return None


def init(task: Task, progress: Progress) -> State:
    target = jnp.full_like(progress.merit, jnp.inf)
    return State(progress.x, target, jnp.zeros_like(progress.iterations))


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    point = task.linearize(state.trial)
    progress, quality = observe(task, progress, point)
    progress = count_step(task, progress, quality, quality.residual < jnp.inf, Phase.ACTIVE_SET)
    state = _judge(task, state, progress, point, quality)
    if not task.model.is_affine:  # on which a later method can still land exactly
        progress = _end_if_at_rounding(task, state, progress, point)
    needed = progress.running & state.is_active
    trial = usually_needed(
        needed,
        lambda: _propose(task, point, progress.x, state.stalled_steps > 0, needed),
        progress.x,
    )
    if task.lanes is not None and isinstance(task.model.f, Affine):
        progress = _end_if_solved(task, progress, trial)
    return state._replace(trial=trial), progress


def _judge(task: Task, state: State, progress: Progress, point: Point, quality: Quality) -> State:
    improved = quality.merit < state.target
    stalled_steps = jnp.where(improved, 0, state.stalled_steps + 1)
    if task.model.is_affine:
        # Sweeps can crawl for ever here, so stalled_steps add up. They do nothing for a KKT system.
        def has_zero_diagonal() -> Array:
            is_zero = task.jacobians(point).f.diagonal_signs() == 0
            return some(is_zero & (task.lower < task.upper))

        is_kkt = usually_needed(~improved, has_zero_diagonal, ~improved)
        penalty = _PATIENCE if _has_multipliers(task) else _KKT_STEP_COST
        stalled_steps = state.stalled_steps + jnp.where(
            is_kkt, penalty, (~improved).astype(stalled_steps.dtype)
        )
    # With no finite point, or back at the best one, these steps have nothing more to offer.
    is_stuck = (progress.merit == jnp.inf) | (quality.merit * _SUFFICIENT_FALL == state.target)
    return state._replace(
        target=jnp.where(improved, _SUFFICIENT_FALL * quality.merit, state.target),
        stalled_steps=jnp.where(is_stuck, _PATIENCE, stalled_steps),
    )


def _has_multipliers(task: Task) -> bool:
    return isinstance(task.model.f, Quadratic) and task.model.f.primal < task.model.size


def _end_if_at_rounding(task: Task, state: State, progress: Progress, point: Point) -> Progress:
    def test() -> Array:
        return accuracy.is_rounding(task, point, task.tol) & ~accuracy.has_drifted(task, point.x)

    is_leaving = progress.running & ~state.is_active & ~progress.has_succeeded
    return progress.stop(usually_needed(is_leaving, test, is_leaving), Status.PRECISION_LIMIT)


def _end_if_solved(task: Task, progress: Progress, trial: Array) -> Progress:
    """An LCP's trial point is cheap to test and usually solves it, which frees its lane early."""
    seen, quality = observe(task, progress, task.linearize(trial))
    seen = count_step(task, seen, quality, quality.ends, Phase.ACTIVE_SET)
    return select(progress.running & quality.ends, seen, progress)


def _propose(task: Task, point: Point, best: Array, is_slow: Array, needed: Array) -> Array:
    """The next trial point. From a point where the step is not finite, halfway back to `best`."""
    jacobians = task.jacobians(point)
    f_norms, g_norms = jacobians.row_norms()
    rates = g_norms / positive_or_one(f_norms)  # these bring F to the units of G
    if task.g_is_x:
        trial = _step_in_box(task, point, jacobians, rates, is_slow, needed)
    else:
        trial = _newton_point(task, point, jacobians, rates * point.f, point.g, needed)
    return jnp.where(all_finite(trial + point.f + point.g), trial, best + (point.x - best) / 2)


def _step_in_box(
    task: Task, point: Point, jacobians: Jacobians, rates: Array, is_slow: Array, needed: Array
) -> Array:
    """For G(x) = x: sweep, take the Newton step, and fall back on the sweeps if it is no good."""
    x, reach = point.x, max_norm(rates * point.f)
    if task.model.has_equations:  # which may be written in either sign
        rates = jnp.where(task.is_equation, jacobians.f.diagonal_signs() * rates, rates)
    pull = rates * point.f
    # A step out of all proportion to the residual comes from a singular system.
    longest = reach / epsilon(x) ** 0.75
    if _has_multipliers(task):  # on which sweeps would only circle
        newton = _newton_point(task, point, jacobians, pull, x, needed)
        return jnp.clip(select(max_norm(newton - x) <= longest, newton, x), task.lower, task.upper)
    sweeps = needed & (is_slow | _is_unsettled(task, x, pull))
    swept, swept_pull = usually_needed(
        sweeps, lambda: _sweep(task, point, jacobians.f, rates), (jnp.zeros_like(x), pull)
    )
    newton = _newton_point(task, point, jacobians, swept_pull, x + swept, needed)
    inside = jnp.clip(newton, task.lower, task.upper)
    cut, kept = newton - inside, inside - x
    is_trusted = dot(cut, cut) <= _TRUSTED_CLIP**2 * dot(kept, kept)
    is_trusted &= max_norm(kept) <= longest
    fallback = jnp.clip(x + jnp.where(sweeps, swept, -pull), task.lower, task.upper)
    return jnp.where(is_trusted, inside, fallback)


def _is_unsettled(task: Task, x: Array, pull: Array) -> Array:
    """Whether the bounds that x is on differ from those that hold it."""
    at_lower, at_upper = on_bounds(task.slacks(pull, x))
    is_on_bound = jnp.minimum(x - task.lower, task.upper - x) <= 256 * epsilon(x) * max_norm(x)
    return some((at_lower | at_upper) != is_on_bound)


def _sweep(task: Task, point: Point, jacobian: Matrix, rates: Array) -> tuple[Array, Array]:
    """Projected steps s -= rate (f + Js), of Barzilai-Borwein length: s, and its last pull."""
    f, lower, upper = point.f, task.lower - point.x, task.upper - point.x
    count = max(8, round(2 * len(f) ** 0.5))  # somewhat cheaper than the factorization they save
    longest = count / 4  # a long step overshoots, and needs later ones to damp that

    def sweep(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, pull, length = carry
        new_s = jnp.clip(s - length * pull, lower, upper)
        new_pull = rates * (f + jacobian @ new_s)
        moved, changed = new_s - s, new_pull - pull
        length = jnp.sqrt(dot(moved, moved) / dot(changed, changed))
        return new_s, new_pull, jnp.where(length < longest, length, longest)

    return repeat(count, sweep, (jnp.zeros_like(f), rates * f, jnp.ones_like(f[0])))[:2]


def _newton_point(
    task: Task, point: Point, jacobians: Jacobians, f_guess: Array, g_guess: Array, needed: Array
) -> Array:
    """Solves the linearized problem, with the bounds that the guessed F and G make active."""
    at_lower, at_upper = on_bounds(task.slacks(f_guess, g_guess))
    is_held, bound = at_lower | at_upper, jnp.where(at_lower, task.lower, task.upper)
    held = is_held.astype(point.x.dtype)
    matrix = jacobians.combine(1 - held, held)
    right_side = jnp.where(is_held, bound - point.g, -point.f)
    if not task.g_is_x:
        return point.x + matrix.solve(right_side, needed, pivot=False)
    newton = point.x + matrix.solve(right_side, needed, is_held, pivot=False)
    return jnp.where(is_held, bound, newton)
