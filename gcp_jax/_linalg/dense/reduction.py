"""A shortcut for dense systems in which bounds hold many variables: solve for the others alone.

Without it, the lcp32 of `benchmarks.throughput` takes 2.6 times as long.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.dense import lu
from gcp_jax._linalg.matrix import Linear, Stored
from gcp_jax._linalg.vectors import indices, max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, half_precision

_FREE_SHARE = 2 / 3  # shapes are static; this one needs 30% of the whole system's arithmetic
_LARGEST_UNPIVOTED = 32  # without pivoting, elimination beats a library call up to this size


def fits(held: Array) -> Array:
    return jnp.sum(~held, dtype=jnp.int32) <= round(_FREE_SHARE * len(held))


def free_block(A: Stored, held: Array) -> tuple[Stored, Linear, Linear]:
    """A's block of the free variables, and the ways of a vector into that and out of it.

    The block is padded with the identity to a fixed size, and its rows sum to 1 in magnitude.
    """
    index = indices(held)
    size = round(_FREE_SHARE * len(held))
    free_so_far = jnp.sum((index <= index[:, None]) & ~held, 1, jnp.int32)
    free = jnp.sum(free_so_far <= index[:size, None], 1, jnp.int32)
    is_real = free < len(held)
    pick = partial(jnp.take, mode="clip")
    entries = pick(pick(A.entries, free, 0), free, 1)
    identity = index[:size, None] == index[:size]
    block = A.with_entries(jnp.where(is_real[:, None] & is_real, entries, identity))
    rows = 1 / positive_or_one(block.row_sizes())
    gather = lambda vector: rows * jnp.where(is_real, pick(vector, free), 0)  # noqa: E731
    return block.scale_rows(rows), gather, lambda part: pick(part, free_so_far - 1)


def solve(A: Stored, b: Array, held: Array) -> tuple[Array, Array]:
    """A⁻¹b, where the `held` rows are the identity's; and whether it is accurate and A regular."""

    def for_free() -> tuple[Array, Array]:
        block, gather, scatter = free_block(A, held)
        known = jnp.where(held, b, 0)
        right_side = jnp.where(held, 0, b - A @ known)
        if len(block.entries) <= _LARGEST_UNPIVOTED:
            solution, least_pivot = lu.without_pivoting(block.entries, gather(right_side))
        else:
            inverse, least_pivot = lu.factorize(block.entries, A.target)
            solution = inverse(gather(right_side))
        x = jnp.where(held, known, scatter(solution))
        left = b - A @ x
        is_met = max_norm(jnp.where(held, 0, left)) <= 256 * epsilon(b) * max_norm(right_side)
        return jnp.where(held, x + left, x), is_met & (least_pivot > half_precision(b))

    return only_if(fits(held), for_free, (b, jnp.array(False)))
