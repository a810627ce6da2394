"""Small linear systems, solved without a library. The solves also give the least pivot's size."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.vectors import entry, indices, largest, put, repeat, smallest, total


def augmented(a: Array, b: Array) -> Array:
    return jnp.concatenate([jnp.broadcast_to(a, a.shape[:2] + b.shape[1:]), b[:, None]], axis=1)


def in_order(a: Array, b: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination on the diagonal, which is safe for P-matrices and KKT systems."""
    row_numbers = indices(b)[:, None]

    def prepare(k: Array | int, table: Array) -> tuple[Array, Array, Array]:
        """Carrying the pivot's row and multipliers lets XLA update the table in place."""
        row, column = (entry(table, k, axis, keepdims=True) for axis in (0, 1))
        pivot = entry(row, k, 1, keepdims=True)
        return table, row, jnp.where(row_numbers == k, 0, column) / pivot

    def clear_column(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, row, multipliers = carry
        return prepare(k + 1, table - multipliers * row)

    table = repeat(len(b), clear_column, prepare(0, augmented(a, b)))[0]
    pivots = total(jnp.where(row_numbers == indices(b), table[:, :-1], 0), axis=1)
    return table[:, -1] / pivots, smallest(jnp.abs(pivots))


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
        column = entry(table, k, 1)
        candidates = jnp.where(solves_for == size, jnp.abs(column), -1)
        pivot = largest(candidates)
        chosen = row_numbers == smallest(jnp.where(candidates == pivot, row_numbers, size))
        row = total(jnp.where(chosen[:, None], table, 0), axis=0)
        row = row / entry(row, k, 0)
        table = jnp.where(chosen[:, None], row, table - column[:, None] * row)
        return table, jnp.where(chosen, jnp.int32(k), solves_for), jnp.minimum(least_pivot, pivot)

    unused = jnp.full(table[:, 0].shape, size, jnp.int32)
    start = table, unused, jnp.full_like(table[0, 0], jnp.inf)
    table, solves_for, least_pivot = repeat(size, clear_column, start)
    return table, solves_for[:, None] == row_numbers, least_pivot


def factorize(a: Array) -> Callable[[Array], Array]:
    """b -> A⁻¹b for one instance, by LU with partial pivoting. Rows are not swapped."""
    size, index = len(a), indices(a[0])

    def prepare(k: Array | int, table: Array, is_open: Array) -> tuple[Array, ...]:
        column = jnp.where(is_open, entry(table, k, 1), 0)
        chosen = lax.argmax(jnp.abs(column), 0, jnp.int32)
        is_open = is_open & (index != chosen)
        multipliers = jnp.where(is_open, column / entry(column, chosen), 0)
        return table, is_open, chosen, entry(table, chosen), multipliers

    def clear_column(k: Array, carry: tuple) -> tuple:
        (table, is_open, chosen, row, multipliers), (order, lower, upper) = carry
        factors = put(order, chosen, k), put(lower, multipliers, k), put(upper, row, k)
        return prepare(k + 1, table - multipliers[:, None] * row, is_open), factors

    start = prepare(0, a, index >= 0), (index, a, a)
    order, lower, upper = lax.fori_loop(0, size, clear_column, start)[1]
    columns = upper.T

    def solve(b: Array) -> Array:
        def forward(k: Array, b: Array) -> Array:
            return b - entry(lower, k) * entry(b, entry(order, k))

        def backward(k: Array, y: Array) -> Array:
            k = jnp.int32(size - 1 - k)
            column = entry(columns, k)
            x = entry(y, k) / entry(column, k)
            return jnp.where(index < k, y - column * x, jnp.where(index == k, x, y))

        y = (
            lax.fori_loop(0, size, forward, b)
            .at[order]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        return lax.fori_loop(0, size, backward, y)

    return solve
