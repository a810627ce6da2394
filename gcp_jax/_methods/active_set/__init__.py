"""Newton's method on min(F, G) = 0, for as long as it converges. Most instances end here.

A step guesses which rows their bounds hold, and solves the linearized equations for that guess.
`steps` has three ways to guess, and a `Variant` is picked for each kind of problem.

On a control problem this is Howard's policy iteration. Φ need not fall then, but x moves one way
in all its entries (Bokanowski, Maroso and Zidani 2009), and so cannot cycle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, is_short, observe
from gcp_jax._linalg.control import only_if, usually_if
from gcp_jax._linalg.vectors import all_finite, max_norm
from gcp_jax._methods.active_set import steps
from gcp_jax._paper.problem import Point
from gcp_jax._problem.affine import Quadratic
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase

_SUFFICIENT_FALL = 0.5  # of Φ, for a step to count as progress; tuned on `benchmarks.throughput`
# These were tuned on `benchmarks.optimal_control`.
_MOST_ONE_WAY = 25  # steps that move x one way. After those, the interior method is quicker
_SMALLEST_GRID = 17  # with fewer variables, steps often move one way by chance


class Variant(NamedTuple):
    propose: Callable[[Task, Point, Array], tuple[Array, Array]]
    patience: int = 5  # steps without progress; tuned on `benchmarks.robustness`
    may_be_control: bool = False  # whether a step that moves x one way counts as progress


def _variant(model: Model) -> Variant:
    may_be_control = model.size >= _SMALLEST_GRID and not model.kind.primal
    if model.g is not None:
        return Variant(steps.for_general_g, may_be_control=may_be_control)
    if model.kind.needs_sweeps:  # which converge slowly; tuned on `benchmarks.contact`
        return Variant(steps.after_sweeps, patience=20)
    if isinstance(model.f, Quadratic) and model.f.primal < model.size:
        # Sweeps circle on a KKT system, so only a start with the right active rows is of use.
        return Variant(steps.from_present_bounds, patience=1)
    propose = steps.after_sweeps if steps.sweeps_pay(model) else steps.from_present_bounds
    return Variant(propose, may_be_control=may_be_control and not model.is_affine)


class State(NamedTuple):
    trial: Array
    newton_step: Array  # that leads to the trial point; infinite if another kind of step does
    shortest: Any = jnp.inf  # of the Newton steps since Φ last fell
    target: Any = jnp.inf  # the value of Φ that would be progress
    stalled_steps: Any = 0
    one_way_steps: Any = 0


def init(task: Task, progress: Progress) -> State:
    return State(progress.x, jnp.full_like(progress.x, jnp.inf))


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    variant = _variant(task.model)
    point = task.linearize(state.trial)
    # Near a solution Φ is the rounding error of the largest rows, and hides the others' progress.
    is_near = is_short(task, point.x, state.newton_step)
    is_nearer = is_near | (state.one_way_steps == _MOST_ONE_WAY)
    progress, quality = observe(task, progress, point, is_nearer=is_nearer)
    progress = count_step(task, progress, quality, quality.residual < jnp.inf, Phase.ACTIVE_SET)

    state = _with_stalls_counted(task, variant, state, quality.merit, is_near)
    has_no_point = progress.merit == jnp.inf
    gives_up = (state.stalled_steps >= variant.patience) | quality.runs_away | has_no_point

    def next_trial() -> tuple[Array, Array]:
        aimed = _without_rounding(task, point, progress.refusals > 0)
        trial, is_newton = variant.propose(task, aimed, state.stalled_steps > 0)
        is_finite = all_finite(trial + point.f + point.g)
        halfway_back = progress.x + (point.x - progress.x) / 2
        return jnp.where(is_finite, trial, halfway_back), is_newton & is_finite

    trial, is_newton = usually_if(progress.running & ~gives_up, next_trial, (progress.x, gives_up))
    newton_step = jnp.where(is_newton, trial - point.x, jnp.inf)
    return state._replace(trial=trial, newton_step=newton_step), progress, gives_up


def _without_rounding(task: Task, point: Point, is_refused: Array) -> Point:
    """A step that answers the rounding of large rows spoils the tiny ones, which the judge sees."""
    if not task.model.is_affine:
        return point

    def cleaned() -> Array:
        terms = task.jacobians(point).f.term_sizes(point.x)
        return jnp.where(jnp.abs(point.f) <= task.goal * terms, 0, point.f)

    return point._replace(f=only_if(is_refused, cleaned, point.f))


def _with_stalls_counted(
    task: Task, variant: Variant, state: State, merit: Array, is_near: Array
) -> State:
    has_fallen = merit < state.target
    is_one_way = jnp.array(False)
    if variant.may_be_control:
        has_more = state.one_way_steps < _MOST_ONE_WAY
        is_one_way = ~has_fallen & has_more & _moves_one_way(state.newton_step)
    state = state._replace(
        target=jnp.where(has_fallen, _SUFFICIENT_FALL * merit, state.target),
        stalled_steps=state.stalled_steps + ~(has_fallen | is_one_way),
        one_way_steps=state.one_way_steps + is_one_way,
    )
    if task.model.is_affine:  # on which sweeps can crawl for ever, so stalls add up
        return state
    # At a multiple root, the steps go on shrinking after Φ is down to other rows' rounding.
    length = max_norm(state.newton_step)
    is_converging = has_fallen | is_near & (length < 0.9 * state.shortest)
    stalled_steps = jnp.where(is_converging, 0, state.stalled_steps)
    shortest = jnp.where(has_fallen, length, jnp.minimum(length, state.shortest))
    return state._replace(stalled_steps=stalled_steps, shortest=shortest)


def _moves_one_way(step: Array) -> Array:
    rise = jnp.max(step)
    fall = jnp.max(-step)
    return (jnp.minimum(rise, fall) < 1e-3 * jnp.maximum(rise, fall)) & (rise < jnp.inf)
