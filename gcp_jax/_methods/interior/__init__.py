"""An interior-point method, for the LPs, QPs and other monotone problems on which Φ is flat.

A step factorizes one matrix ∇Fᵀ + D ∇Gᵀ, and D says what kind of step it is. An opening one has
D = I, and measures how large a start must be. Central ones follow `central_path`. A finishing one
holds the bounds that the path has picked, so that the answer lies on them exactly.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._judging import farkas
from gcp_jax._judging.progress import (
    RUNNING,
    Progress,
    Quality,
    count_step,
    is_short,
    observe,
    starting_point,
)
from gcp_jax._judging.stopping import Aim
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.matrix import Jacobians, equilibrate, equilibrate_any_units
from gcp_jax._linalg.vectors import (
    all_finite,
    cancelled_sum,
    finite_or_zero,
    max_norm,
    positive_or_one,
)
from gcp_jax._methods import equation_signs
from gcp_jax._methods.interior import central_path
from gcp_jax._methods.interior.central_path import Iterate, Path
from gcp_jax._methods.scaling import Scaling
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks, on_bounds, residual
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase

_OPENING, _CENTRAL, _FINISHING, _ENDED = range(4)
_CROSSOVER_GAP = 1e-4  # the fall in the path's error after which finishing is first tried
_SUFFICIENT_FALL = 0.9  # the fall in that error that counts as progress
_CROSSOVER_RETRY = 0.1  # the further fall before finishing is tried again
_FINISHING_STEPS = 3
_RUNAWAY_GROWTH = 3  # of x in a stalled step; fixed on random infeasible and unbounded LPs
_GAINING = 10  # a finishing point leads to another if its Φ is within this factor of the least
_CORRECTORS = 4  # Gondzio's, at most; they rely on the linearization
_BACKTRACK = 0.3  # of a step to where F is not finite
# The least slack and the product s z of the first and second starts, for a Newton step of size 1.
# An affine path stalls if it starts too small. A curved F is best not left far behind.
_AFFINE_STARTS, _CURVED_STARTS = ((1, 1), (1e3, 1e6)), ((0.1, 0.1), (0.01, 0.001))
_RIDGES = {"float64": (1e-10, 1e-14), "float32": (1e-6, 1e-6)}  # the first, and the least
_BINDING = 1e-3  # the share of the path's error that the ridge may leave
# A slack this many times the start's size and residual is left out of the path, where its rounding
# errors would swamp the rest. Fixed on `benchmarks.planted` and `benchmarks.matrices`.
_FAR = {"float64": 1e6, "float32": 1e4}
_NEUTRAL = 0.1  # how far inside its bounds the second path opens


class _Convergence(NamedTuple):
    crossover_error: Any  # the path's error below which finishing is tried
    ridge: Any
    target: Any = jnp.inf  # the error that would be progress
    stalled_steps: Any = 0  # steps since the last progress
    finishes: Any = 0  # finishing steps from the current iterate


class State(NamedTuple):
    trial: Array
    newton_step: Array  # that led to it, if it is a finishing one
    scaling: Scaling
    base: Iterate  # the current iterate is base + change
    change: Iterate
    convergence: _Convergence
    is_far: Array  # of F and of each bound, stacked
    horizon: Any = 0.0  # the scaled slack from which one is far; zero until that is known
    kind: Any = _OPENING  # of the trial point
    is_second: Any = False  # whether this path is the one from the neutral start

    @property
    def iterate(self) -> Iterate:
        return jax.tree.map(jnp.add, self.base, self.change)


def init(task: Task, progress: Progress) -> State:
    """The opening step sets all but the trial point."""
    x = starting_point(task) if task.g_is_x else progress.x
    pairs = jnp.ones((1 if task.data.upper is None else 2, len(x)), x.dtype)
    blank, is_far = Iterate(x, pairs, pairs), jnp.zeros((1 + len(pairs), len(x)), bool)
    convergence = _Convergence(0.0, _RIDGES[x.dtype.name][0])
    return State(x, x, Scaling.identity(x, task.g_is_x), blank, blank, convergence, is_far)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    point, opening, central = task.linearize(state.trial), *(state.kind == k for k in range(2))
    # A central point is off its bounds, so it cannot end the solve. The ridge of a finishing step
    # leaves rows alone that conflict only by the data's rounding.
    is_nearer = (state.kind == _FINISHING) & is_short(task, point.x, state.newton_step)
    progress, quality = observe(
        task, progress, point, may_stop=~central, is_nearer=is_nearer, aim=Aim.within_data(task)
    )
    is_step = ~opening & (quality.residual < jnp.inf)
    progress = count_step(task, progress, quality, is_step, Phase.INTERIOR)

    plain = task.jacobians(point)
    state = only_if(opening, lambda: _with_scaling(task, state, point, plain), state)
    scaling, at = state.scaling, state.iterate
    slacks = _near_slacks(task, state, point)
    convergence, finishes, advances = _next_kind(task, state, slacks, progress, quality)
    needed = progress.running & (opening | finishes | advances)

    held = _held(slacks, at, finishes, by_path=central)
    # A second finishing step is needed where the ridge was too heavy for the first.
    ridge = jnp.where(finishes & ~central, _RIDGES[point.x.dtype.name][1], convergence.ridge)
    if task.is_widened:  # a lighter one would answer the rounding of the data with huge multipliers
        ridge = jnp.where(finishes, jnp.maximum(ridge, task.data_epsilon / 8), ridge)
    path, jacobians = Path.of(slacks), scaling.jacobians(plain)
    system = central_path.System(path, jacobians, at, held, opening, advances, ridge)
    solve = partial(_solve, task, scaling, system, convergence.stalled_steps)
    change, dg, verdict = only_if(needed, solve, (state.change, point.x, jnp.int32(RUNNING)))
    progress = progress.stop(verdict != RUNNING, verdict)

    kind = jnp.where(finishes, _FINISHING, jnp.int32(_CENTRAL))
    state = state._replace(kind=kind, newton_step=change.x, convergence=convergence)
    shorter = jax.tree.map(lambda a: _BACKTRACK * a, state.change)
    state = state._replace(change=select(central & ~finishes & ~advances, shorter, state.change))
    state = select(advances, state._replace(base=at, change=change), state)
    state = select(opening, _opened(task, state, point, dg), state)
    on_bound = (side & ~state.is_far[0] for side in held)
    trial = jnp.where(finishes, _finished(task, point.x, change.x, *on_bound), state.iterate.x)
    trial = jnp.where(state.is_far[0] & task.g_is_x, point.x, trial)
    state = _with_trial(task, state, trial, is_undefined=opening & (quality.residual == jnp.inf))
    return state, progress, (state.kind == _ENDED) | quality.runs_away


def _with_scaling(task: Task, state: State, point: Point, plain: Jacobians) -> State:
    """Takes the units from this point, and which slacks are far."""
    balance: Any = equilibrate_any_units if task.model.is_affine else equilibrate
    rows, columns = balance(plain.f, point.x)
    slacks = Scaling.of(plain, rows, columns).slacks(task.slacks(point.f, point.g))
    size = positive_or_one(residual(slacks) + max_norm(point.x / columns))
    horizon = jnp.maximum(state.horizon, _FAR[size.dtype.name] * size)
    # A far F holds a row on its bound, as a far side of a constraint does its multiplier.
    push = jnp.where(slacks.below == 0, slacks.f, jnp.where(point.g == task.upper, -slacks.f, 0))
    gaps = jnp.concatenate([push[None], Path.of(slacks).gaps])
    is_far = (gaps > horizon) & (gaps < jnp.inf)
    if task.model.kind.minimizes and task.model.is_affine:
        # An LP's matrix leaves open the unit of its costs, so F decides it.
        is_primal, is_free = task.is_primal, (task.lower < task.upper) & ~is_far[0]
        f = jnp.where(is_free, rows * point.f, 0)
        costs, sides = (max_norm(jnp.where(a, f, 0)) for a in (is_primal, ~is_primal))
        is_linear = jnp.all(plain.f.diagonal() == 0)
        ratio = jnp.sqrt(jnp.where(is_linear, positive_or_one(sides / costs), 1))
        rows, columns = (jnp.where(is_primal, a * ratio, a / ratio) for a in (rows, columns))
    scaling = Scaling.of(plain, rows, columns)
    scaling = scaling._replace(f=scaling.f * equation_signs.signs(task, plain))
    return state._replace(scaling=scaling, horizon=horizon, is_far=is_far)


def _near_slacks(task: Task, state: State, point: Point) -> Slacks:
    """The scaled problem without its far bounds, and with the rows of a far F fixed."""
    f, below, above, fixed = state.scaling.slacks(task.slacks(point.f, point.g))
    is_held, is_below, is_above = (state.is_far[k] for k in (0, 1, -1))
    below = jnp.where(is_below, jnp.inf, below)
    if above is None or fixed is None:
        return Slacks(f, below, None, is_held)
    below = jnp.where(is_held & (above < below), -above, below)
    return Slacks(f, below, jnp.where(is_above, jnp.inf, above), fixed | is_held)


def _patience(task: Task) -> int:
    """How many steps may pass without progress. Large problems have long, slow stretches."""
    return min(30, (10 if task.model.is_affine else 2) + round(task.model.size**0.5))


def _next_kind(
    task: Task, state: State, slacks: Slacks, progress: Progress, quality: Quality
) -> tuple[_Convergence, Array, Array]:
    """The new convergence, and whether to take a finishing step from here or a central one."""
    patience, old, central = _patience(task), state.convergence, state.kind == _CENTRAL
    error, is_fresh = Path.of(slacks).error(state.iterate), central & (old.finishes == 0)
    is_new = is_fresh & (error < jnp.inf)
    improved = is_new & (error < old.target)
    stalled_steps = jnp.where(improved, 0, old.stalled_steps + is_fresh)
    is_low = is_new & (error < old.crossover_error)
    finishes, ridge = is_low, old.ridge
    if task.model.is_affine:  # where x runs away, the bounds that it has picked give the exact ray
        before, change = (max_norm(a.x / state.scaling.step) for a in (state.base, state.change))
        runs_away = (stalled_steps > 1) & (change > _RUNAWAY_GROWTH * before)
        finishes |= is_new & (runs_away | (stalled_steps == patience))
        ridge = jnp.where(is_new, _ridge(state, slacks, error), ridge)
    is_gaining = (state.kind == _FINISHING) & (quality.merit <= _GAINING * progress.merit)
    finishes |= is_gaining & (old.finishes < _FINISHING_STEPS)
    retry = _CROSSOVER_RETRY * jnp.minimum(error, old.crossover_error)
    target = jnp.where(improved, _SUFFICIENT_FALL * error, old.target)
    count = jnp.where(central & ~finishes, 0, old.finishes + finishes)
    new = jnp.where(is_low, retry, old.crossover_error), ridge, target, stalled_steps, count
    return _Convergence(*new), finishes, central & ~finishes & (error < jnp.inf)


def _ridge(state: State, slacks: Slacks, error: Array) -> Array:
    """A lighter one, if it left over much of the path's error or of the residual."""
    ridge = state.convergence.ridge
    left = ridge * max_norm(state.change.x / state.scaling.step)
    is_binding = left > jnp.minimum(_BINDING * error, residual(slacks) / 10)
    return jnp.where(is_binding, jnp.maximum(ridge / 100, _RIDGES[error.dtype.name][1]), ridge)


def _held(slacks: Slacks, at: Iterate, finishes: Array, by_path: Array) -> tuple[Array, Array]:
    """The rows that a step holds at their lower bounds, and at their upper ones."""
    is_near = at.s < at.z
    near_lower = is_near[0] & (at.s[0] <= at.s[-1])
    lower, upper = select(by_path, (near_lower, is_near[-1] & ~near_lower), on_bounds(slacks))
    fixed = Path.of(slacks).fixed
    return finishes & lower | fixed, finishes & upper & ~fixed


def _solve(
    task: Task, scaling: Scaling, system: central_path.System, stalled_steps: Array
) -> tuple[Iterate, Array, Array]:
    """The step, with x in the user's units; its change of G; and any status that it proves."""
    change, dg, escape = system.solve(_CORRECTORS if task.model.is_affine else 0)
    verdict = jnp.int32(RUNNING)

    def search() -> Array:
        """Neither start finds every ray, so stalled steps take x and the step in turn."""
        starts = system.at.x / scaling.step, (stalled_steps & 1 == 0) | ~system.is_central
        return farkas.verdict(task, scaling.f * escape(farkas.cleaned, *starts))

    if task.g_is_x and task.model.is_affine:
        verdict = only_if(stalled_steps > 0, search, verdict)
    return change._replace(x=scaling.step * change.x), dg, verdict


def _opened(task: Task, state: State, point: Point, dg: Array) -> State:
    """A centred start beside the point, as large as the opening step `dg` says the answer is."""
    # A step longer than F itself comes from an F that is not monotone, and says nothing.
    f = jnp.where(state.is_far[0], 0, state.scaling.f * point.f)
    size = positive_or_one(jnp.fmin(max_norm(dg), jnp.sqrt(f @ f)))
    first, second = _AFFINE_STARTS if task.model.is_affine else _CURVED_STARTS
    if task.model.is_affine:  # the answer may lie as far away as any bound does
        gaps = finite_or_zero(Path.of(_near_slacks(task, state, point)).gaps)
        size = jnp.where(state.is_second, jnp.maximum(size, gaps.max() / second[0]), size)
    push, gap = select(state.is_second, *((a * size, b * size**2) for a, b in (second, first)))
    if task.g_is_x:
        margin = jnp.minimum(push * state.scaling.step, (task.upper - task.lower) / 2)
        margin = jnp.where(state.is_far[0], 0, margin)
        x = jnp.clip(point.x, task.lower + margin, task.upper - margin)
        point, push = point._replace(x=x, g=x), jnp.zeros_like(push)
    path = Path.of(_near_slacks(task, state, point))
    s = jnp.where(path.is_bounded, jnp.maximum(path.gaps, push), 1)
    start = Iterate(point.x, s, jnp.where(path.is_bounded, gap / s, 0))
    # The ridge may be what held the first path's multipliers down.
    heavy, light = _RIDGES[size.dtype.name]
    ridge = jnp.where(state.is_second & task.model.is_affine, light, heavy)
    state = state._replace(convergence=_Convergence(_CROSSOVER_GAP * size, ridge))
    return state._replace(base=start, change=jax.tree.map(jnp.zeros_like, start))


def _finished(task: Task, x: Array, step: Array, *held: Array) -> Array:
    x = cancelled_sum(x, step) if task.model.is_affine else x + step
    return jnp.where(held[0], task.lower, jnp.where(held[1], task.upper, x)) if task.g_is_x else x


def _with_trial(task: Task, state: State, trial: Array, is_undefined: Array) -> State:
    """Sets the trial point. If the first path has failed, another one opens.

    For G(x) = x that one starts near the origin, since F may be all but flat at a far start.
    """
    is_undefined |= ~all_finite(trial) & (state.kind == _CENTRAL)
    has_failed = is_undefined | (state.convergence.stalled_steps > _patience(task))
    # If x heads for the far slacks they matter after all, and the path starts again with them.
    reach = max_norm(trial / state.scaling.step)
    retries = (jnp.where(has_failed, 1e3, 10) * reach > state.horizon) & state.is_far.any()
    reopens = has_failed & ~state.is_second & ~retries
    trial = jnp.where(all_finite(trial), trial, task.x0)
    trial = jnp.where(reopens | retries, task.x0, trial)
    if task.g_is_x:
        margin = jnp.minimum(_NEUTRAL, (task.upper - task.lower) / 2)
        neutral = jnp.clip(jnp.zeros_like(trial), task.lower + margin, task.upper - margin)
        neutral = jnp.where(state.is_far[0], starting_point(task), neutral)
        trial = jnp.where(reopens, neutral, task.clip(trial))
    return state._replace(
        kind=jnp.where(reopens | retries, _OPENING, jnp.where(has_failed, _ENDED, state.kind)),
        trial=trial,
        is_second=state.is_second | reopens,
        horizon=jnp.where(retries, jnp.inf, state.horizon),
    )
