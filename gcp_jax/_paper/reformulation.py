"""Section 2: the function φ, the equations H = 0 and the merit function Φ, extended to bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.vectors import max_norm


class Slacks(NamedTuple):
    """F, and how far G is from its bounds. In the paper's problem, `below` is G itself."""

    f: Array
    below: Array  # G - lower
    above: Array | None = None  # upper - G; None if every upper bound is infinite
    fixed: Array | None = None  # lower == upper; None with `above`

    def in_units(self, of_f: Array, of_g: Array) -> "Slacks":
        of_f, of_g = (jnp.maximum(unit, jnp.finfo(self.f.dtype).tiny) for unit in (of_f, of_g))
        above = None if self.above is None else self.above / of_g
        return Slacks(self.f / of_f, self.below / of_g, above, self.fixed)

    def hold_within(self, of_f: Array, of_g: Array) -> Array:
        """The rows that hold, if F and G may err by this much."""
        holds = (self.below >= -of_g) & ((self.f <= of_f) | (self.below <= of_g))
        if self.above is None:
            return holds & (self.f >= -of_f)
        return holds & (self.above >= -of_g) & ((self.f >= -of_f) | (self.above <= of_g))


def slacks_of(f: Array, g: Array, lower: Array, upper: Array | None) -> Slacks:
    if upper is None:
        return Slacks(f, g - lower)
    return Slacks(f, g - lower, upper - g, lower == upper)


def _polar(a: Array, b: Array) -> tuple[Array, Array, Array, Array, Array]:
    """(a, b) by its larger entry and the ratio of the smaller to it, so nothing is squared."""
    a_leads = jnp.abs(a) >= jnp.abs(b)
    large = jnp.where(a_leads, a, b)
    small = jnp.where(a_leads, b, a)
    ratio = small / jnp.where(large == 0, 1, large)
    return a_leads, large, small, ratio, jnp.sqrt(1 + ratio * ratio)


@jax.custom_jvp
def phi(a: Array, b: Array) -> Array:
    """√(a² + b²) - a - b (2.1), without cancellation or overflow. φ(∞, b) is -b."""
    _, large, small, ratio, root = _polar(a, b)
    half_sum = (root + 1 + ratio) / 2
    return jnp.where(large > 0, -small / half_sum, -2 * half_sum * large)


def phi_slopes(a: Array, b: Array) -> tuple[Array, Array]:
    """The partial derivatives (2.5). At the origin, their limit along the a axis."""
    a_leads, large, _, ratio, root = _polar(a, b)
    of_large = jnp.where(large < 0, -1 - root, -ratio * ratio / (1 + root)) / root
    of_small = jnp.where(large < 0, -ratio, ratio) / root - 1
    return jnp.where(a_leads, of_large, of_small), jnp.where(a_leads, of_small, of_large)


@phi.defjvp
def _phi_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    slope_a, slope_b = phi_slopes(*primals)
    return phi(*primals), slope_a * tangents[0] + slope_b * tangents[1]


def _penalty_parts(a: Array, b: Array, penalty: float) -> tuple[Array, Array, Array]:
    """The penalty's weight, a₊ and b₊. An infinite slack is no bound and has no penalty."""
    finite = (a < jnp.inf) & (b < jnp.inf)
    both_positive = finite & (a > 0) & (b > 0)
    weight = jnp.where(finite, penalty, jnp.zeros_like(a))
    return weight, jnp.where(both_positive, a, 0), jnp.where(both_positive, b, 0)


def _penalized(a: Array, b: Array, penalty: float) -> Array:
    if not penalty:
        return phi(a, b)
    weight, a_plus, b_plus = _penalty_parts(a, b, penalty)
    return (1 - weight) * phi(a, b) - weight * a_plus * b_plus


def _penalized_slopes(
    a: Array, b: Array, along_a: Array, along_b: Array, penalty: float
) -> tuple[Array, Array]:
    """The slopes; at the kink a = b = 0, their limit along the given direction (section 7)."""
    kink = (a == 0) & (b == 0)
    slope_a, slope_b = phi_slopes(jnp.where(kink, along_a, a), jnp.where(kink, along_b, b))
    if not penalty:
        return slope_a, slope_b
    weight, a_plus, b_plus = _penalty_parts(a, b, penalty)
    return (1 - weight) * slope_a - weight * b_plus, (1 - weight) * slope_b - weight * a_plus


def _upper_part(slacks: Slacks, penalty: float) -> Array:
    """What takes F's place beside the lower bound: about max(F, G - upper)."""
    if slacks.above is None or slacks.fixed is None:
        return slacks.f
    return jnp.where(slacks.fixed, jnp.inf, _penalized(slacks.above, -slacks.f, penalty))


def equations(slacks: Slacks, penalty: float = 0.0) -> Array:
    """H = φ(G - lower, φ(upper - G, -F)), which is (2.2) for the default bounds."""
    return _penalized(slacks.below, _upper_part(slacks, penalty), penalty)


def diagonals(
    slacks: Slacks, f_along: Array, g_along: Array, penalty: float = 0.0
) -> tuple[Array, Array]:
    """D^F and D^G of (2.3). `f_along` = ∇Fᵀd and `g_along` = ∇Gᵀd decide them at kinks."""
    if slacks.above is None or slacks.fixed is None:
        d_g, d_f = _penalized_slopes(slacks.below, slacks.f, g_along, f_along, penalty)
        return d_f, d_g
    of_above, of_minus_f = _penalized_slopes(slacks.above, -slacks.f, -g_along, -f_along, penalty)
    part_along = -of_above * g_along - of_minus_f * f_along
    part = _upper_part(slacks, penalty)
    of_below, of_part = _penalized_slopes(slacks.below, part, g_along, part_along, penalty)
    return -of_part * of_minus_f, of_below - of_part * of_above


def kinks(slacks: Slacks) -> Array:
    """The degenerate indices, where H is not differentiable."""
    if slacks.above is None or slacks.fixed is None:
        return (slacks.f == 0) & (slacks.below == 0)
    return (slacks.f == 0) & ((slacks.below == 0) | (slacks.above == 0)) & ~slacks.fixed


def merit(slacks: Slacks, penalty: float = 0.0) -> Array:
    """Φ = ½‖H‖²."""
    h = equations(slacks, penalty)
    return h @ h / 2


def violations(slacks: Slacks) -> Array:
    """clip(F, G - upper, G - lower), which is min(F, G) for the default bounds."""
    f = slacks.f if slacks.above is None else jnp.maximum(slacks.f, -slacks.above)
    return jnp.minimum(f, slacks.below)


def residual(slacks: Slacks) -> Array:
    return max_norm(violations(slacks))


def on_bounds(slacks: Slacks) -> tuple[Array, Array]:
    """Where the clip in `violations` takes the lower bound, and where the upper."""
    at_lower = slacks.below <= slacks.f
    if slacks.above is None:
        return at_lower, jnp.zeros_like(at_lower)
    return at_lower, ~at_lower & (slacks.above <= -slacks.f)
