"""The cheap rule on which every method stops, to have its point judged; and how it sees a runaway."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.rows import allowances, rows_at
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import ROUNDING, SMALL, default_tolerance, epsilon

# A variable counts as at least this share of the largest one. Each time that the judge refuses a
# point, the share shrinks. Tuned on `benchmarks.planted`.
_LEAST_SIZE, _SHRINKAGE = 1e-3, 1e-4


class Trend(NamedTuple):
    """How a method has moved. It starts anew with each method."""

    x: Array  # the last point at which F and G were finite
    merit: Array
    length: Array  # of the step that led to it
    outward_steps: Array  # in a row, each of which halved Φ and yet was no shorter than the last

    @classmethod
    def at(cls, x: Array) -> "Trend":
        far = jnp.full((), jnp.inf, x.dtype)
        return cls(x, far, far, jnp.int32(0))

    def after(self, x: Array, merit: Array) -> "Trend":
        length, size = max_norm(x - self.x), max_norm(x)
        is_outward = (size > max_norm(self.x)) & (
            length > jnp.maximum(0.9 * self.length, SMALL * size)
        )
        # A fall by many orders in one step is a landing on the solution, not a slide.
        slides = is_outward & (merit < self.merit / 2) & (merit > SMALL**2 * self.merit)
        return Trend(x, merit, length, jnp.where(slides, self.outward_steps + 1, 0))


def should_stop(
    task: Task, point: Point, merit: Array, last: Trend, refusals: Array, precision: Any
) -> Array:
    """Whether the rows meet their goal, or nearly do and have stopped improving.

    A linear problem has nearly met it once it is as accurate as the type `precision` asks.
    """
    x, slacks, eps = point.x, task.slacks(point.f, point.g), epsilon(point.x)
    largest = max_norm(jnp.maximum(jnp.abs(x), jnp.abs(task.x0)))
    least = _LEAST_SIZE * _SHRINKAGE ** refusals.astype(x.dtype) * largest
    sizes = jnp.maximum(jnp.abs(x), least)
    terms = [own.terms_at(sizes) for own in rows_at(task, point)]

    has_settled = (merit > 0.9 * last.merit) & (merit < 16 * last.merit)
    nearly: Any = task.accuracy(precision)
    if task.has_hidden_terms:  # whose rounding only the judge can tell
        has_settled &= jnp.all(jnp.abs(x - last.x) <= SMALL * sizes)
        nearly = jnp.where(refusals < 2, SMALL, nearly)
    share = jnp.where(has_settled, nearly, task.goal).astype(x.dtype)
    rounding = jnp.where(has_settled, ROUNDING * eps, eps).astype(x.dtype)
    if task.is_widened and precision != x.dtype:
        rounding = jnp.where(has_settled, task.data_epsilon, rounding)

    # With a given `tol`, a small F still goes on for as long as it comes nearer.
    loosely = jnp.where(has_settled, jnp.inf, 10 * task.tol + default_tolerance(x.dtype))
    share = jnp.where(task.has_given_tol, loosely if task.options.scaling else jnp.inf, share)
    rounding = jnp.where(task.has_given_tol, 0, rounding)
    allowed = allowances(task, terms, jnp.minimum(share, jnp.finfo(x.dtype).max))
    allowed = [jnp.maximum(most, rounding * own) for most, own in zip(allowed, terms, strict=True)]
    return slacks.hold_within(*allowed).all()
