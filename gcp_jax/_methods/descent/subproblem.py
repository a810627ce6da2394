"""A program's quadratic model, with a penalty on its constraints and a damping on its step.

With z = (x, y), that is the box LCP f + J(z' - z) + D(z' - centre), where D is the damping in the
rows of x and 1/ρ in those of y, as in stabilized SQP. Its y' is the next multiplier.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg import curvature
from gcp_jax._linalg.control import select
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.vectors import positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task

MOST_DAMPING = 1e12
_MOST_SOLVES = 8  # each with new active bounds; tuned on `benchmarks.predictive_control`


class Penalty(NamedTuple):
    """Σ (ŷ² - y²) / 2ρ, with ŷ = y - ρc cut to its bounds. The fields are zero in the rows of x."""

    y: Array
    rho: Array

    def estimate(self, task: Task, c: Array) -> Array:
        return jnp.where(self.rho > 0, task.clip(self.y - self.rho * c), 0)

    def __call__(self, task: Task, c: Array) -> Array:
        """Written so that nothing cancels. Past a soft constraint's price, it goes on linearly."""
        estimate = self.estimate(task, c)
        change = estimate - self.y
        return -estimate @ c - change @ (change / positive_or_one(2 * self.rho))


def gradient_at(task: Task, point: Point) -> Array:
    """In the rows of x, that of each player's cost in its own variables."""
    return point.f - task.jacobians(point).f @ jnp.where(task.is_primal, 0, point.x)


def _own_blocks(task: Task, jacobian: Matrix) -> Matrix:
    """Without the curvature between different players, which need not be convex."""
    if task.model.kind.minimizes:
        return jacobian
    stored = jacobian.explicit()
    owners = cast(Any, task.model.kind).owners(task.model.size)
    players = jnp.where(task.is_primal, owners + 1, 0).astype(task.x0.dtype)
    ones = stored.mapped(jnp.ones_like)
    of_row = ones.scale_rows(players).entries
    of_column = ones.scale_columns(players).entries
    return stored.with_entries(jnp.where((of_row == of_column) | (of_row == 0), stored.entries, 0))


class Subproblem(NamedTuple):
    task: Task
    point: Point
    jacobian: Matrix
    penalty: Penalty
    metric: Array  # what the damping multiplies

    def first_sides(self) -> Array:
        """1 where the lower bound is likely to hold a row, and -1 where the upper is."""
        task = self.task
        z, f, *_ = self.point
        at = jnp.where(task.is_primal, z, self.penalty.y - self.penalty.rho * f)
        is_pushed_down, is_pushed_up = ((a > 0) | ~task.is_primal for a in (f, -f))
        at_lower = ((at <= task.lower) & is_pushed_down) | (task.lower == task.upper)
        return jnp.where(at_lower, 1, -((at >= task.upper) & is_pushed_up).astype(z.dtype))

    def convex_damping(self, damping: Array, rho: Array) -> Array:
        """`damping`, raised until the model is convex with half of it and the penalty `rho`."""
        task = self.task
        is_free = self.first_sides() == 0
        matrix = _own_blocks(task, self.jacobian)
        weights = jnp.where(is_free, rho, 0)
        moves = is_free & task.is_primal

        def raise_it(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            damping = carry[0]
            shift = damping / 2 * self.metric
            is_open = ~curvature.is_convex(matrix, task.model.kind.primal, moves, weights, shift)
            return select(is_open, 4 * damping + 1e-6, damping), is_open & (damping < MOST_DAMPING)

        return lax.while_loop(lambda carry: carry[1], raise_it, (damping, jnp.array(True)))[0]

    def solve(self, damping: Array) -> Array:
        """z' - z, by active-set iterations. If they do not settle, it may be no descent."""
        task = self.task
        z, f, *_ = self.point
        y, rho = self.penalty
        diagonal = jnp.where(task.is_primal, damping * self.metric, 1 / positive_or_one(rho))
        matrix = self.jacobian.plus_diagonal(diagonal)
        f = f + jnp.where(task.is_primal, 0, diagonal * (z - y))
        low = task.lower - z
        high = task.upper - z

        def improve(carry: tuple) -> tuple:
            count, sides, *_ = carry
            held = jnp.abs(sides)
            bound = jnp.where(sides > 0, low, high)
            b = jnp.where(sides == 0, -f, bound)
            s = matrix.scale_rows(1 - held).plus_diagonal(held).solve(b)
            s = jnp.where(sides == 0, s, bound)
            stays = (sides * (f + matrix @ s) >= 0) | (low == high)
            new = jnp.where(s < low, 1, jnp.where(s > high, -1, jnp.where(stays, sides, 0)))
            return count + 1, new, s, jnp.any(new != sides)

        start = jnp.int32(0), self.first_sides(), jnp.zeros_like(z), jnp.array(True)
        s = lax.while_loop(lambda c: (c[0] < _MOST_SOLVES) & c[3], improve, start)[2]
        return jnp.clip(jnp.where(jnp.isfinite(s), s, 0), low, high)

    def predicted_fall(self, s: Array) -> Array:
        """In the augmented Lagrangian, for a step s in x."""
        task = self.task
        f = self.point.f
        image = self.jacobian @ s
        gradient = gradient_at(task, self.point)
        return self.penalty(task, f) - self.penalty(task, f + image) - (gradient + image / 2) @ s
