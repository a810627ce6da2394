"""Newton steps on min(F, G), for as long as they converge.

Such a step is exact for an LCP once it knows which bounds are active, and a few matrix-vector
sweeps over the linearized problem usually find that out. Most instances end here.

On a control problem these steps are Howard's policy iteration. Φ need not fall then, but x moves
one way in all its entries (Bokanowski, Maroso and Zidani 2009), and so cannot cycle.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.progress import Progress, Quality, count_step, is_short, observe
from gcp_jax._linalg.control import usually_if
from gcp_jax._linalg.matrix import Jacobians, Matrix
from gcp_jax._linalg.vectors import all_finite, cancelled_sum, max_norm, positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import on_bounds
from gcp_jax._problem.affine import Quadratic
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase
from gcp_jax._tolerances import epsilon, noise

# Steps without progress, after which the next method takes over. The second is for a kind that
# needs sweeps, which converge slowly; fixed on `benchmarks.contact`.
_PATIENCE, _MOST_PATIENCE = 5, 20
# These and the first were fixed on `benchmarks.throughput` and `benchmarks.robustness`.
_KKT_STEP_COST = 3  # what such a step counts as, where the diagonal has zeros
_SUFFICIENT_FALL = 0.5  # the fall in Φ that counts as progress
_TRUSTED_CLIP = 0.01  # a Newton step that the bounds cut by more had the wrong active set
# These were fixed on `benchmarks.optimal_control`.
_MOST_ONE_WAY = 25  # steps that move x one way; past that, the interior method is quicker
_LARGEST_BY_CHANCE = 16  # a problem whose steps may do so without converging


class State(NamedTuple):
    trial: Array
    newton_step: Array  # that leads to it; infinite if another kind does
    one_way_steps: Any  # None where they are not counted
    frees_all: Any  # for a general G: whether the last choice of rows was singular
    target: Any = jnp.inf  # the value of Φ that would be progress
    length: Any = jnp.inf  # of the Newton step before that one
    stalled_steps: Any = 0


def init(task: Task, progress: Progress) -> State:
    model, no_step = task.model, jnp.full_like(progress.x, jnp.inf)
    is_other = model.kind.primal or (task.g_is_x and model.is_affine)
    may_be_control = model.size > _LARGEST_BY_CHANCE and not is_other
    return State(progress.x, no_step, 0 if may_be_control else None, None if task.g_is_x else False)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    point = task.linearize(state.trial)
    is_nearer = state.one_way_steps is not None and state.one_way_steps == _MOST_ONE_WAY
    # Near a solution Φ is the rounding error of the largest rows, and hides the others' progress.
    is_nearer |= is_short(task, point.x, state.newton_step)
    progress, quality = observe(task, progress, point, is_nearer=is_nearer)
    progress = count_step(task, progress, quality, quality.residual < jnp.inf, Phase.ACTIVE_SET)
    state = _with_progress(task, state, progress, point, quality)
    patience = _MOST_PATIENCE if task.model.kind.needs_sweeps else _PATIENCE
    gives_up = (state.stalled_steps >= patience) | quality.runs_away
    propose = partial(_propose, task, state, point, progress.x)
    trial, is_newton = usually_if(progress.running & ~gives_up, propose, (progress.x, gives_up))
    if state.frees_all is not None:
        is_singular = ~is_newton & (quality.residual < jnp.inf) & ~state.frees_all
        trial, state = jnp.where(is_singular, point.x, trial), state._replace(frees_all=is_singular)
    newton_step = jnp.where(is_newton, trial - point.x, jnp.inf)
    return state._replace(trial=trial, newton_step=newton_step), progress, gives_up


def _with_progress(
    task: Task, state: State, progress: Progress, point: Point, quality: Quality
) -> State:
    improved = quality.merit < state.target
    is_stalled = ~improved
    if state.one_way_steps is not None:
        rise, fall = jnp.max(state.newton_step), jnp.max(-state.newton_step)
        is_one_way = jnp.minimum(rise, fall) < 1e-3 * jnp.maximum(rise, fall)
        is_one_way &= is_stalled & (rise < jnp.inf)
        is_stalled &= ~is_one_way | (state.one_way_steps >= _MOST_ONE_WAY)
        state = state._replace(one_way_steps=state.one_way_steps + is_one_way)
    stalled_steps = state.stalled_steps + is_stalled
    if not task.model.is_affine:
        # At a multiple root, the steps go on shrinking after Φ is down to other rows' rounding.
        length = max_norm(state.newton_step)
        shrinks = is_short(task, point.x, state.newton_step) & (length < 0.9 * state.length)
        stalled_steps = jnp.where(improved | shrinks, 0, stalled_steps)
        state = state._replace(length=length)
    elif task.g_is_x:  # sweeps can crawl for ever, so stalls add up
        has_zero = jnp.any((task.jacobians(point).f.diagonal() == 0) & (task.lower < task.upper))
        cost = _PATIENCE if _has_multipliers(task) else _KKT_STEP_COST
        stalled_steps = jnp.where(is_stalled & has_zero, state.stalled_steps + cost, stalled_steps)
    # With no finite point, or in a cycle through the best one, there is nothing more to gain.
    is_cycle = quality.merit * _SUFFICIENT_FALL == state.target
    is_cycle &= task.model.is_affine or ~shrinks
    is_cycle &= True if state.frees_all is None else ~state.frees_all
    stalled_steps = jnp.where(is_cycle | (progress.merit == jnp.inf), _MOST_PATIENCE, stalled_steps)
    target = jnp.where(improved, _SUFFICIENT_FALL * quality.merit, state.target)
    return state._replace(target=target, stalled_steps=stalled_steps)


def _has_multipliers(task: Task) -> bool:
    return isinstance(task.model.f, Quadratic) and task.model.f.primal < task.model.size


def _propose(task: Task, state: State, point: Point, best: Array) -> tuple[Array, Array]:
    """The next trial point, and whether it is Newton's. If not finite, halfway to `best`."""
    jacobians = task.jacobians(point)
    f_norms, g_norms = jacobians.row_norms()
    rates = g_norms / positive_or_one(f_norms)  # these bring F to the units of G
    if state.frees_all is None:
        trial, is_newton = _step_in_box(task, point, jacobians, rates, state.stalled_steps > 0)
    else:  # F = 0 in every row, the policy of never intervening, is regular where others are not
        inside = task.clip(point.g)
        sides = on_bounds(task.slacks(rates * point.f, point.g))
        is_tie = (point.f == 0) & (point.g == inside)
        may_hold = ~(state.frees_all | is_tie) | (task.lower == task.upper)
        trial = _newton_point(task, point, jacobians, *(may_hold & side for side in sides))
        reach = max_norm(point.x) + max_norm(point.f / positive_or_one(f_norms))
        is_newton = max_norm(trial) <= (reach + max_norm(inside - point.g)) / noise(reach)
    is_finite = all_finite(trial + point.f + point.g)
    return jnp.where(is_finite, trial, best + (point.x - best) / 2), is_newton & is_finite


def _step_in_box(
    task: Task, point: Point, jacobians: Jacobians, rates: Array, is_slow: Array
) -> tuple[Array, Array]:
    """For G(x) = x: sweep, take the Newton step, and fall back on the sweeps if it is no good."""
    x, reach = point.x, max_norm(rates * point.f)
    if task.model.has_equations:  # which may be written in either sign
        rates = jnp.where(task.is_equation, jnp.sign(jacobians.f.diagonal()) * rates, rates)
    pull = rates * point.f
    # A step out of all proportion to the residual comes from a singular system.
    longest = reach / noise(task.precision)
    # Sweeps circle on a KKT system.
    if _has_multipliers(task) or not (task.model.kind.needs_sweeps or _sweeps_pay(task)):
        # A held tie would be freed only after its neighbour, one a step.
        may_hold = (pull != 0) | (task.lower == task.upper) | (jacobians.f.diagonal() == 0)
        held = [side & may_hold for side in on_bounds(task.slacks(pull, x))]
        newton = _newton_point(task, point, jacobians, *held)
        is_regular = max_norm(newton - x) <= longest
        fallback = x if _has_multipliers(task) else x - pull
        return task.clip(jnp.where(is_regular, newton, fallback)), is_regular
    sweep = partial(_sweep, task, point, jacobians.f, rates)
    needs_sweeps = is_slow | _is_unsettled(task, x, pull)
    move, pull_after = usually_if(needs_sweeps, sweep, (jnp.zeros_like(x), pull))
    newton = _newton_point(task, point, jacobians, *on_bounds(task.slacks(pull_after, x + move)))
    inside = task.clip(newton)
    cut, kept = newton - inside, inside - x
    is_trusted = cut @ cut <= _TRUSTED_CLIP**2 * (kept @ kept)
    is_trusted |= task.model.has_equations and task.is_equation.any()  # sweeps need not converge
    is_trusted &= max_norm(kept) <= longest
    fallback = task.clip(x + jnp.where(needs_sweeps, move, -pull))
    return jnp.where(is_trusted, inside, fallback), is_trusted


def _sweep_count(task: Task) -> int:
    return max(8, round(2 * task.model.size**0.5))  # somewhat cheaper than a dense factorization


def _sweeps_pay(task: Task) -> bool:
    """Whether they cost less than the factorization that they save."""
    structure = task.model.storage.structure
    return not (structure and structure.fits(_sweep_count(task) * structure.rows.size / 4))


def _is_unsettled(task: Task, x: Array, pull: Array) -> Array:
    """Whether the bounds that x is on differ from those that hold it."""
    at_lower, at_upper = on_bounds(task.slacks(pull, x))
    is_on_bound = jnp.minimum(x - task.lower, task.upper - x) <= 256 * epsilon(x) * max_norm(x)
    return jnp.any((at_lower | at_upper) != is_on_bound)


def _sweep(task: Task, point: Point, jacobian: Matrix, rates: Array) -> tuple[Array, Array]:
    """Projected steps s -= rate (f + Js), of Barzilai-Borwein length: s, and its last pull."""
    f, lower, upper = point.f, task.lower - point.x, task.upper - point.x
    count = _sweep_count(task)
    longest = count / 4  # a long step overshoots, and needs later ones to damp that

    def sweep(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, pull, length = carry
        new_s = jnp.clip(s - length * pull, lower, upper)
        new_pull = rates * (f + jacobian @ new_s)
        moved, changed = new_s - s, new_pull - pull
        length = jnp.sqrt(moved @ moved / (changed @ changed))
        return new_s, new_pull, jnp.where(length < longest, length, longest)

    return lax.fori_loop(0, count, sweep, (jnp.zeros_like(f), rates * f, jnp.ones_like(f[0])))[:2]


def _newton_point(task: Task, point: Point, jacobians: Jacobians, *sides: Array) -> Array:
    """Solves the linearized problem, with these rows on their lower and upper bounds."""
    at_lower, at_upper = sides
    is_held, bound = at_lower | at_upper, jnp.where(at_lower, task.lower, task.upper)
    held = is_held.astype(point.x.dtype)
    ridge = task.model.kind.ridge((1 - held) * point.f)
    matrix = jacobians.combine(1 - held, held + ridge * (1 - held))
    right_side = jnp.where(is_held, bound - point.g, -point.f)
    step = matrix.solve(right_side, is_held if task.g_is_x else None, pivot=False)
    newton = cancelled_sum(point.x, step) if task.model.is_affine else point.x + step
    return jnp.where(is_held, bound, newton) if task.g_is_x else newton
