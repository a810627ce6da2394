"""Small linear systems, solved across the lanes. Each gives A⁻¹b and the least pivot's size."""

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.lanes import indices, repeat, total


def augmented(a: Array, b: Array) -> Array:
    return jnp.concatenate([jnp.broadcast_to(a, a.shape[:2] + b.shape[1:]), b[:, None]], axis=1)


def in_order(a: Array, b: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination on the diagonal, which is safe for P-matrices and KKT systems."""
    row_numbers = indices(b)[:, None]

    def prepare(k: Array | int, table: Array) -> tuple[Array, Array, Array]:
        """Carrying the pivot's row and multipliers lets XLA update the table in place."""
        row, column = (lax.dynamic_index_in_dim(table, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        return table, row, jnp.where(row_numbers == k, 0, column) / pivot

    def clear_column(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, row, multipliers = carry
        return prepare(k + 1, table - multipliers * row)

    table = repeat(len(b), clear_column, prepare(0, augmented(a, b)))[0]
    pivots = total(jnp.where(row_numbers == indices(b), table[:, :-1], 0), axis=1)
    return table[:, -1] / pivots, jnp.min(jnp.abs(pivots), axis=0)


def with_pivots(a: Array, b: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination with partial pivoting."""
    table, is_source, least_pivot = _eliminate(augmented(a, b))
    return total(jnp.where(is_source, table[:, -1:], 0), axis=0), least_pivot


def invert(a: Array) -> Array:
    """A⁻¹ alone."""
    index = indices(a[0])
    identity = jnp.broadcast_to(index[:, None] == index, a.shape).astype(a.dtype)
    table, is_source, _ = _eliminate(jnp.concatenate([a, identity], axis=1))
    return total(jnp.where(is_source[:, :, None], table[:, None, len(a) :], 0), axis=0)


def _eliminate(table: Array) -> tuple[Array, Array, Array]:
    """Rows are marked as used, not swapped: entry (i, k) of the mask says that row i gives x_k."""
    size, row_numbers = len(table), indices(table[:, 0])

    def clear_column(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, solves_for, least_pivot = carry
        column = lax.dynamic_index_in_dim(table, k, 1, False)
        candidates = jnp.where(solves_for == size, jnp.abs(column), -1)
        pivot = jnp.max(candidates, axis=0)
        chosen = row_numbers == jnp.min(jnp.where(candidates == pivot, row_numbers, size), axis=0)
        row = total(jnp.where(chosen[:, None], table, 0), axis=0)
        row = row / lax.dynamic_index_in_dim(row, k, 0, False)
        table = jnp.where(chosen[:, None], row, table - column[:, None] * row)
        return table, jnp.where(chosen, jnp.int32(k), solves_for), jnp.minimum(least_pivot, pivot)

    unused = jnp.full(table[:, 0].shape, size, jnp.int32)
    start = table, unused, jnp.full_like(table[0, 0], jnp.inf)
    table, solves_for, least_pivot = repeat(size, clear_column, start)
    return table, solves_for[:, None] == row_numbers, least_pivot
