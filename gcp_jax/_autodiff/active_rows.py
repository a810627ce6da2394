"""Which smooth equation each row obeys near a solution: F = 0, G = lower, G = upper or a blend."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._boundary.model import Instances
from gcp_jax._linalg.lanes import generic, max_norm, positive_or_one, select
from gcp_jax._paper.reformulation import Slacks, on_bounds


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
    instances: Instances,
    x: Array,
    f: Array,
    g: Array,
    along: Callable[[Array], tuple[Array, Array]],
) -> Weights:
    """`along` gives the products of the Jacobians of F and G with a direction."""
    slacks, smoothing = instances.slacks(f, g), instances.data.smoothing
    # Where both F and the slack are within the tolerance, their units must not decide.
    sizes = jnp.abs(lax.stop_gradient(x))
    f_rate, g_rate = map(
        jnp.abs, along(generic(x) * (sizes + 1e-3 * positive_or_one(max_norm(sizes))))
    )
    in_g_units = f * positive_or_one(g_rate) / positive_or_one(f_rate)
    gap = jnp.minimum(g - instances.lower, instances.upper - g)
    is_close_call = jnp.maximum(jnp.abs(f), gap) <= instances.tol
    decided = lax.stop_gradient(slacks._replace(f=jnp.where(is_close_call, in_g_units, f)))
    at_lower, at_upper = (side.astype(f.dtype) for side in on_bounds(decided))
    exact = Weights(1 - at_lower - at_upper, at_lower, at_upper)
    if smoothing is None:
        return exact
    is_smoothed = (smoothing > 0) & (instances.lower != instances.upper)
    return select(is_smoothed, _smoothed(slacks, jnp.where(smoothing > 0, smoothing, 1)), exact)
