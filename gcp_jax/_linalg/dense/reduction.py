"""A shortcut for dense systems in which bounds hold many variables: solve for the others alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.dense import elimination
from gcp_jax._linalg.dense import solves as dense_solves
from gcp_jax._linalg.vectors import (
    epsilon,
    indices,
    max_norm,
    on_accelerator,
    positive_or_one,
    row_sums,
    total,
    where_needed,
)

Linear = Callable[[Array], Array]
_FREE_SHARE = 2 / 3  # shapes are static; this one needs 30% of the whole system's arithmetic
_LARGEST_IN_ORDER = 32  # without pivoting, elimination beats a library call up to this size


def _take(array: Array, positions: Array, axis: int) -> Array:
    return jnp.take_along_axis(array, positions, axis, mode="clip")


def free_block(a: Array, held: Array) -> tuple[Array, Linear, Linear, Array]:
    """A's block of the free variables, padded with the identity to a fixed size.

    Then come the ways of a vector into it and out of it, and whether all those variables fit.
    """
    index, size = indices(held), _room(held)
    free_so_far = total(((index <= index[:, None]) & ~held).astype(jnp.int32), axis=1)
    free = total((free_so_far <= index[:size, None]).astype(jnp.int32), axis=1)
    is_real = free < len(held)
    block = _take(_take(a, free[:, None], 0), free[None], 1)
    return (
        jnp.where(is_real[:, None] & is_real, block, index[:size, None] == index[:size]),
        lambda vector: jnp.where(is_real, _take(vector, free, 0), 0),
        lambda part: _take(part, free_so_far - 1, 0),
        free_so_far[-1] <= size,
    )


def _room(held: Array) -> int:
    return round(_FREE_SHARE * len(held))


def _solve_for_free(a: Array, b: Array, held: Array, needed: Array) -> tuple[Array, Array]:
    """A⁻¹b if the free variables fit, and whether it is accurate and A regular."""
    (part, gather, scatter, _), size = free_block(a, held), _room(held)
    scale = 1 / positive_or_one(row_sums(jnp.abs(part), jnp.ones_like(b[:size])))

    known = jnp.where(held, b, 0)
    right_side = jnp.where(held, 0, b - row_sums(a, known))
    system = scale[:, None] * part, scale * gather(right_side)
    if size <= _LARGEST_IN_ORDER:
        solution, least_pivot = elimination.in_order(*system)
    else:
        solution, least_pivot = dense_solves.solve_with_pivots(*system, needed)

    x = jnp.where(held, known, scatter(solution))
    left = b - row_sums(a, x)
    error = max_norm(jnp.where(held, 0, left))
    is_good = (error <= 256 * epsilon(b) * max_norm(right_side)) & (least_pivot > epsilon(b) ** 0.5)
    return jnp.where(held, x + left, x), is_good


def solve(
    a: Array, b: Array, held: Array | None, needed: Array, in_full: Callable[[Array], Array]
) -> Array:
    """A⁻¹b, where the `held` rows are those of the identity.

    `in_full(lanes)` answers for the lanes where the shortcut does not.
    """
    if held is None or on_accelerator() or len(b) <= dense_solves.LARGEST_ELIMINATED:
        return in_full(needed)
    fits = needed & (total((~held).astype(jnp.int32), axis=0) <= _room(held))
    x, is_good = where_needed(
        fits,
        lambda: _solve_for_free(a, b, held, fits),
        (jnp.zeros_like(b), jnp.zeros_like(fits)),
    )
    remaining = needed & ~is_good
    return where_needed(remaining, lambda: in_full(remaining), x)
