"""Quick solves for a derivative whose system is well conditioned. `checked` takes all others.

Each gives A⁻¹b for every b along the first axis, and whether its estimated error is small
enough. The `known` rows and columns of A are the identity's.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.checked import MARGIN, TRIALS, for_each, limits, trial_error
from gcp_jax._linalg.dense import Dense, reduction
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.kkt.range_space import RangeSpace
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.vectors import anywhere, max_norm, positive_or_one

_CLEARLY = 1e-3  # an estimate that is this share of the limit needs no second trial


def _refined(
    A: Matrix, inverse: Callable, b: Array, error_of: Callable, needed: Array
) -> tuple[Array, Array]:
    """x, and whether it is accurate. A solve for a trial error both refines and tests it."""
    accuracy = limits(b).accuracy

    def one_round(carry: tuple) -> tuple:
        count, x, error = carry
        residual = lax.cond(
            count == 0,
            lambda: b,
            lambda: b - A @ x + trial_error(A.term_sizes(x) + abs(b), count - 1),
        )
        step = inverse(residual)
        error = jnp.where(count == 0, 0, jnp.maximum(error, error_of(x + step, step, residual)))
        return count + 1, x + step, error

    def is_open(carry: tuple) -> Array:
        count, _, error = carry
        return (count < 2) | (count <= TRIALS) & anywhere(needed & (error > _CLEARLY * accuracy))

    _, x, error = lax.while_loop(is_open, one_round, (jnp.int32(0), jnp.zeros_like(b), b[0]))
    return x, MARGIN * error <= accuracy


def _share(part: Array, whole: Array) -> Array:
    """NaN unless both are finite."""
    return jnp.where(part == 0, 0, part / whole) + 0 * whole


def of_qp(
    M: Kkt, space: RangeSpace, known: Array, right_sides: Array, needed: Array, is_transposed: bool
) -> tuple[Array, Array]:
    """The error is weighed against x, in the units that P gives."""
    like, is_held = right_sides[0], known == space.is_variable
    tableau, is_regular = space.holding(is_held, like, needed & space.is_definite)
    # M's transpose is M with the multipliers' signs changed.
    signs = jnp.where(space.is_variable | (not is_transposed), 1, -jnp.ones_like(like))
    units = space.units()

    def inverse(b: Array) -> Array:
        return jnp.where(known, 0, space.solve(tableau, is_held, jnp.where(known, 0, b)))

    def error_of(x: Array, step: Array, _: Array) -> Array:
        return _share(max_norm(units * step), max_norm(units * x))

    def solve(given: Array) -> tuple[Array, Array]:
        x, is_right = _refined(M, inverse, signs * given, error_of, is_regular)
        return jnp.where(known, given, signs * x), is_right

    x, is_right = for_each(solve, right_sides)
    return x, is_regular & jnp.all(is_right, axis=0)


def of_lcp(
    M: Dense, known: Array, right_sides: Array, needed: Array, is_transposed: bool
) -> tuple[Array, Array]:
    """The error is weighed in each equation against its terms, which needs no units."""
    entries, gather, scatter, fits = reduction.free_block(M.entries, known)
    block = Dense(entries).T if is_transposed else Dense(entries)
    ones = jnp.ones_like(block.entries[0])
    rows = 1 / positive_or_one(block.term_sizes(ones))
    block = block.scale_rows(rows)
    inverse = block.factorize(needed & fits)

    def solve(given: Array) -> tuple[Array, Array]:
        b = rows * gather(given)

        def error_of(x: Array, step: Array, residual: Array) -> Array:
            error = block.term_sizes(step) + jnp.abs(residual)
            return max_norm(_share(error, block.term_sizes(x) + jnp.abs(b)))

        x, is_right = _refined(block, inverse, b, error_of, needed & fits)
        return jnp.where(known, given, scatter(x)), is_right

    x, is_right = for_each(solve, right_sides)
    return x, needed & fits & jnp.all(is_right, axis=0)
