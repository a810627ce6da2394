"""A program's quadratic model, with a penalty on its constraints and a damping on its step.

With z = (x, y), that is the box LCP f + J(z' - z) + D(z' - centre), where D is the damping in the
rows of x and 1/ρ in those of y, as in stabilized SQP. Its y' is the next multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg import curvature
from gcp_jax._linalg.control import select
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.vectors import positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task

MOST_DAMPING = 1e12
_MOST_SOLVES = 8  # each with new active bounds; fixed on `benchmarks.predictive_control`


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


class Subproblem(NamedTuple):
    task: Task
    point: Point
    jacobian: Matrix
    penalty: Penalty
    metric: Array  # what the damping multiplies

    def first_sides(self) -> Array:
        """1 where the lower bound is likely to hold a row, and -1 where the upper is."""
        task, (z, f, *_) = self.task, self.point
        at = jnp.where(task.is_primal, z, self.penalty.y - self.penalty.rho * f)
        is_pushed_down, is_pushed_up = ((a > 0) | ~task.is_primal for a in (f, -f))
        at_lower = ((at <= task.lower) & is_pushed_down) | (task.lower == task.upper)
        return jnp.where(at_lower, 1, -((at >= task.upper) & is_pushed_up).astype(z.dtype))

    def convex_damping(self, damping: Array, rho: Array) -> Array:
        """`damping`, raised until the model is convex with half of it and the penalty `rho`."""
        own, moves = slice(0, self.task.model.kind.primal), self.first_sides() == 0
        weights = jnp.where(moves, rho, 0)

        def raise_it(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            damping = carry[0]
            shift = damping / 2 * self.metric
            is_open = ~curvature.is_convex(self.jacobian, own, moves, weights, shift)
            return select(is_open, 4 * damping + 1e-6, damping), is_open & (damping < MOST_DAMPING)

        return lax.while_loop(lambda carry: carry[1], raise_it, (damping, jnp.array(True)))[0]

    def solve(self, damping: Array) -> Array:
        """z' - z, by active-set iterations. If they do not settle, it may be no descent."""
        task, (z, f, *_), (y, rho) = self.task, self.point, self.penalty
        diagonal = jnp.where(task.is_primal, damping * self.metric, 1 / positive_or_one(rho))
        matrix = self.jacobian.plus_diagonal(diagonal)
        f = f + jnp.where(task.is_primal, 0, diagonal * (z - y))
        low, high = task.lower - z, task.upper - z

        def improve(carry: tuple) -> tuple:
            count, sides, *_ = carry
            held, bound = jnp.abs(sides), jnp.where(sides > 0, low, high)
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
        task, (z, f, *_) = self.task, self.point
        image = self.jacobian @ s
        gradient = f - self.jacobian @ jnp.where(task.is_primal, 0, z)
        return self.penalty(task, f) - self.penalty(task, f + image) - (gradient + image / 2) @ s
