"""Section 7: an element V of ∂_B H."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.matrix import Jacobians, Matrix
from gcp_jax._linalg.vectors import indices, irregular, positive_or_one
from gcp_jax._paper.reformulation import Slacks, diagonals, kinks
from gcp_jax._tolerances import epsilon


def kink_direction(jacobians: Jacobians, degenerate: Array, first_guess: Array) -> Array:
    """A d with ∇F_iᵀd ≠ 0 at every degenerate index (7.1); ∇G_i stands in for a zero ∇F_i.

    From a first guess of zero this is the paper's construction, which begins with d = ∇F_1.
    """
    f_norms, g_norms = jacobians.row_norms()
    uses_f = (f_norms > 0).astype(first_guess.dtype)
    gradients = jacobians.combine(uses_f, 1 - uses_f)
    norms = jnp.where(f_norms > 0, f_norms, g_norms)
    in_i = degenerate & (norms > 0)  # I(x)
    largest_norm = jnp.max(jnp.where(in_i, norms, 0))

    def correct(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, untried, _ = carry
        slopes = jnp.abs(gradients @ d)
        is_zero = slopes <= epsilon(d) * (gradients.scale_columns(d).row_norms())
        in_j = untried & is_zero  # J(x)
        chosen = in_j & (indices(d) == jnp.argmax(in_j))
        gradient = gradients.T @ chosen.astype(d.dtype)
        least_slope = jnp.min(jnp.where(in_i & ~is_zero, slopes, jnp.inf))
        # The largest norm is taken over I(x), as the paper's argument needs, not over J(x).
        length = least_slope / (2 * largest_norm * jnp.linalg.norm(gradient))
        return d + positive_or_one(length) * gradient, untried & ~chosen, in_j.any()

    return lax.while_loop(lambda carry: carry[2], correct, (first_guess, in_i, in_i.any()))[0]


def b_jacobian(
    slacks: Slacks, jacobians: Jacobians, penalty: float = 0.0, *, any_direction: bool = False
) -> Matrix:
    """V = D^F ∇Fᵀ + D^G ∇Gᵀ, the limit of H's Jacobian along a direction that leaves every kink.

    `any_direction` starts from a generic d, which needs no correction even if thousands of indices
    are degenerate; the paper's d needs up to one for each.
    """
    if any_direction and jacobians.g is None:
        # ∇G_iᵀd = d_i, so any d without zeros serves.
        slopes = jacobians.along(jnp.ones_like(slacks.f))
    else:
        degenerate = kinks(slacks)
        zero = jnp.zeros_like(slacks.f)
        first_guess = irregular(zero) if any_direction else zero
        direction = partial(kink_direction, jacobians, degenerate, first_guess)
        slopes = only_if(degenerate.any(), lambda: jacobians.along(direction()), (zero, zero))
    return jacobians.combine(*diagonals(slacks, *slopes, penalty))
