"""For a program: damped Newton steps down its augmented Lagrangian, so as to end at a minimum.

Newton's method on the KKT system is drawn to saddles and maxima just as much. Here the damping
keeps the model convex, and a step must lower f + Σ (ŷ² - y²) / 2ρ, with ŷ = y - ρ c(x) cut to its
bounds. Once that is nearly least, y becomes ŷ, and ρ grows unless the constraints are being met.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._boundary.model import Model
from gcp_jax._judging.progress import Progress, count_step, observe
from gcp_jax._judging.second_order import at_minimum
from gcp_jax._judging.task import Task
from gcp_jax._linalg import curvature
from gcp_jax._linalg.lanes import (
    anywhere,
    dot,
    epsilon,
    generic,
    indices,
    max_norm,
    positive_or_one,
    select,
    total,
    where_needed,
)
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._paper.problem import Point
from gcp_jax._solution import Phase

# These were fixed on `benchmarks.hock_schittkowski`.
_FIRST_PENALTY, _PENALTY_RISE = 10.0, 10.0
_FIRST_DAMPING, _DAMPING_FALL, _DAMPING_RISE = 0.3, 5.0, 4.0
_ESCAPE_STEP = 0.02  # relative, off a saddle or a maximum
_MOST_STEPS = 250


class State(NamedTuple):
    trial: Array
    point: Point  # the last one accepted, at (x, ŷ)
    y: Array  # zero in the rows of x
    penalty: Array  # ρ
    unit: Array  # the size of the objective's changes
    damping: Array
    value: Array  # of the augmented Lagrangian; infinite after a change of y or ρ
    predicted: Array
    infeasibility: Array  # by how much the constraints were missed when y last changed
    steps: Array

    @property
    def is_active(self) -> Array:
        return self.steps < _MOST_STEPS


def unmet_need(model: Model) -> str | None:
    if len(model.players) == 1 and model.jacobian != "matrix-free":
        return None
    return "the objective of minimize or solve_qp, and a Jacobian that is stored"


def init(task: Task, progress: Progress) -> State:
    x, worst = progress.x, jnp.full_like(progress.merit, jnp.inf)
    return State(
        trial=x,
        point=task.blank_point(),
        y=jnp.where(_is_primal(task, x), 0, x),
        penalty=jnp.zeros_like(x),
        unit=worst,
        damping=jnp.full_like(worst, _FIRST_DAMPING),
        value=worst,
        predicted=worst,
        infeasibility=worst,
        steps=jnp.zeros_like(progress.iterations),
    )


def _is_primal(task: Task, like: Array) -> Array:
    return indices(like) < task.model.primal


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    is_primal, is_first = _is_primal(task, state.y), state.steps == 0
    unclipped = state.y - state.penalty * task.values(state.trial)[0]
    estimate = jnp.clip(unclipped, task.lower, task.upper)
    point = task.linearize(jnp.where(is_primal | is_first, state.trial, estimate))
    # Past a soft constraint's price, the penalty goes on linearly.
    squares = point.x**2 - state.y**2 + 2 * point.x * (unclipped - estimate)
    terms = jnp.where(state.penalty > 0, squares / positive_or_one(2 * state.penalty), 0)
    value = task.objective(point.x) + total(terms)

    jacobian = task.jacobians(point).f
    newton_step = jnp.where(state.damping < epsilon(value) ** 0.5, point.x - state.point.x, jnp.inf)
    is_minimum = at_minimum(task, point, progress.running)
    progress, quality = observe(task, progress, point, newton_step, may_end=is_minimum)
    noise = 16 * epsilon(value) * jnp.abs(value)
    ratio = (state.value - value + noise) / (state.predicted + noise)
    is_smooth, is_fresh = task.is_smooth_at(point) & jnp.isfinite(value), state.value == jnp.inf
    accepted = is_smooth & (is_fresh | (ratio > 1e-4))
    progress = count_step(task, progress, quality, accepted | quality.ends, Phase.DESCENT)

    eased = jnp.where(ratio > 0.5, state.damping / _DAMPING_FALL, state.damping)
    moved = state._replace(
        point=point, value=value, damping=jnp.where(is_fresh, state.damping, eased)
    )
    state = select(accepted, moved, state._replace(damping=_DAMPING_RISE * state.damping + 1e-6))
    state = where_needed(is_first, lambda: _scaled(task, state, jacobian), state)
    has_failed = is_fresh & ~is_smooth | (state.damping > 1e12) | (max_norm(point.x) > 1e20)
    needed = progress.running & ~has_failed & ~is_first
    state = where_needed(needed, lambda: _propose(task, state, needed), state)
    return state._replace(steps=jnp.where(has_failed, _MOST_STEPS, state.steps + 1)), progress


def _sizes(task: Task, x: Array) -> Array:
    return jnp.where(_is_primal(task, x), 1 + jnp.abs(x), 0)


def _scaled(task: Task, state: State, jacobian: Matrix) -> State:
    """A first ρ at which missing a constraint outweighs the objective's changes near the start."""
    sizes, point = _sizes(task, state.y + state.trial), state.point
    slopes = jacobian.scale_columns(sizes).row_norms()
    unit = positive_or_one(max_norm(sizes * jnp.maximum(jnp.abs(point.f), slopes / 10)))
    reach = positive_or_one(jnp.maximum(slopes, jnp.abs(point.f)))
    penalty = jnp.where(sizes > 0, 0, _FIRST_PENALTY * unit / reach**2)
    return state._replace(penalty=penalty, unit=unit, value=jnp.full_like(unit, jnp.inf))


def _propose(task: Task, state: State, needed: Array) -> State:
    """A step in x; or, where too little is left to gain, a change of y and ρ."""
    (z, f, *_), sizes = state.point, _sizes(task, state.point.x)
    is_primal, jacobian = sizes > 0, task.jacobians(state.point).f
    is_pushed = jnp.where(f > 0, z <= task.lower, (f < 0) & (z >= task.upper))
    moves = jnp.where(
        is_primal, ~is_pushed & (task.lower < task.upper), (z > task.lower) & (z < task.upper)
    )
    weights = jnp.where(moves, state.penalty, 0)
    metric = jnp.where(is_primal, state.unit / positive_or_one(sizes) ** 2, 0)
    damping = _convex_damping(task, state, jacobian, moves, weights, metric, needed)

    diagonal = jnp.where(is_primal, damping * metric, 1 / positive_or_one(state.penalty))
    matrix = jacobian.scale_rows(moves.astype(z.dtype)).plus_diagonal(jnp.where(moves, diagonal, 1))
    gradient = jnp.where(is_primal, f, 0)
    s = jnp.where(is_primal & moves, matrix.solve(jnp.where(moves, -gradient, 0), needed), 0)
    s = s / jnp.maximum(1, max_norm(s / positive_or_one(sizes)))
    is_at_saddle = (damping > state.damping) & (
        max_norm(s / positive_or_one(sizes)) < _ESCAPE_STEP / 10
    )
    s = jnp.where(is_at_saddle & moves, s + _ESCAPE_STEP * sizes * generic(z), s)
    trial = jnp.clip(z + jnp.where(jnp.isfinite(s), s, 0), task.lower, task.upper)
    s = trial - z
    image = jacobian @ s
    predicted = -dot(gradient + image / 2, s) - dot(weights * image, image) / 2

    infeasibility = total(
        jnp.where(is_primal, 0, (z - state.y) ** 2 / positive_or_one(state.penalty))
    )
    is_least = (jnp.abs(predicted) < 0.03 * infeasibility) & (damping < 1) & ~is_at_saddle
    rise = jnp.where(infeasibility > state.infeasibility / 100, _PENALTY_RISE, 1).astype(z.dtype)
    rise = jnp.where(max_norm(state.penalty) * epsilon(z) < 1e4, rise, 1)
    worst = jnp.full_like(infeasibility, jnp.inf)
    updated = state._replace(
        trial=trial,
        y=jnp.where(is_primal, 0, z),
        penalty=rise * state.penalty,
        value=worst,
        infeasibility=rise * infeasibility,
    )
    stepped = state._replace(
        trial=trial,
        predicted=jnp.abs(predicted),
        value=jnp.where(is_at_saddle, worst, state.value),
    )
    return select(is_least, updated, stepped)._replace(damping=damping)


def _convex_damping(
    task: Task,
    state: State,
    jacobian: Matrix,
    moves: Array,
    weights: Array,
    metric: Array,
    needed: Array,
) -> Array:
    """The state's damping, raised until the model is convex with half of it."""
    own = slice(0, task.model.primal)

    def raise_it(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        damping, is_open = carry
        is_open &= ~curvature.is_convex(
            jacobian, own, moves, weights, damping / 2 * metric, is_open
        )
        return jnp.where(is_open, _DAMPING_RISE * damping + 1e-6, damping), is_open & (
            damping < 1e12
        )

    return lax.while_loop(lambda carry: anywhere(carry[1]), raise_it, (state.damping, needed))[0]
