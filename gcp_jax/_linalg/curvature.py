"""Whether a KKT matrix [[H, -Aᵀ], [A, 0]] has upward curvature where its constraints allow."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from gcp_jax._linalg.host import superlu
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.vectors import indices, positive_or_one
from gcp_jax._tolerances import epsilon, half_precision

_LIGHT_PENALTY = 10.0  # on constraints of unit length, beside a Hessian of unit rows


@np.errstate(all="ignore")
def is_semidefinite(P: Any, dtype: np.dtype) -> bool:
    """On the host: whether a dense or CSR matrix is, within the rounding errors of `dtype`."""
    diagonal, size = P.diagonal(), P.shape[0]
    is_empty = abs(P).sum(axis=1) + abs(P).sum(axis=0) == 0
    if not np.all(is_empty | ((diagonal > 0) & (diagonal < np.inf))):
        return False
    units = np.where(is_empty, 1, diagonal) ** -0.5
    scaled, shift = (P + P.T) * (units / 2) * units[:, None], 4 * size**0.5 * np.finfo(dtype).eps
    if scipy.sparse.issparse(P):
        return superlu.negative_pivots(scaled + shift * scipy.sparse.eye_array(size)) == 0
    scaled[np.diag_indices(size)] += shift
    factor, failure = scipy.linalg.lapack.dpotrf(scaled)
    return not failure and bool(np.isfinite(factor).all())


def is_convex(matrix: Matrix, own: slice, moves: Array, weights: Array, shift: Array) -> Array:
    """Whether H + Aᵀ diag(weights) A + diag(shift) is positive definite.

    H is the block of the variables in `own`, of which only those count that `moves` says. The
    weights are zero outside the rows of A.
    """
    index = indices(moves)
    moves = moves & (index >= own.start) & (index < own.stop)
    columns, shift = moves.astype(weights.dtype), jnp.where(moves, shift, 1)
    kept = matrix.explicit().scale_rows(columns + jnp.sqrt(weights)).scale_columns(columns)
    return kept.plus_diagonal(jnp.where(weights > 0, 0, shift)).is_definite_with(weights > 0, own)


def has_no_descent(matrix: Matrix, own: slice, moves: Array, is_active: Array) -> Array:
    """The second-order test: H is semidefinite along the active constraints, whatever the units."""
    index = indices(moves)
    mask = (moves & (index >= own.start) & (index < own.stop)).astype(matrix.row_norms().dtype)
    units = mask / jnp.sqrt(positive_or_one(matrix.scale_columns(mask).row_norms()))
    norms = positive_or_one(matrix.scale_columns(units).row_norms())
    scaled = matrix.scale_columns(units).scale_rows(jnp.where(is_active, 1 / norms, units))
    eps, active = epsilon(mask), is_active.astype(mask.dtype)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A light penalty can allow for rounding. A heavy one must pass in spite of its own."""
        count = carry[0]
        penalty = jnp.where(count == 0, _LIGHT_PENALTY * active, active / half_precision(mask))
        margin = eps * jnp.where(count == 0, 16 + 2 * penalty.max(), -4 * penalty.max())
        return count + 1, is_convex(scaled, own, moves, penalty, margin)

    start = jnp.int32(0), jnp.array(False)
    return lax.while_loop(lambda c: ~c[1] & (c[0] < 1 + is_active.any()), attempt, start)[1]
