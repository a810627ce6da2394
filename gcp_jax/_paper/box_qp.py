"""Subproblem (3.1) in the ∞-norm: minimize ½‖H + Vs‖² over a box that contains 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.vectors import max_norm, positive_or_one
from gcp_jax._tolerances import ROUNDING, epsilon

# With capped iterations, a step that leaves this share of the model is not improved further.
_GOOD_ENOUGH = 1e-3
_PROJECTED_LENGTHS = (1.0, 0.5, 0.1)


class BoxQP(NamedTuple):
    v: Matrix
    h: Array
    lower: Array
    upper: Array

    def residual(self, s: Array) -> Array:
        return self.h + self.v @ s

    def clip(self, s: Array) -> Array:
        return jnp.clip(s, self.lower, self.upper)

    def room(self, s: Array, direction: Array) -> Array:
        """How many times `direction` each variable can move from s."""
        gap = jnp.where(direction > 0, self.upper, self.lower) - s
        return jnp.where(direction == 0, jnp.inf, gap / jnp.where(direction == 0, 1, direction))

    def blocks(self, s: Array, direction: Array) -> Array:
        return jnp.where(direction > 0, s >= self.upper, (s <= self.lower) & (direction < 0))


def _best_length(residual: Array, change: Array, longest: Array | float) -> Array:
    """The t in [0, longest] that minimizes ‖residual + t change‖."""
    unit = positive_or_one(max_norm(change))
    length = -residual @ (change / unit) / positive_or_one(change @ (change / unit))
    return jnp.where(length > 0, jnp.minimum(length, longest), 0)


def cauchy_step(qp: BoxQP) -> Array:
    """The best step along -∇Φ, each entry weighted by its room. It satisfies Lemma 5.1."""
    gradient = qp.v.T @ qp.h
    gradient = gradient / positive_or_one(max_norm(gradient))
    direction = gradient * jnp.where(gradient > 0, qp.lower, -qp.upper)
    longest = jnp.min(qp.room(jnp.zeros_like(direction), direction))
    return qp.clip(_best_length(qp.h, qp.v @ direction, longest) * direction)


class _Face(NamedTuple):
    s: Array
    residual: Array
    free: Array
    last_minimum: Array  # the model's value where a face was last minimized
    running: Array


def _projected_search(qp: BoxQP, face: _Face, direction: Array) -> tuple[Array, Array, Array]:
    """The best of the step to the first bound and longer, projected ones; and if it is whole."""
    room = qp.room(face.s, direction)
    first = jnp.minimum(jnp.min(room), 1)
    wall = jnp.where(direction > 0, qp.upper, qp.lower)

    def consider(best: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], None]:
        length = jnp.maximum(length, first)
        s = jnp.where(room <= length, wall, qp.clip(face.s + length * direction))
        residual = qp.residual(s)
        change = residual - best[1]
        # The step to the first bound can only fail by rounding, and must still fix its variable.
        slack = jnp.where(length == first, 16 * epsilon(s) * (best[1] @ best[1]), 0)
        return select(change @ (residual + best[1]) <= slack, (s, residual), best), None

    lengths = jnp.array((0.0, *_PROJECTED_LENGTHS), face.s.dtype)
    (s, residual), _ = lax.scan(consider, (face.s, face.residual), lengths)
    return s, residual, first == 1


def _active_set(qp: BoxQP, s: Array, limit: int, good_enough: Array) -> Array:
    """Minimizes on a face, fixes the variables that meet a bound, frees those that pull away."""

    def iterate(carry: tuple[Array, _Face]) -> tuple[Array, _Face]:
        count, face = carry
        direction = qp.v.least_squares(-face.residual, face.free)
        s, residual, is_minimum = _projected_search(qp, face, direction)
        downhill = -(qp.v.T @ residual)
        released = is_minimum & ~face.free & (downhill != 0) & ~qp.blocks(s, downhill)
        free = (face.free & ~qp.blocks(s, direction)) | released
        value = residual @ residual
        # Without a gain since the last minimum, only rounding is releasing variables.
        has_gained = ~is_minimum | (value < (1 - 4 * epsilon(s)) * face.last_minimum)
        running = jnp.any(free != face.free) & has_gained & (value > good_enough)
        minimum = jnp.where(is_minimum, value, face.last_minimum)
        return count + 1, _Face(s, residual, free, minimum, running)

    residual = qp.residual(s)
    free = ~qp.blocks(s, -(qp.v.T @ residual)) & (qp.lower < qp.upper)
    running = residual @ residual > good_enough
    start = _Face(s, residual, free, jnp.full_like(good_enough, jnp.inf), running)
    first = jnp.int32(0), start
    return lax.while_loop(lambda c: (c[0] < limit) & c[1].running, iterate, first)[1].s


def solve_box_qp(qp: BoxQP, max_iterations: int | None) -> Array:
    """A step with at least the Cauchy decrease; the minimizer if `max_iterations` is None."""
    # A singular V leaves many minimizers. Take the shortest, if the solve is to be exact.
    newton = (qp.v.pseudo_solve if max_iterations is None else qp.v.solve)(-qp.h)
    clipped = qp.clip(jnp.where(jnp.isfinite(newton), newton, 0))
    left = qp.residual(clipped)
    rounding = (ROUNDING * epsilon(qp.h)) ** 2
    good_enough = qp.h @ qp.h * (rounding if max_iterations is None else _GOOD_ENOUGH)
    is_inside = jnp.all(clipped == newton)
    # A Newton step inside the box solves (3.1), unless an inexact solve has spoiled it.
    is_done = left @ left <= qp.h @ qp.h * jnp.where(is_inside, _GOOD_ENOUGH**2, rounding)

    def constrained_step() -> Array:
        cauchy = cauchy_step(qp)
        at_cauchy = qp.residual(cauchy)
        share = _best_length(at_cauchy, left - at_cauchy, 1.0)
        s = jnp.where(share == 1, clipped, qp.clip(cauchy + share * (clipped - cauchy)))
        limit = 10 * len(s) + 20 if max_iterations is None else max_iterations
        return _active_set(qp, s, limit, good_enough) if limit else s

    return only_if(~is_done, constrained_step, clipped)
