"""An interior-point method, for the LPs, QPs and other monotone problems on which Φ is flat.

Each step factorizes one matrix ∇Fᵀ + D ∇Gᵀ. There are three kinds:

- an opening step has D = I, and measures how large the `start` must be;
- central steps are Mehrotra's (1992), and follow the `central_path`;
- a finishing step holds the bounds that the path has picked, so that the answer lies on them.

If the path stalls, a second one opens elsewhere. The constants were tuned on `benchmarks.matrices`.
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
    count_step,
    is_short,
    observe,
    starting_point,
)
from gcp_jax._judging.stopping import Aim
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.vectors import all_finite, cancelled_sum, max_norm
from gcp_jax._methods.interior import start
from gcp_jax._methods.interior.central_path import Iterate, Path, System
from gcp_jax._methods.scaling import Scaling
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks, on_bounds, residual
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase
from gcp_jax._tolerances import epsilon

_OPENING, _CENTRAL, _FINISHING = range(3)
_CROSSOVER_GAP = 1e-4  # the fall in the path's error after which finishing is first tried
_CROSSOVER_RETRY = 0.1  # the further fall before it is tried again
_FINISHING_STEPS = 3  # in a row, at most
_GAINING = 10  # a finishing point leads to another if its Φ is within this factor of the least
_SUFFICIENT_FALL = 0.9  # of the path's error, for a step to count as progress
_RUNAWAY_GROWTH = 3  # of x in a stalled step
_CORRECTORS = 4  # Gondzio's, at most. They rely on the linearization, so only an affine F has any
_BACKTRACK = 0.3  # of a step to where F is not finite
_RIDGES = {"float64": (1e-10, 1e-14), "float32": (1e-6, 1e-6)}  # the first, and the lightest
_BINDING = 1e-3  # the share of the path's error that the ridge may leave


class _Convergence(NamedTuple):
    crossover_error: Any  # the path's error below which finishing is tried
    ridge: Any
    target: Any = jnp.inf  # the error that would be progress
    stalled_steps: Any = 0
    finishing_steps: Any = 0  # from the present iterate


class State(NamedTuple):
    trial: Array
    newton_step: Array  # that leads to the trial point, if it is a finishing one
    presolve: start.Presolve
    base: Iterate  # the present iterate is base + change
    change: Iterate
    convergence: _Convergence
    kind: Any = _OPENING  # of the trial point
    is_second: Any = False  # of the paths

    @property
    def iterate(self) -> Iterate:
        return jax.tree.map(jnp.add, self.base, self.change)


def init(task: Task, progress: Progress) -> State:
    """The opening step sets all but the trial point."""
    x = starting_point(task) if task.g_is_x else progress.x
    pairs = jnp.ones((1 if task.data.upper is None else 2, len(x)), x.dtype)
    blank = Iterate(x, pairs, pairs)
    is_far = jnp.zeros((1 + len(pairs), len(x)), bool)
    presolve = start.Presolve(Scaling.identity(x, task.g_is_x), is_far)
    return State(x, x, presolve, blank, blank, _Convergence(0.0, _RIDGES[x.dtype.name][0]))


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    # A central point is off its bounds, so it cannot end the solve.
    point = task.linearize(state.trial)
    was_finishing = state.kind == _FINISHING
    opens = state.kind == _OPENING
    was_central = state.kind == _CENTRAL
    is_nearer = was_finishing & is_short(task, point.x, state.newton_step)
    aim = Aim.within_data(task)
    progress, quality = observe(
        task, progress, point, may_stop=~was_central, is_nearer=is_nearer, aim=aim
    )
    is_defined = quality.residual < jnp.inf
    progress = count_step(task, progress, quality, ~opens & is_defined, Phase.INTERIOR)

    # Choose the kind of the next step.
    presolve = partial(start.presolve, task, point, state.presolve.horizon)
    state = state._replace(presolve=only_if(opens, presolve, state.presolve))
    slacks = state.presolve.slacks(task, point)
    is_gaining = was_finishing & (quality.merit <= _GAINING * progress.merit)
    convergence, finishes, advances = _next_kind(task, state, slacks, is_gaining)
    state = state._replace(convergence=convergence)

    # Solve for it.
    system = _system(task, state, point, slacks, finishes, advances)
    is_needed = progress.running & (opens | finishes | advances)
    unsolved = state.change, point.x, jnp.int32(RUNNING)
    change, change_of_g, proof = only_if(is_needed, partial(_solve, task, state, system), unsolved)
    progress = progress.stop(proof != RUNNING, proof)

    # Take it. After a central step to where F is not finite, try a shorter one.
    shorter = jax.tree.map(lambda a: _BACKTRACK * a, state.change)
    moved = select(was_central & ~finishes, state._replace(change=shorter), state)
    moved = select(advances, state._replace(base=state.iterate, change=change), moved)
    moved = select(opens, _opened(task, state, point, change_of_g), moved)
    trial = jnp.where(finishes, _finished(task, point.x, change.x, system), moved.iterate.x)
    trial = jnp.where(state.presolve.is_far[0] & task.g_is_x, point.x, trial)
    kind = jnp.where(finishes, _FINISHING, jnp.int32(_CENTRAL))
    moved = moved._replace(trial=trial, newton_step=change.x, kind=kind)

    is_lost = opens & ~is_defined | ~finishes & ~all_finite(trial)
    has_failed = is_lost | (moved.convergence.stalled_steps > _patience(task))
    state, gives_up = _reopened_if_needed(task, moved, has_failed)
    return state, progress, gives_up | quality.runs_away


def _patience(task: Task) -> int:
    """How many steps may pass without progress. Large problems have long, slow stretches."""
    return min(30, (10 if task.model.is_affine else 2) + round(task.model.size**0.5))


def _next_kind(
    task: Task, state: State, slacks: Slacks, is_gaining: Array
) -> tuple[_Convergence, Array, Array]:
    """The new convergence, and whether to take a finishing step from here, or a central one."""
    old = state.convergence
    error = Path.of(slacks).error(state.iterate)
    was_central = state.kind == _CENTRAL
    is_first_visit = was_central & (old.finishing_steps == 0)
    is_new = is_first_visit & (error < jnp.inf)
    # Down a fading tail, the error would go on falling long after the path has ended.
    least = 0 if task.model.is_affine else epsilon(error) * max_norm(state.iterate.s.ravel())
    has_fallen = is_new & (error < old.target) & (error >= least)
    stalled_steps = jnp.where(has_fallen, 0, old.stalled_steps + is_first_visit)
    is_low = is_new & (error < old.crossover_error)
    finishes = is_low | is_gaining & (old.finishing_steps < _FINISHING_STEPS)
    ridge = old.ridge

    if task.model.is_affine:
        size = max_norm(state.base.x / state.presolve.scaling.step)
        length = max_norm(state.change.x / state.presolve.scaling.step)
        # Where x runs away, the bounds that it has picked give the exact ray.
        runs_away = (stalled_steps > 1) & (length > _RUNAWAY_GROWTH * size)
        finishes |= is_new & (runs_away | (stalled_steps == _patience(task)))
        is_too_heavy = ridge * length > jnp.minimum(_BINDING * error, residual(slacks) / 10)
        lighter = jnp.maximum(ridge / 100, _RIDGES[error.dtype.name][1])
        ridge = jnp.where(is_new & is_too_heavy, lighter, ridge)

    new = _Convergence(
        crossover_error=jnp.where(is_low, _CROSSOVER_RETRY * error, old.crossover_error),
        ridge=ridge,
        target=jnp.where(has_fallen, _SUFFICIENT_FALL * error, old.target),
        stalled_steps=stalled_steps,
        finishing_steps=jnp.where(was_central & ~finishes, 0, old.finishing_steps + finishes),
    )
    return new, finishes, was_central & ~finishes & (error < jnp.inf)


def _system(
    task: Task, state: State, point: Point, slacks: Slacks, finishes: Array, advances: Array
) -> System:
    """A first finishing step holds the bounds of the path, and a later one those of its point."""
    path = Path.of(slacks)
    at = state.iterate
    was_central = state.kind == _CENTRAL
    near_lower = (at.s[0] < at.z[0]) & (at.s[0] <= at.s[-1])
    of_path = near_lower, (at.s[-1] < at.z[-1]) & ~near_lower
    lower, upper = select(was_central, of_path, on_bounds(slacks))
    held = finishes & lower | path.fixed, finishes & upper & ~path.fixed

    # A later finishing step is needed where the ridge was too heavy for the first.
    lightest = _RIDGES[point.x.dtype.name][1]
    ridge = jnp.where(finishes & ~was_central, lightest, state.convergence.ridge)
    if task.is_widened:  # a lighter one would answer the rounding of the data with huge multipliers
        ridge = jnp.where(finishes, jnp.maximum(ridge, task.data_epsilon / 8), ridge)
    jacobians = state.presolve.scaling.jacobians(task.jacobians(point))
    return System(path, jacobians, at, held, state.kind == _OPENING, advances, ridge)


def _solve(task: Task, state: State, system: System) -> tuple[Iterate, Array, Array]:
    """The step, with x in the user's units; its change of G; and any status that it proves."""
    scaling = state.presolve.scaling
    stalled_steps = state.convergence.stalled_steps
    change, change_of_g, ray_from = system.solve(_CORRECTORS if task.model.is_affine else 0)

    def search() -> Array:
        """Neither start finds every ray, so stalled steps begin with x and the step in turn."""
        from_x = (stalled_steps & 1 == 0) | ~system.is_central
        ray = ray_from(farkas.cleaned, system.at.x / scaling.step, from_x)
        return farkas.verdict(task, scaling.f * ray)

    proof = jnp.int32(RUNNING)
    if task.g_is_x and task.model.is_affine:
        proof = only_if(stalled_steps > 0, search, proof)
    return change._replace(x=scaling.step * change.x), change_of_g, proof


def _opened(task: Task, state: State, point: Point, opening_step: Array) -> State:
    base, size = start.centred(task, state.presolve, point, opening_step, state.is_second)
    # The ridge may be what held the first path's multipliers down.
    first, lightest = _RIDGES[size.dtype.name]
    ridge = jnp.where(state.is_second & task.model.is_affine, lightest, first)
    convergence = _Convergence(_CROSSOVER_GAP * size, ridge)
    still = jax.tree.map(jnp.zeros_like, base)
    return state._replace(base=base, change=still, convergence=convergence)


def _finished(task: Task, x: Array, step: Array, system: System) -> Array:
    x = cancelled_sum(x, step) if task.model.is_affine else x + step
    at_lower, at_upper = (side & task.g_is_x for side in system.held)
    return jnp.where(at_lower, task.lower, jnp.where(at_upper, task.upper, x))


def _reopened_if_needed(task: Task, state: State, has_failed: Array) -> tuple[State, Array]:
    """Opens a path again with its far slacks if x heads for them, or else a second path.

    The last result says whether the second has failed too.
    """
    presolve = state.presolve
    reach = jnp.where(has_failed, 1e3, 10) * max_norm(state.trial / presolve.scaling.step)
    needs_far = (reach > presolve.horizon) & presolve.is_far.any()
    needs_second = has_failed & ~needs_far & ~state.is_second
    trial = jnp.where(all_finite(state.trial) & ~needs_far, state.trial, task.x0)
    trial = task.clip(trial) if task.g_is_x else trial
    reopened = state._replace(
        trial=jnp.where(needs_second, start.second_opening(task, presolve), trial),
        presolve=presolve._replace(horizon=jnp.where(needs_far, jnp.inf, presolve.horizon)),
        kind=jnp.where(needs_far | needs_second, _OPENING, state.kind),
        is_second=state.is_second | needs_second,
    )
    return reopened, has_failed & ~needs_far & state.is_second
