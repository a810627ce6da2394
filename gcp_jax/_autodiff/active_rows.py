"""Which smooth equation each row obeys near a solution: F = 0, G = lower, G = upper or a blend."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import select
from gcp_jax._paper.reformulation import Slacks, slacks_of


class Weights(NamedTuple):
    """The linearized rows: f dF + lower d(G - lower) + upper d(G - upper) = 0."""

    f: Array
    lower: Array
    upper: Array


def _smoothed_min(slack: Array, other: Array, smoothing: Array) -> tuple[Array, Array]:
    """½(a + b - √((a - b)² + 4μ)), which is zero where ab = μ, and its slope in the slack a."""
    is_bounded = slack < jnp.inf
    gap = jnp.where(is_bounded, slack, other) - other
    root = jnp.sqrt(gap * gap + 4 * smoothing)
    excess = 2 * smoothing / (root + jnp.where(gap > 0, gap, -gap))  # ½(root - |gap|)
    shortfall = jnp.where(gap > 0, excess, excess - gap)
    return other - jnp.where(is_bounded, shortfall, 0), jnp.where(is_bounded, shortfall / root, 0)


def _smoothed(slacks: Slacks, smoothing: Array) -> Weights:
    if slacks.above is None:
        of_lower = _smoothed_min(slacks.below, slacks.f, smoothing)[1]
        return Weights(1 - of_lower, of_lower, jnp.zeros_like(of_lower))
    minus_part, of_upper = _smoothed_min(slacks.above, -slacks.f, smoothing)
    of_lower = _smoothed_min(slacks.below, -minus_part, smoothing)[1]
    return Weights((1 - of_lower) * (1 - of_upper), of_lower, (1 - of_lower) * of_upper)


def weights(
    f: Array, g: Array, lower: Array, upper: Array | None, sides: Array, smoothing: Array | None
) -> Weights:
    """`sides` is 1 where the lower bound holds a row, and -1 where the upper does."""
    at_lower, at_upper = (side.astype(f.dtype) for side in (sides > 0, sides < 0))
    exact = Weights(1 - at_lower - at_upper, at_lower, at_upper)
    if smoothing is None:
        return exact
    slacks = slacks_of(f, g, lower, upper)
    is_smoothed = (smoothing > 0) & (slacks.fixed is None or ~slacks.fixed)
    return select(is_smoothed, _smoothed(slacks, jnp.where(smoothing > 0, smoothing, 1)), exact)
