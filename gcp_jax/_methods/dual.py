"""Goldfarb and Idnani's dual method (1983), for a QP that is strictly convex on its equalities.

A step goes to the minimum under the equalities and the present forces, and from there pivots to the
solution, beginning with the constraints that are active at its start. Only those pivots are done
for each instance of a batch that shares P and A: the rest is products of matrices. A second step
refines the answer, or goes on where the first ran out of room.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, logged, observe, quality_of
from gcp_jax._judging.stopping import Aim
from gcp_jax._linalg.kkt import pivoting
from gcp_jax._linalg.vectors import all_finite, max_norm
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase
from gcp_jax._tolerances import ROUNDING, epsilon

_NEAR_ENOUGH = 1e-12  # of a row's terms; it spares most instances a second step
_MOST_STEPS = 6  # enough for the portfolios of `tests/methods/test_dual.py`


class State(NamedTuple):
    x: Array
    steps: Any = 0


def init(task: Task, progress: Progress) -> State:
    return State(progress.x)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress, Array]:
    start = task.linearize(state.x)
    is_first = progress.evaluations == 0
    progress = progress._replace(evaluations=progress.evaluations + is_first)
    progress = logged(task, progress, quality_of(task, start), is_first, Phase.START)
    proposal, outcome = _solution_from(task, start)
    is_step = all_finite(proposal) & progress.running
    x = jnp.where(is_step, proposal, state.x)
    # A row that the pivots took for dependent may miss by the rounding of float32 data. In float64
    # it may also be a hair off parallel, which the next method can tell.
    is_clear = outcome.is_independent
    near = jnp.where(is_clear, max(task.goal, _NEAR_ENOUGH), ROUNDING * task.data_epsilon)
    may_stop = is_clear | task.is_widened
    end = task.linearize(x)
    seen, quality = observe(task, progress, end, may_stop=may_stop, aim=Aim(near, near))
    if seen.is_minimum is not None:  # P is definite where the equalities hold
        seen = seen._replace(is_minimum=all_finite(proposal))
    has_moved = max_norm(x - state.x) > ROUNDING * epsilon(x) * max_norm(x)
    seen = count_step(task, seen, quality, has_moved, Phase.PIVOTING)
    gives_up = ~is_step | (state.steps >= jnp.where(outcome.is_finished, 2, _MOST_STEPS))
    return State(x, state.steps + 1), seen, gives_up


def _solution_from(task: Task, start: Point) -> tuple[Array, pivoting.Outcome]:
    """Where the pivots end, or NaN if the problem is of another kind."""
    x = start.x
    f = start.f
    lower = task.lower
    upper = task.upper
    pivots = task.pivots()
    space = pivots.space
    is_variable = space.is_variable
    is_row = ~space.is_variable & ~space.is_eliminated
    # A multiplier that may rise holds F from below, and one that may fall from above.
    low = jnp.where(is_variable, lower, jnp.where(is_row & (upper > 0), 0, -jnp.inf))
    high = jnp.where(is_variable, upper, jnp.where(is_row & (lower < 0), 0, jnp.inf))
    is_pushed = (x == lower) & (f > 0) | (x == upper) & (f < 0)
    forces = jnp.where(is_variable, jnp.where(is_pushed, f, 0), jnp.where(is_row, x, 0))

    moves = space.moves(forces - f)
    before = jnp.where(is_variable, x, f)
    slack = 4 * epsilon(x) * (jnp.abs(before) + jnp.abs(moves))
    every = pivoting.Constraints(before + moves, forces, low, high, slack)
    outcome = pivots.solve(jax.tree.map(space.tail, every))

    sides = space.padded(outcome.sides)
    moved = x + space.change_of_x(moves, outcome.changes)
    moved = jnp.where(is_variable & (sides != 0), jnp.where(sides > 0, lower, upper), moved)
    is_released = is_row & (jnp.abs(moved) <= ROUNDING * epsilon(x) * jnp.abs(x))
    moved = task.clip(jnp.where(is_released, 0, moved))
    return jnp.where(space.is_definite, moved, jnp.nan), outcome
