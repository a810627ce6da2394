"""Levenberg-Marquardt steps, for a nonlinear system of equations with no bounds.

From a far start, a Newton step changes a few variables by many times their size, and lands where
the system is nearly singular. These steps keep every relative change small instead, and the rows
are weighed anew at each point.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, observe, starting_point
from gcp_jax._linalg.matrix import Stored
from gcp_jax._linalg.vectors import (
    all_finite,
    dot,
    epsilon,
    every,
    positive_or_one,
    select,
    where_needed,
)
from gcp_jax._paper.problem import Point
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase

# These were fixed on the far starts of `benchmarks.robustness`.
_FIRST_WEIGHT, _WEIGHT_FALL, _WEIGHT_RISE = 100.0, 1.7, 4.0  # of the damping, over the mean F²
_LEAST_SIZE = 0.3  # added to |x|, so that a variable can leave zero
_PATIENCE, _SUFFICIENT_FALL = 15, 0.9


class State(NamedTuple):
    trial: Array
    point: Point
    rows: Array  # the weights of F at that point
    predicted: Array  # the fall in the weighted ‖F‖² that the trial point should bring
    weight: Array
    target: Array
    stalled_steps: Array

    @property
    def is_active(self) -> Array:
        return self.stalled_steps < _PATIENCE


def unmet_need(model: Model) -> str | None:
    if model.g is None and model.may_be_system and model.jacobian != "matrix-free":
        return None
    return "a system of equations, with lower=-inf and upper=inf, and a Jacobian that is stored"


def init(task: Task, progress: Progress) -> State:
    x, worst = starting_point(task), jnp.full_like(progress.merit, jnp.inf)
    return State(
        trial=x,
        point=task.blank_point(),
        rows=jnp.zeros_like(x),
        predicted=worst,
        weight=jnp.full_like(worst, _FIRST_WEIGHT),
        target=worst,
        stalled_steps=jnp.zeros_like(progress.iterations),
    )


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    point, is_first = task.linearize(state.trial), state.predicted == jnp.inf
    progress, quality = observe(task, progress, point)
    before, after = (_squares(state.rows, f) for f in (state.point.f, point.f))
    ratio = (before - after) / state.predicted
    accepted = (is_first | (ratio > 0)) & task.is_smooth_at(point)
    progress = count_step(
        task, progress, quality, (accepted | quality.ends) & ~is_first, Phase.DAMPED
    )

    eased = jnp.where(ratio > 0.5, state.weight / _WEIGHT_FALL, state.weight)
    state = state._replace(
        point=select(accepted, point, state.point),
        weight=jnp.where(accepted, eased, _WEIGHT_RISE * state.weight),
    )
    is_system = every(task.is_equation | (task.lower == task.upper))
    needed = progress.running & state.is_active & is_system & (accepted | ~is_first)
    ended = state._replace(stalled_steps=jnp.full_like(state.stalled_steps, _PATIENCE))
    return where_needed(needed, lambda: _propose(task, state, needed), ended), progress


def _squares(rows: Array, f: Array) -> Array:
    weighted = jnp.where(rows == 0, 0, rows * f)
    return dot(weighted, weighted)


def _propose(task: Task, state: State, needed: Array) -> State:
    x, f, moves = state.point.x, state.point.f, task.is_equation
    columns = jnp.where(moves, jnp.abs(x) + _LEAST_SIZE, 0)
    jacobian = task.jacobians(state.point).f.scale_columns(columns)
    rows = jnp.where(moves, 1 / positive_or_one(jacobian.row_norms()), 0)
    jacobian, h, squares = cast(Stored, jacobian.scale_rows(rows)), rows * f, _squares(rows, f)
    damping = jnp.sqrt(state.weight * squares / len(x)) + epsilon(x) ** 0.75
    right_side = jnp.concatenate([-h, 0 * h])  # least squares, without squaring the Jacobian
    matrix = jacobian.skew().plus_diagonal(damping + jnp.zeros_like(right_side))
    s = matrix.solve(right_side, needed)[len(x) :]
    change, improved = jacobian @ s, squares < state.target
    return state._replace(
        trial=jnp.where(all_finite(s), x + columns * s, x),
        rows=rows,
        predicted=-dot(2 * h + change, change),
        target=jnp.where(improved, _SUFFICIENT_FALL * squares, state.target),
        stalled_steps=jnp.where(improved, 0, state.stalled_steps + 1),
    )
