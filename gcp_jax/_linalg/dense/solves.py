"""Dense linear solves, chosen by size and platform. Arrays follow the convention of `lanes`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.dense import elimination
from gcp_jax._linalg.dense.elimination import augmented
from gcp_jax._linalg.vectors import (
    anywhere,
    entry,
    epsilon,
    in_one_kernel,
    on_accelerator,
    positive_or_one,
    select,
    total,
)

# Up to this size, elimination written across the lanes beats a library call for each of them.
LARGEST_ELIMINATED = 14
_SWAPS_A_PASS = 8


def each_lane(
    function: Callable[..., Any], needed: Array, *operands: Array, is_rare: bool = False
) -> Any:
    """Applies a function of one instance, which may call LAPACK, to the lanes that need it."""
    if needed.ndim == 0:
        return function(*operands)
    results = _map_lanes(
        function, needed, *(_lanes_first(a, needed) for a in operands), is_rare=is_rare
    )
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)


def _lanes_first(array: Array, needed: Array) -> Array:
    return jnp.moveaxis(jnp.broadcast_to(array, array.shape[:-1] + needed.shape), -1, 0)


def _map_lanes(
    function: Callable[..., Any], needed: Array, *operands: Array, is_rare: bool = False
) -> Any:
    """`each_lane` with the lanes on the first axis.

    The CPU goes lane by lane. jaxlib spreads a batched LAPACK call over the thread pool that the
    call itself runs on, so two of them at once can wait for each other for ever. Other platforms
    take all lanes at once, unless the need `is_rare`.
    """
    together = jax.vmap(function)

    def in_turn(*operands: Array) -> Any:
        queue = jnp.argsort(~needed)

        def visit(turn: Array, results: Any) -> Any:
            lane = queue[turn]
            result = function(*(entry(a, lane, 0) for a in operands))
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, lane, 0), results, result
            )

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(together, *operands))
        return lax.fori_loop(0, jnp.sum(needed), visit, blank)

    return (together if on_accelerator() and not is_rare else in_turn)(*operands)


def _lu(a: Array) -> tuple[Array, Array]:
    """Of Aᵀ, which is how LAPACK reads A's rows without a copy; and where each of its rows went."""
    factor, swaps, order = lax.linalg.lu(a.T)
    return factor.T, jnp.argsort(order) if on_accelerator() else _places_after(swaps)


def _places_after(swaps: Array) -> Array:
    """JAX's own loop makes one swap a pass, which on a CPU takes longer than the factorization."""
    index = jnp.arange(len(swaps), dtype=swaps.dtype)
    pairs = jnp.pad(jnp.stack([index, swaps]), ((0, 0), (0, -len(swaps) % _SWAPS_A_PASS)))

    def follow(places: Array, pairs: Array) -> tuple[Array, None]:
        for k in range(_SWAPS_A_PASS):
            one, other = (lax.slice(pairs, (k, side), (k + 1, side + 1))[0] for side in (0, 1))
            places = jnp.where(places == one, other, jnp.where(places == other, one, places))
        return places, None

    return lax.scan(follow, index, pairs.T.reshape(-1, _SWAPS_A_PASS, 2))[0]


def _lu_solve(factor: Array, places: Array, b: Array) -> Array:
    substitute = functools.partial(lax.linalg.triangular_solve, factor.T, transpose_a=True)
    y = substitute(b[:, None], left_side=True)
    y = substitute(y, left_side=True, lower=True, unit_diagonal=True)[:, 0]
    return y.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def factorize(a: Array, needed: Array) -> Callable[[Array], Array]:
    """b -> A⁻¹b."""
    if in_one_kernel() and a.ndim == 2:
        return elimination.factorize(a)
    if len(a) <= LARGEST_ELIMINATED:
        inverse = elimination.invert(a)
        return lambda b: total(inverse * b, axis=1)
    return factorize_by_lu(a, needed)


def factorize_by_lu(a: Array, needed: Array) -> Callable[[Array], Array]:
    """Unlike an explicit inverse, this leaves a small residual however ill-conditioned A is."""
    if needed.ndim == 0:
        return functools.partial(_lu_solve, *_lu(a))
    factors = _map_lanes(_lu, needed, _lanes_first(a, needed))
    return lambda b: _map_lanes(_lu_solve, needed, *factors, b.T).T


def _back_substitute(factor: Array) -> Array:
    """Solves Ux = c for the upper triangle of `factor` = [U c]."""
    size = factor.shape[1] - 1
    triangle, c = factor[:size, :size], factor[:size, size:]
    return lax.linalg.triangular_solve(triangle, c, left_side=True)[:, 0]


def _solve_by_lu(a: Array, b: Array) -> tuple[Array, Array]:
    if on_accelerator():  # whose batched routine takes only square matrices
        factor, places = _lu(a)
        x = _lu_solve(factor, places, b)
    else:  # with b as a last column, the factorization does the forward substitution too
        factor = lax.linalg.lu(augmented(a, b))[0]
        x = _back_substitute(factor)
    return x, jnp.min(
        jnp.where(jnp.eye(len(b), factor.shape[1], dtype=bool), jnp.abs(factor), jnp.inf)
    )


def solve_with_pivots(a: Array, b: Array, needed: Array) -> tuple[Array, Array]:
    """A⁻¹b, and the size of the smallest pivot."""
    if len(b) <= LARGEST_ELIMINATED or in_one_kernel():
        return elimination.with_pivots(a, b)
    return each_lane(_solve_by_lu, needed, a, b)


def solve(a: Array, b: Array, needed: Array, *, pivot: bool = True) -> Array:
    if not pivot and len(b) <= LARGEST_ELIMINATED:
        return elimination.in_order(a, b)[0]
    return solve_with_pivots(a, b, needed)[0]


def pseudo_solve(a: Array, b: Array, needed: Array) -> Array:
    """A⁻¹b, or A⁺b where A is singular after its rows and columns are scaled."""
    rows = 1 / positive_or_one(total(jnp.abs(a), axis=1))
    columns = 1 / positive_or_one(total(rows[:, None] * jnp.abs(a), axis=0))
    x, least_pivot = solve_with_pivots(rows[:, None] * a * columns, rows * b, needed)
    x, cutoff = columns * x, epsilon(b) ** 0.8  # pivots only hint at the rank; the SVD decides
    singular = needed & ~(least_pivot > cutoff)

    def by_svd(a: Array, b: Array) -> Array:
        return jnp.matmul(jnp.linalg.pinv(a, rtol=len(b) * epsilon(b)), b, precision="highest")

    return lax.cond(
        anywhere(singular),
        lambda: select(singular, each_lane(by_svd, singular, a, b, is_rare=True), x),
        lambda: x,
    )


def damped_least_squares(a: Array, b: Array, damping: float, needed: Array) -> Array:
    """Minimizes ‖Ax - b‖² + damping²‖x‖² by orthogonalization: AᵀA would square the condition."""
    size = len(b)
    ridge = damping * jnp.eye(size, size + 1, dtype=b.dtype)
    ridge = jnp.broadcast_to(ridge[(...,) + (None,) * (b.ndim - 1)], ridge.shape + b.shape[1:])
    table = jnp.concatenate([augmented(a, b), ridge])
    if size > LARGEST_ELIMINATED:
        return each_lane(lambda t: _back_substitute(jnp.linalg.qr(t, mode="r")), needed, table)

    def prepare(k: Array | int, table: Array) -> tuple[Array, Array, Array]:
        """Carrying the column and its shares lets XLA update the table in place."""
        column = entry(table, k, 1, keepdims=True)
        if table.ndim == 2:
            overlap = jnp.matmul(column[:, 0], table, precision="highest")
        else:
            overlap = total(column * table, axis=0)
        return table, column, overlap / entry(overlap, k, 0)

    def project_out(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, column, shares = carry
        return prepare(k + 1, table - column * shares)

    # Modified Gram-Schmidt leaves [b - Ax, -damping x] in the last column.
    return lax.fori_loop(0, size, project_out, prepare(0, table))[0][size:, size] / -damping


def divide_right(a: Array, b: Array, needed: Array) -> tuple[Array, Array]:
    """AB⁻¹, and whether B is far enough from singular to trust it."""

    def divide(a: Array, b: Array) -> tuple[Array, Array]:
        rows = 1 / jnp.max(jnp.abs(b), axis=1)
        factor = jax.scipy.linalg.lu_factor((rows[:, None] * b).T)
        regular = jnp.min(jnp.abs(jnp.diagonal(factor[0]))) > epsilon(b) ** (2 / 3)
        return jax.scipy.linalg.lu_solve(factor, a.T).T * rows, regular

    return each_lane(divide, needed, a, b)
