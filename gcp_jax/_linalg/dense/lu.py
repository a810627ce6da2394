"""Gaussian elimination: by LAPACK, or written out where that is quicker than a library call.

The loops carry the next pivot's row and multipliers, which lets XLA update the table in place.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target
from gcp_jax._linalg.matrix import Linear
from gcp_jax._linalg.vectors import entry, indices, put, take

# These were tuned on `benchmarks.throughput`.
LARGEST_IN_LANES = 14  # up to which loops that run across a batch beat a call for each instance
LARGEST_IN_KERNEL = 62  # beyond which LAPACK gains more than a single kernel does
_SWAPS_A_PASS = 8


def factorize(a: Array, target: Target) -> tuple[Linear, Array]:
    """b -> A⁻¹b by partial pivoting, and the size of the least pivot: 0 or NaN if one is zero."""
    if len(a) <= (LARGEST_IN_KERNEL if target is Target.KERNEL else LARGEST_IN_LANES):
        return _written_out(a)
    factor, swaps, order = lax.linalg.lu(a.T)  # which is how LAPACK reads A's rows without a copy
    places = jnp.argsort(order) if target is Target.ACCELERATOR else _places_after(swaps)
    rows = factor.T  # XLA's own layout, in which a loop can hold them without a copy

    def solve(b: Array) -> Array:
        substitute = partial(lax.linalg.triangular_solve, rows.T, left_side=True, transpose_a=True)
        y = substitute(substitute(b[:, None]), lower=True, unit_diagonal=True)
        return take(y[:, 0], places)

    return solve, jnp.abs(rows.ravel()[:: len(a) + 1]).min()


def _places_after(swaps: Array) -> Array:
    """JAX's own loop makes one swap a pass, which on a CPU takes longer than the factorization."""
    padding = (0, -len(swaps) % _SWAPS_A_PASS), (0, 0)
    pairs = jnp.pad(jnp.stack([indices(swaps), swaps], 1), padding)

    def follow(places: Array, pairs: Array) -> tuple[Array, None]:
        for k in range(_SWAPS_A_PASS):
            one, other = (lax.slice(pairs, (k, side), (k + 1, side + 1))[0] for side in (0, 1))
            places = jnp.where(places == one, other, jnp.where(places == other, one, places))
        return places, None

    return lax.scan(follow, indices(swaps), pairs.reshape(-1, _SWAPS_A_PASS, 2))[0]


def _written_out(a: Array) -> tuple[Linear, Array]:
    """Rows are marked as used, and not swapped."""
    size = len(a)
    index = indices(a)

    def prepare(k: Array | int, table: Array, is_open: Array) -> tuple[Array, ...]:
        column = entry(table, k, 1)
        chosen = lax.argmax(jnp.where(is_open, jnp.abs(column), -1), 0, jnp.int32)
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

    def forward(k: Array, b: Array) -> Array:
        return b - entry(lower, k) * entry(b, entry(order, k))

    def backward(k: Array, y: Array) -> Array:
        k = jnp.int32(size - 1 - k)
        column = entry(columns, k)
        x = entry(y, k) / entry(column, k)
        return jnp.where(index < k, y - column * x, jnp.where(index == k, x, y))

    def solve(b: Array) -> Array:
        return lax.fori_loop(0, size, backward, take(lax.fori_loop(0, size, forward, b), order))

    return solve, jnp.abs(upper.ravel()[:: size + 1]).min()


def without_pivoting(a: Array, b: Array) -> tuple[Array, Array]:
    """A⁻¹b by Gauss-Jordan elimination on the diagonal, and the size of the least pivot.

    That is safe for P-matrices and KKT systems. With the pivoted elimination in its place, the
    cournot of `benchmarks.throughput` takes 1.5 times as long.
    """
    row_numbers = indices(b)[:, None]

    def prepare(k: Array | int, table: Array) -> tuple[Array, ...]:
        row, column = (entry(table, k, axis, keepdims=True) for axis in (0, 1))
        pivot = entry(row, k, 1, keepdims=True)
        return table, row, jnp.where(row_numbers == k, 0, column) / pivot

    def clear_column(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, row, multipliers = carry
        return prepare(k + 1, table - multipliers * row)

    table = lax.fori_loop(0, len(b), clear_column, prepare(0, jnp.hstack([a, b[:, None]])))[0]
    pivots = jnp.where(row_numbers == indices(b), table[:, :-1], 0).sum(1)
    return table[:, -1] / pivots, jnp.abs(pivots).min()
