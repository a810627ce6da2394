"""Levenberg-Marquardt steps, for a nonlinear system of equations with no bounds.

From a far start, a Newton step changes a few variables by many times their size, and lands where
the system is nearly singular. These steps keep every relative change small instead, and the rows
are weighed anew at each point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, observe, starting_point
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.vectors import all_finite, positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase
from gcp_jax._tolerances import noise

# These were tuned on the far starts of `benchmarks.robustness`.
_FIRST_WEIGHT, _WEIGHT_FALL, _WEIGHT_RISE = 100.0, 1.7, 4.0  # of the damping, over the mean F²
_LEAST_SIZE = 0.3  # added to |x|, so that a variable can leave zero
_PATIENCE = 15
_SUFFICIENT_FALL = 0.9


class State(NamedTuple):
    trial: Array
    point: Point
    rows: Array  # the weights of F at that point
    predicted: Any = jnp.inf  # the fall in the weighted ‖F‖² that the trial point should bring
    weight: Any = _FIRST_WEIGHT
    target: Any = jnp.inf
    stalled_steps: Any = 0


def init(task: Task, progress: Progress) -> State:
    x = jnp.where(progress.refusals > 0, progress.x, starting_point(task))
    return State(x, task.blank_point(), jnp.zeros_like(task.x0))


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    point = task.linearize(state.trial)
    is_first = state.predicted == jnp.inf
    progress, quality = observe(task, progress, point)
    before, after = (_squares(state.rows, f) for f in (state.point.f, point.f))
    ratio = (before - after) / state.predicted
    accepted = (is_first | (ratio > 0)) & task.is_smooth_at(point)
    is_step = (accepted | progress.is_candidate) & ~is_first
    progress = count_step(task, progress, quality, is_step, Phase.DAMPED)

    eased = jnp.where(ratio > 0.5, state.weight / _WEIGHT_FALL, state.weight)
    moved = state._replace(point=point, weight=eased)
    state = select(accepted, moved, state._replace(weight=_WEIGHT_RISE * state.weight))
    is_system = jnp.all(task.is_equation | (task.lower == task.upper))
    goes_on = progress.running & is_system & (accepted | ~is_first)
    state = only_if(goes_on, lambda: _propose(task, state), state)
    return state, progress, ~goes_on | quality.runs_away | (state.stalled_steps >= _PATIENCE)


def _squares(rows: Array, f: Array) -> Array:
    weighted = jnp.where(rows == 0, 0, rows * f)
    return weighted @ weighted


def _propose(task: Task, state: State) -> State:
    x = state.point.x
    f = state.point.f
    moves = task.is_equation
    columns = jnp.where(moves, jnp.abs(x) + _LEAST_SIZE, 0)
    jacobian = task.jacobians(state.point).f.scale_columns(columns)
    rows = jnp.where(moves, 1 / positive_or_one(jacobian.row_norms()), 0)
    jacobian = jacobian.scale_rows(rows)
    h = rows * f
    squares = _squares(rows, f)
    damping = jnp.sqrt(state.weight * squares / len(x)) + noise(x)
    s = jacobian.explicit().damped(damping, x)(-h)
    change = jacobian @ s
    improved = squares < state.target
    return state._replace(
        trial=jnp.where(all_finite(s), x + columns * s, x),
        rows=rows,
        predicted=-(2 * h + change) @ change,
        target=jnp.where(improved, _SUFFICIENT_FALL * squares, state.target),
        stalled_steps=jnp.where(improved, 0, state.stalled_steps + 1),
    )
