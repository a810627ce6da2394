"""Linear solves that are right to a stated accuracy, or say that they are not.

All judgements are made on the equilibrated matrix S, so they do not depend on units. A singular S
gets the least-squares answer of least norm, provided that its rank is beyond doubt.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.lanes import (
    epsilon,
    generic,
    max_norm,
    positive_or_one,
    select,
    where_needed,
)
from gcp_jax._linalg.matrix import Matrix, Stored, equilibrate
from gcp_jax._linalg.matrix_free import MatrixFree

_PASSES = 6  # of equilibration
_ROUNDS = 8  # of a damped solve; each leaves δ²/(σ² + δ²) of the error along a singular value σ
_KRYLOV_ROUNDS = 6


class _Limits(NamedTuple):
    accuracy: float  # the largest error, relative to the answer's largest entry
    damping: float  # δ
    zero: float  # a singular value up to this many ε is zero
    consistency: float  # the share of a right side that may lie outside the range


def limits(like: Array) -> _Limits:
    if like.dtype == jnp.float64:
        return _Limits(1e-5, 1e-9, 64, 1e-7)
    return _Limits(1e-2, 1e-4, 8, 1e-4)


def _for_each(solve: Callable[[Array], Array], right_sides: Array) -> Array:
    return solve(right_sides[0])[None] if len(right_sides) == 1 else jax.vmap(solve)(right_sides)


def solve(
    matrix: Matrix, right_sides: Array, needed: Array, witness: Callable[[], Array] | None = None
) -> Array:
    """A⁻¹b for each b along the first axis, from one factorization; NaN where it is in doubt.

    A b outside the range of a singular A gives NaN too, unless `witness()` is in the range of Aᵀ:
    then the answer's product with any such vector is still well defined.
    """
    like = right_sides[0]
    if isinstance(matrix, MatrixFree):
        rows, columns, operator = matrix.balanced()
        return columns * _for_each(lambda b: _by_krylov(operator, rows * b, needed), right_sides)
    rows, columns = equilibrate(matrix, like, _PASSES)
    scaled, right_sides = matrix.scale_rows(rows).scale_columns(columns), rows * right_sides
    x, is_regular = _by_factors(scaled, right_sides, needed)
    singular = needed & ~is_regular

    def by_damping() -> Array:
        other = None if witness is None else columns * witness()
        return _by_damping(cast(Stored, scaled), right_sides, singular, other)

    return columns * where_needed(singular, by_damping, x)


def _by_factors(matrix: Matrix, right_sides: Array, needed: Array) -> tuple[Array, Array]:
    """The answers, refined once, and whether the condition number allows the accuracy."""
    inverse, like = matrix.factorize(needed), right_sides[0]
    accuracy = limits(like).accuracy

    def magnify(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = inverse(carry[0])
        return image / max_norm(image), jnp.maximum(carry[1], max_norm(image))

    growth = lax.fori_loop(0, 2, magnify, (generic(like), jnp.zeros_like(like[0])))[1]

    def refined(b: Array) -> Array:
        def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            correction = inverse(b - matrix @ carry[0])
            return carry[0] + correction, correction

        x, correction = lax.fori_loop(0, 2, improve, (jnp.zeros_like(b), b))
        return jnp.where(max_norm(correction) <= accuracy * max_norm(x), x, jnp.nan)

    return _for_each(refined, right_sides), growth * epsilon(like) <= accuracy


def _by_damping(matrix: Stored, right_sides: Array, needed: Array, witness: Array | None) -> Array:
    """Through [[δI, S], [Sᵀ, -δI]], which is regular at any rank and does not square S."""
    like = right_sides[0]
    size, limit, rounding = len(like), limits(like), 16 * epsilon(like)
    inverse = matrix.factorize_augmented(limit.damping, needed)

    def split(b: Array, is_transposed: Array) -> tuple[Array, Array]:
        """The damped least-squares answer, and the part of b that is outside the range."""

        def solve(b: Array) -> tuple[Array, Array]:
            halves = select(is_transposed, (0 * b, -b), (b, 0 * b))
            both = inverse(jnp.concatenate(halves))
            return select(is_transposed, (-both[:size], both[size:]), (both[size:], both[:size]))

        outside = lax.fori_loop(0, _ROUNDS, lambda _, b: limit.damping * solve(b)[1], b)

        def improve(_: int, x: Array) -> Array:
            return x + solve(b - outside - select(is_transposed, matrix.T @ x, matrix @ x))[0]

        return lax.fori_loop(0, _ROUNDS, improve, jnp.zeros_like(b)), outside

    vectors = jnp.stack([generic(like), 0 * like if witness is None else witness])
    vectors = jnp.concatenate([vectors, right_sides])
    x, outside = jax.vmap(split)(vectors, np.arange(len(vectors)) == 1)
    sizes = jax.vmap(max_norm)
    is_consistent = sizes(outside) <= limit.consistency * sizes(vectors) + rounding * sizes(x)
    # Whatever the damping has taken for a null vector must be one, to rounding.
    is_sure = max_norm(matrix.T @ outside[0]) <= limit.zero * epsilon(like) * max_norm(outside[0])
    is_excused = is_consistent[1] & (witness is not None)
    return jnp.where((is_sure & (is_consistent[2:] | is_excused))[:, None], x[2:], jnp.nan)


def _by_krylov(matrix: MatrixFree, b: Array, needed: Array) -> Array:
    """Refines until the residual is as small as a direct solver's."""
    rounding = limits(b).zero * epsilon(b)

    def is_done(x: Array) -> Array:
        return max_norm(b - matrix @ x) <= rounding * (max_norm(x) + max_norm(b))

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, x = carry
        left = b - matrix @ x
        unit = positive_or_one(max_norm(left))
        return count + 1, x + unit * matrix.pseudo_solve(left / unit, needed)

    x = lax.while_loop(
        lambda carry: needed & (carry[0] < _KRYLOV_ROUNDS) & ~is_done(carry[1]),
        improve,
        (jnp.int32(0), jnp.zeros_like(b)),
    )[1]
    is_conditioned = epsilon(b) * max_norm(x) <= limits(b).accuracy * max_norm(b)
    return jnp.where(is_done(x) & is_conditioned, x, jnp.nan)
