"""Quick solves for a derivative whose system is well conditioned. `checked` takes all others.

Each gives A⁻¹b for every b along the first axis, and whether an estimate of its error vouches for
it. The `known` rows and columns of A are the identity's.
"""

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg import reduction
from gcp_jax._linalg.checked import for_each, limits
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.lanes import epsilon, every, generic, max_norm, positive_or_one
from gcp_jax._linalg.range_space import RangeSpace


def of_qp(
    M: Kkt, space: RangeSpace, known: Array, right_sides: Array, needed: Array, is_transposed: bool
) -> tuple[Array, Array]:
    """The second round refines x, and adds the error that rounding each term could cause."""
    like, is_held = right_sides[0], known == space.is_variable
    tableau, is_regular = space.holding(is_held, like, needed & space.is_definite)
    # M's transpose is M with the multipliers' signs changed.
    signs = jnp.where(space.is_variable | (not is_transposed), 1, -jnp.ones_like(like))
    units, noise = space.units(), epsilon(like) * generic(like, seed=1)

    def solve(given: Array) -> tuple[Array, Array]:
        b = jnp.where(known, 0, signs * given)

        def solved(b: Array) -> Array:
            return jnp.where(known, 0, space.solve(tableau, is_held, jnp.where(known, 0, b)))

        x = solved(b)
        step = solved(b - M @ x + noise * (M.term_sizes(x) + jnp.abs(b)))
        limit = limits(like).accuracy * max_norm(units * x)
        is_right = (max_norm(units * step) <= limit) & (limit < jnp.inf)
        return jnp.where(known, given, signs * (x + step)), is_right

    x, is_right = for_each(solve, right_sides)
    return x, is_regular & jnp.all(is_right, axis=0)


def of_lcp(
    M: Dense, known: Array, right_sides: Array, needed: Array, is_transposed: bool
) -> tuple[Array, Array]:
    """The error is weighed in each equation against its terms, which needs no units."""
    like = right_sides[0]
    block, gather, scatter, fits = reduction.free_block(M.entries, known)
    block = Dense(block).T if is_transposed else Dense(block)
    ones = jnp.ones_like(block.entries[0])
    rows = 1 / positive_or_one(block.term_sizes(ones))
    block = block.scale_rows(rows)
    inverse, noise = block.factorize(needed & fits), epsilon(like) * generic(ones, seed=1)

    def solve(given: Array) -> tuple[Array, Array]:
        b = rows * gather(given)
        x = inverse(b)
        residual, terms = b - block @ x, block.term_sizes(x) + jnp.abs(b)
        step = inverse(residual + noise * terms)
        error = block.term_sizes(step) + jnp.abs(residual)
        is_right = every((error <= limits(like).accuracy * terms) & (terms < jnp.inf))
        return jnp.where(known, given, scatter(x + step)), is_right

    x, is_right = for_each(solve, right_sides)
    return x, needed & fits & jnp.all(is_right, axis=0)
