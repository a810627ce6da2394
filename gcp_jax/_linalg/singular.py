"""The solve of a derivative whose matrix is singular, as with redundant constraints."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import for_each, select
from gcp_jax._linalg.matrix import Linear, Stored
from gcp_jax._linalg.sparse import Sparse
from gcp_jax._linalg.vectors import entry, generic, indices, max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, half_precision, limits

_SHIFTED_ROUNDS = 12  # each leaves δ/(λ + δ) of the error along an eigenvalue λ


def without_rounding(typical: Stored, A: Stored, whole: Any, given: Any, like: Array) -> Array:
    """The entries of A in `typical` units, less those that only stand for zero, like cos(π/2).

    Equilibration would make a whole row of such an entry.
    """
    sizes = jnp.abs(typical.entries)
    by_row = A.scale_rows(1 / positive_or_one(whole.row_norms())).entries
    by_column = A.scale_columns(1 / positive_or_one(whole.T.row_norms())).entries
    is_faint = jnp.maximum(jnp.abs(by_row), jnp.abs(by_column)) <= epsilon(given)
    # Bad units make true entries faint too, but those have company, and scaling restores them.
    stays_faint = (sizes <= 4 * half_precision(given)) | _is_alone(typical, like)
    is_zero = (sizes <= limits(given).zero * epsilon(given)) | is_faint & stays_faint
    return jnp.where(is_zero & ~_is_on_diagonal(typical, like), 0, typical.entries)


def _is_alone(A: Stored, like: Array) -> Array:
    """The entries that are the only ones in their row or in their column."""
    pattern = A.mapped(lambda a: jnp.sign(jnp.abs(a)))
    ones = jnp.ones_like(like)
    in_row = pattern.scale_rows(pattern @ ones)
    in_column = pattern.scale_columns(pattern.T @ ones)
    return (in_row.entries == 1) | (in_column.entries == 1)


def _is_on_diagonal(A: Stored, like: Array) -> Array:
    ones = A.mapped(jnp.ones_like)
    numbers = indices(like).astype(like.dtype)
    return ones.scale_rows(numbers).entries == ones.scale_columns(numbers).entries


def least_norm(
    S: Stored, inverse: Linear, right_sides: Array, given: Any, primal: int, witness: Any
) -> tuple[Array, Array]:
    """The answers for a singular S from the inverse of S + δI, and whether each is well defined.

    Repeated solves first project each b on what lies outside the range, and a generic vector on
    the null space. Then they refine the answer for the rest of b.
    """
    limit = limits(given)
    eps = epsilon(given)
    like = right_sides[0]

    def rounds(number: Array) -> tuple[Array, Array]:
        b = entry(vectors, number)
        is_probe = number == 0

        def one_round(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, outside = carry
            is_projecting = count < _SHIFTED_ROUNDS
            # δ(S + δI)⁻¹v is v - (S + δI)⁻¹Sv. The second form corrects the inverse's own errors.
            image = S @ jnp.where(is_projecting, outside, x)
            to_project = jnp.where(is_probe, image, outside)
            step = inverse(jnp.where(is_projecting, to_project, b - outside - image))
            projected = jnp.where(is_probe, outside - step, limit.shift * step)
            return select(is_projecting, (x, projected), (x + step, outside))

        return lax.fori_loop(0, 2 * _SHIFTED_ROUNDS, one_round, (jnp.zeros_like(b), b))

    vectors = jnp.vstack([generic(like), right_sides])
    x, outside = for_each(rounds, indices(vectors), isinstance(S, Sparse))
    x = x[1:]
    null = outside[0]
    sizes = partial(for_each, max_norm)
    # Whatever the shift has taken for a null vector must be one, to rounding. A KKT matrix squares
    # the angle between two rows, which the vector's part in the multipliers alone does not.
    image = jnp.abs(S @ null) + jnp.abs(S @ jnp.where(indices(null) < primal, 0, null))
    is_null = (max_norm(image) <= limit.zero * eps * max_norm(null)) & (max_norm(null) > eps)
    allowed = limit.consistency * sizes(right_sides) + 16 * eps * sizes(x)
    is_consistent = sizes(outside[1:]) <= allowed
    if witness is not None:
        others = jax.vmap(witness)(jnp.arange(2, dtype=jnp.float32))  # one can pass by chance
        allowed = limit.consistency * sizes(others) * max_norm(null)
        is_consistent |= jnp.all(jnp.abs(others @ null) <= allowed)
    return x, is_null & is_consistent
