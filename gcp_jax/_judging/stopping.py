"""The cheap rule on which every method stops, to have its point judged."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.rows import allowances, rows_at
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import ROUNDING, SMALL, default_tolerance, epsilon

# A variable near zero counts as this share of the largest value that it has had. Where only
# rounding can be left, it is that share of the largest variable, which shrinks each time that the
# judge refuses a point. Tuned on `benchmarks.planted`.
_LEAST_SIZE = 1e-3
_SHRINKAGE = 1e-4


class Trend(NamedTuple):
    """How a method has moved. It starts anew with each method."""

    x: Array  # the last point at which F and G were finite
    merit: Array
    peak: Array  # the largest size of each variable
    length: Array  # of the last step
    outward_steps: Array  # in a row, each of which halved Φ and yet was no shorter than the last

    @classmethod
    def at(cls, x: Array) -> "Trend":
        far = jnp.full((), jnp.inf, x.dtype)
        return cls(x, far, jnp.abs(x), far, jnp.int32(0))

    def after(self, x: Array, merit: Array, may_fade: bool) -> "Trend":
        moved = self._replace(x=x, merit=merit, peak=jnp.maximum(self.peak, jnp.abs(x)))
        if not may_fade:
            return moved
        length = max_norm(x - self.x)
        size = max_norm(x)
        is_long = length > jnp.maximum(0.9 * self.length, SMALL * size)
        # A fall by many orders in one step is a landing on the solution, not a slide.
        is_steady = (merit < self.merit / 2) & (merit > SMALL**2 * self.merit)
        slides = (size > max_norm(self.x)) & is_long & is_steady
        outward_steps = jnp.where(slides, self.outward_steps + 1, 0)
        return moved._replace(length=length, outward_steps=outward_steps)


class Aim(NamedTuple):
    """The shares of its terms by which each row may miss when a method stops."""

    at_once: Any
    once_settled: Any  # when Φ has stopped falling

    @classmethod
    def usual(cls, task: Task) -> "Aim":
        accuracy = task.accuracy(task.x0.dtype)
        # Rows that miss by as much as a regularization would not have been moved by it.
        is_regularized = task.model.kind.is_regularized
        return cls(task.goal, min(accuracy, 1e3 * task.goal) if is_regularized else accuracy)

    @classmethod
    def within_data(cls, task: Task) -> "Aim":
        """For a method that settles only where rows conflict by the rounding of the data."""
        return cls(task.goal, task.accuracy(task.precision))


def should_stop(
    task: Task, point: Point, merit: Array, last: Trend, refusals: Array, aim: Aim
) -> Array:
    """Whether the rows hold as closely as the method aims for, or to their rounding."""
    x = point.x
    eps = epsilon(point.x)
    has_settled = (merit > 0.9 * last.merit) & (merit < 16 * last.merit)
    largest = _SHRINKAGE ** refusals.astype(x.dtype) * max_norm(last.peak + jnp.abs(x))
    may_be_rounding = has_settled | (last.merit == jnp.inf) | task.model.is_affine
    least = jnp.maximum(last.peak, jnp.where(may_be_rounding, largest, 0))
    sizes = jnp.maximum(jnp.abs(x), _LEAST_SIZE * least)
    terms = [own.terms_at(sizes) for own in rows_at(task, point)]

    once_settled = aim.once_settled
    if task.has_hidden_terms:  # whose rounding only the judge can tell
        has_settled &= jnp.all(jnp.abs(x - last.x) <= SMALL * sizes)
        once_settled = jnp.where(refusals < 2, SMALL, once_settled)
    share = jnp.where(has_settled, once_settled, aim.at_once).astype(x.dtype)
    rounding = jnp.where(has_settled, ROUNDING * eps, eps).astype(x.dtype)
    if task.is_widened:
        rounding = jnp.maximum(rounding, jnp.where(share > task.data_epsilon, task.data_epsilon, 0))

    # With a given `tol`, a small F still goes on for as long as it comes nearer.
    loosely = jnp.where(has_settled, jnp.inf, 10 * task.tol + default_tolerance(x.dtype))
    share = jnp.where(task.has_given_tol, loosely if task.options.scaling else jnp.inf, share)
    rounding = jnp.where(task.has_given_tol, 0, rounding)
    allowed = allowances(task, terms, share)
    allowed = [jnp.maximum(most, rounding * own) for most, own in zip(allowed, terms, strict=True)]
    return task.slacks(point.f, point.g).hold_within(*allowed).all()
