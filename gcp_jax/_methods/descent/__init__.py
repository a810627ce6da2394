"""For a program or a game: sequential quadratic programming down its augmented Lagrangian.

Newton's method on the KKT system is drawn to saddles and maxima just as much. Here a damping keeps
the model convex, and a step must lower the objective plus a `Penalty`. Once that is nearly least,
the penalty takes the new multipliers, and grows unless the constraints are being met.

Then, and from a start with multipliers, full steps are tried, with no damping and all but exact
constraints. They go on while Φ falls. If they fail, descent resumes where it left off.

In a game, the damping keeps each player's own block convex. There is no one objective, so its
change is taken as the players' gradients integrated along the step.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, is_short, observe
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.vectors import generic, max_norm, positive_or_one
from gcp_jax._methods.descent.subproblem import MOST_DAMPING, Penalty, Subproblem, gradient_at
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import violations
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase, Status
from gcp_jax._tolerances import epsilon, half_precision, noise

# These were tuned on `benchmarks.hock_schittkowski` and `benchmarks.predictive_control`.
_FIRST_PENALTY = 10.0
_PENALTY_RISE = 10.0
_FIRST_DAMPING = 0.03
_DAMPING_FALL = 5.0
_DAMPING_RISE = 4.0
_NEARLY_LEAST = 0.03  # the fall that is left, over what new multipliers would change
_FULL_PATIENCE = 3  # full steps that do not halve Φ
_ESCAPE_STEP = 0.02  # relative, off a saddle or a maximum
_RESCALING_GROWTH = 100  # of x
_MOST_STEPS = 300
_MOST_GAME_STEPS = 100
_DIVERGED_X, _DIVERGED_OBJECTIVE = 1e15, -1e30  # both short of overflow in float32


class _Units(NamedTuple):
    rho: Array  # at which missing a constraint costs as much as the objective changes
    objective: Any = 0.0  # the size of those changes
    extent: Any = 0.0  # the size of x where these were taken


class _Descent(NamedTuple):
    point: Point  # the last one accepted
    y: Array  # of the penalty
    strength: Array  # its ρ, in the units
    damping: Any = _FIRST_DAMPING
    objective: Any = 0.0
    value: Any = jnp.inf  # of the augmented Lagrangian at the point
    predicted: Any = jnp.inf  # its fall at the trial point; infinite to accept that untested
    infeasibility: Any = jnp.inf  # by how much the constraints were missed when y last changed


class State(NamedTuple):
    trial: Array
    newton_step: Array  # that leads to it; infinite unless it is undamped
    units: _Units
    descent: _Descent
    full_steps: Array  # how many more may fail to reach the target
    target: Any = jnp.inf  # of Φ
    steps: Any = 0


def init(task: Task, progress: Progress) -> State:
    z = progress.x
    y = jnp.where(task.is_primal, 0, progress.x)
    full_steps = jnp.where(jnp.any(y != 0), jnp.int32(_FULL_PATIENCE + 1), 0)
    # Full steps may lead back to a point that was refused. A stronger penalty puts them off.
    strength = _FIRST_PENALTY * _PENALTY_RISE ** progress.refusals.astype(z.dtype)
    descent = _Descent(task.blank_point(), y, strength)
    return State(z, jnp.full_like(z, jnp.inf), _Units(jnp.zeros_like(z)), descent, full_steps)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    point = task.linearize(state.trial)
    is_nearer = is_short(task, point.x, state.newton_step)
    progress, quality = observe(task, progress, point, is_nearer=is_nearer)

    # Test the trial point.
    old = state.descent
    objective = _objective(task, old, point)
    is_smooth = task.is_smooth_at(point) & jnp.isfinite(objective)
    is_untested = old.predicted == jnp.inf
    was_full = (state.full_steps > 0) & ~is_untested
    ratio = _ratio(task, old, objective + _penalty(state)(task, point.f))
    accepted = is_smooth & ~was_full & (is_untested | (ratio > 1e-4))
    is_step = accepted | (was_full & is_smooth) | progress.is_candidate
    progress = count_step(task, progress, quality, is_step, Phase.DESCENT)

    # Move there with less damping, or stay with more.
    size = max_norm(_sizes(task, point.x))
    rescales = accepted & (size > _RESCALING_GROWTH * state.units.extent)
    state = state._replace(units=only_if(rescales, lambda: _units(task, point), state.units))
    eased = jnp.where(~is_untested & (ratio > 0.5), old.damping / _DAMPING_FALL, old.damping)
    value = objective + _penalty(state)(task, point.f)
    moved = old._replace(point=point, objective=objective, value=value, damping=eased)
    stayed = old._replace(damping=select(was_full, old.damping, _DAMPING_RISE * old.damping + 1e-6))
    improved = (state.full_steps > 0) & (quality.merit < state.target)
    full_steps = jnp.where(improved, _FULL_PATIENCE, jnp.maximum(state.full_steps - 1, 0))
    state = state._replace(
        descent=select(accepted, moved, stayed),
        full_steps=jnp.where(is_smooth, full_steps, 0),
        target=jnp.where(improved, quality.merit / 2, state.target),
        steps=state.steps + 1,
    )

    is_far = size > _DIVERGED_X * max_norm(_sizes(task, task.x0))
    has_diverged = accepted & ~is_untested & (is_far | (objective < _DIVERGED_OBJECTIVE))
    minimizes = task.model.kind.minimizes
    if minimizes and not task.model.is_affine:  # if it is, later methods look for a proof
        progress = progress.stop(has_diverged & _is_feasible(task, point), Status.UNBOUNDED)
    has_failed = (is_untested & ~is_smooth) | (old.damping > MOST_DAMPING) | has_diverged
    state = only_if(progress.running & ~has_failed, lambda: _propose(task, state, point), state)
    is_out_of_steps = state.steps >= (_MOST_STEPS if minimizes else _MOST_GAME_STEPS)
    return state, progress, has_failed | quality.runs_away | is_out_of_steps


def _ratio(task: Task, old: _Descent, value: Array) -> Array:
    """Of the fall to this value of the augmented Lagrangian, to the predicted one."""
    rounding = 16 * epsilon(value) * jnp.abs(value)
    ratio = (old.value - value + rounding) / (jnp.abs(old.predicted) + rounding)
    # In a game, a step that is right need not lower the sum.
    return ratio if task.model.kind.minimizes else ratio + (1 - jnp.sign(old.predicted))


def _objective(task: Task, old: _Descent, point: Point) -> Array:
    if task.model.kind.minimizes:
        return cast(Any, task.model.kind).objective(task, point.x)
    step = jnp.where(task.is_primal, point.x - old.point.x, 0)
    change = (gradient_at(task, old.point) + gradient_at(task, point)) @ step / 2
    return jnp.where(old.value < jnp.inf, old.objective + change, 0)


def _sizes(task: Task, z: Array) -> Array:
    return jnp.where(task.is_primal, 1 + jnp.abs(z), 0)


def _penalty(state: State) -> Penalty:
    return Penalty(state.descent.y, state.descent.strength * state.units.rho)


def _units(task: Task, point: Point) -> _Units:
    sizes = _sizes(task, point.x)
    slopes = task.jacobians(point).f.scale_columns(sizes).row_norms()
    unit = positive_or_one(max_norm(sizes * jnp.maximum(jnp.abs(point.f), slopes / 10)))
    reach = positive_or_one(jnp.maximum(slopes, jnp.abs(point.f)))
    return _Units(jnp.where(sizes > 0, 0, unit / reach / reach), unit, max_norm(sizes))


def _is_feasible(task: Task, point: Point) -> Array:
    """Beside the size of the constraints' terms."""
    sizes = _sizes(task, point.x)
    missed = jnp.abs(violations(task.slacks(point.f, jnp.zeros_like(sizes))))
    allowed = half_precision(sizes) * task.jacobians(point).f.term_sizes(sizes)
    return jnp.all((sizes > 0) | (missed <= allowed))


def _propose(task: Task, state: State, latest: Point) -> State:
    """The next trial point; and where too little is left to gain, a new penalty."""
    old = state.descent
    is_full = state.full_steps > 0
    point = select(is_full, latest, old.point)
    z = point.x
    sizes = _sizes(task, point.x)
    units = positive_or_one(sizes)
    exact = Penalty(jnp.where(sizes > 0, 0, z), state.units.rho / noise(z))
    penalty = select(is_full, exact, _penalty(state))
    metric = jnp.where(sizes > 0, state.units.objective / units / units, 0)
    problem = Subproblem(task, point, task.jacobians(point).f, penalty, metric)

    least = jnp.where(is_full, epsilon(z), old.damping)
    # A larger ρ would hide the Hessian from the test of convexity.
    tested = jnp.minimum(penalty.rho, state.units.rho / half_precision(z))
    damping = problem.convex_damping(least, tested)
    s = problem.solve(damping)
    length = max_norm(jnp.where(sizes > 0, s / units, 0))
    is_at_saddle = ~is_full & (damping > least) & (length < _ESCAPE_STEP / 10)
    escape = jnp.where(is_at_saddle & (problem.first_sides() == 0), sizes * generic(z), 0)
    s = s / jnp.maximum(1, length) + _ESCAPE_STEP * escape
    # z + s may round to just off the bound that s leads to.
    trial = jnp.where(s == task.upper - z, task.upper, task.clip(z + s))
    trial = jnp.where(s == task.lower - z, task.lower, trial)
    predicted = problem.predicted_fall(jnp.where(sizes > 0, trial - z, 0))

    change = penalty.estimate(task, point.f) - old.y
    infeasibility = change @ (change / positive_or_one(penalty.rho))
    is_least = (jnp.abs(predicted) < _NEARLY_LEAST * infeasibility) & (damping < 1) & ~is_at_saddle
    grows = (infeasibility > old.infeasibility / 100) & (old.strength < 1 / noise(z))
    rise = jnp.where(grows, _PENALTY_RISE, 1).astype(z.dtype)
    stepped = old._replace(damping=damping, predicted=jnp.where(is_at_saddle, jnp.inf, predicted))
    updated = stepped._replace(
        y=jnp.where(sizes > 0, 0, trial),
        strength=rise * old.strength,
        predicted=jnp.full_like(rise, jnp.inf),
        infeasibility=rise * infeasibility,
    )
    is_least &= ~is_full
    waiting = old._replace(predicted=jnp.zeros_like(rise))
    return state._replace(
        trial=trial,
        newton_step=jnp.where(damping < half_precision(z), trial - z, jnp.inf),
        descent=select(is_full, waiting, select(is_least, updated, stepped)),
        full_steps=jnp.where(is_least, _FULL_PATIENCE + 1, state.full_steps),
        target=jnp.where(is_least, jnp.inf, state.target),
    )
