"""Quick solves for a derivative whose system is well conditioned. `checked` takes all others.

Each gives A⁻¹b for every b along the first axis, and whether its estimated error is small
enough. The `known` rows and columns of A are the identity's.
"""

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg import reduction
from gcp_jax._linalg.checked import for_each, limits
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.lanes import epsilon, every, generic, max_norm, positive_or_one
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.range_space import RangeSpace


def _disturbed(A: Matrix, x: Array, b: Array) -> tuple[Array, Array]:
    """The residual plus an error that rounding its terms could cause, and the terms' sizes.

    A solve for it refines x, and estimates x's error (Arioli, Demmel and Duff 1989).
    """
    terms = A.term_sizes(x) + jnp.abs(b)
    return b - A @ x + epsilon(x) * generic(x, seed=1) * terms, terms


def of_qp(
    M: Kkt, space: RangeSpace, known: Array, right_sides: Array, needed: Array, is_transposed: bool
) -> tuple[Array, Array]:
    """The error is weighed against x, in the units that P gives."""
    like, is_held = right_sides[0], known == space.is_variable
    tableau, is_regular = space.holding(is_held, like, needed & space.is_definite)
    # M's transpose is M with the multipliers' signs changed.
    signs = jnp.where(space.is_variable | (not is_transposed), 1, -jnp.ones_like(like))
    units = space.units()

    def solve(given: Array) -> tuple[Array, Array]:
        b = signs * given

        def one_round(carry: tuple) -> tuple:
            count, x, residual, _ = carry
            step = jnp.where(known, 0, space.solve(tableau, is_held, jnp.where(known, 0, residual)))
            x += step
            residual = lax.cond(count == 0, lambda: _disturbed(M, x, b)[0], lambda: b)
            return count + 1, x, residual, step

        start = jnp.int32(0), jnp.zeros_like(b), b, b
        _, x, _, step = lax.while_loop(lambda carry: carry[0] < 2, one_round, start)
        limit = limits(like).accuracy * max_norm(units * x)
        is_right = (max_norm(units * step) <= limit) & (limit < jnp.inf)
        return jnp.where(known, given, signs * x), is_right

    x, is_right = for_each(solve, right_sides)
    return x, is_regular & jnp.all(is_right, axis=0)


def of_lcp(
    M: Dense, known: Array, right_sides: Array, needed: Array, is_transposed: bool
) -> tuple[Array, Array]:
    """The error is weighed in each equation against its terms, which needs no units."""
    like = right_sides[0]
    entries, gather, scatter, fits = reduction.free_block(M.entries, known)
    block = Dense(entries).T if is_transposed else Dense(entries)
    ones = jnp.ones_like(block.entries[0])
    rows = 1 / positive_or_one(block.term_sizes(ones))
    block = block.scale_rows(rows)
    inverse = block.factorize(needed & fits)

    def solve(given: Array) -> tuple[Array, Array]:
        b = rows * gather(given)
        x = inverse(b)
        residual, terms = _disturbed(block, x, b)
        step = inverse(residual)
        error = block.term_sizes(step) + jnp.abs(residual)
        is_right = every((error <= limits(like).accuracy * terms) & (terms < jnp.inf))
        return jnp.where(known, given, scatter(x + step)), is_right

    x, is_right = for_each(solve, right_sides)
    return x, needed & fits & jnp.all(is_right, axis=0)
