"""Levenberg-Marquardt steps, for a nonlinear system of equations with no bounds.

From a far start, a Newton step changes a few variables by many times their size, and lands where
the system is nearly singular. These steps keep every relative change small instead, and the rows
are weighed anew at each point.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._boundary.model import Model
from gcp_jax._linalg.lanes import all_finite, dot, epsilon, positive_or_one, select, where_needed
from gcp_jax._linalg.matrix import Stored
from gcp_jax._method.problem import Point
from gcp_jax._options import Options
from gcp_jax._solution import Phase
from gcp_jax._stages.bookkeeping import Progress, count_step, observe, starting_point
from gcp_jax._stages.stage import Task

_FIRST_WEIGHT, _WEIGHT_FALL, _WEIGHT_RISE = 100.0, 1.7, 4.0  # of the damping, over the mean F²
_LEAST_SIZE = 0.3  # added to |x|, so that a variable can leave zero
_PATIENCE, _PROGRESS = 15, 0.9


class State(NamedTuple):
    trial: Array
    point: Point
    rows: Array  # the weights of F at that point
    predicted: Array  # the fall in the weighted ‖F‖² that the trial point should bring
    weight: Array
    target: Array
    strikes: Array

    @property
    def is_active(self) -> Array:
        return self.strikes < _PATIENCE


def applies(model: Model, options: Options) -> bool:
    is_stored = model.g is None and model.jacobian != "matrix-free"
    return (
        options.active_set_start
        and options.proximal
        and model.has_equations
        and is_stored
        and not model.is_affine
    )


def init(task: Task, progress: Progress) -> State:
    x, worst = starting_point(task), jnp.full_like(progress.merit, jnp.inf)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(task.linearize, x))
    is_system = jnp.all(task.is_equation | (task.lower == task.upper), axis=0)
    strikes = jnp.where(is_system, 0 * progress.iterations, _PATIENCE)
    return State(x, blank, 0 * x, worst, jnp.full_like(worst, _FIRST_WEIGHT), worst, strikes)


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
    needed = progress.running & state.is_active & (accepted | ~is_first)
    spent = state._replace(strikes=jnp.full_like(state.strikes, _PATIENCE))
    return where_needed(needed, lambda: _propose(task, state, needed), spent), progress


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
    s = jacobian.factorize_augmented(damping, needed)(jnp.concatenate([-h, 0 * h]))[len(x) :]
    change, improved = jacobian @ s, squares < state.target
    return state._replace(
        trial=jnp.where(all_finite(s), x + columns * s, x),
        rows=rows,
        predicted=-dot(2 * h + change, change),
        target=jnp.where(improved, _PROGRESS * squares, state.target),
        strikes=jnp.where(improved, 0, state.strikes + 1),
    )
