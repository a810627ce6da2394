"""The curvature of a KKT matrix [[H, -Aᵀ], [A, 0]], in the directions that A allows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from gcp_jax._linalg.host import superlu
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.vectors import max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, half_precision, solve_error

_LIGHT_PENALTY = 10.0  # on constraints of unit length, beside a Hessian of unit rows
_SHIFT_RISE = 4.0
_MOST_SHIFTS = 32
_ITERATIONS_IF_INDEFINITE = 24  # each shrinks the upward directions by a quarter at least
_ITERATIONS_IF_SEMIDEFINITE = 4  # each shrinks them by about the rounding of the data


@np.errstate(all="ignore")
def is_semidefinite(P: Any, dtype: np.dtype) -> bool:
    """On the host: whether a dense or CSR matrix is, within the rounding errors of `dtype`."""
    diagonal = P.diagonal()
    size = P.shape[0]
    is_empty = abs(P).sum(axis=1) + abs(P).sum(axis=0) == 0
    if not np.all(is_empty | ((diagonal > 0) & (diagonal < np.inf))):
        return False
    units = np.where(is_empty, 1, diagonal) ** -0.5
    scaled = (P + P.T) * (units / 2) * units[:, None]
    shift = 4 * size**0.5 * np.finfo(dtype).eps
    if scipy.sparse.issparse(P):
        return superlu.negative_pivots(scaled + shift * scipy.sparse.eye_array(size)) == 0
    scaled[np.diag_indices(size)] += shift
    factor, failure = scipy.linalg.lapack.dpotrf(scaled)
    return not failure and bool(np.isfinite(factor).all())


def is_convex(matrix: Matrix, primal: int, moves: Array, weights: Array, shift: Array) -> Array:
    """Whether H + Aᵀ diag(weights) A + diag(shift) is positive definite in the variables that move.

    The weights are zero outside the rows of A, and `moves` is False there.
    """
    columns = moves.astype(weights.dtype)
    shift = jnp.where(moves, shift, 1)
    kept = matrix.explicit().scale_rows(columns + jnp.sqrt(weights)).scale_columns(columns)
    shifted = kept.plus_diagonal(jnp.where(weights > 0, 0, shift))
    return shifted.is_definite_with(weights > 0, slice(primal))


class Face(NamedTuple):
    """The variables that move and the constraints that stay active, in units that balance them."""

    matrix: Any
    primal: int
    moves: Array
    is_active: Array
    units: Array  # of the variables

    @classmethod
    def of(cls, matrix: Any, primal: int, moves: Array, is_active: Array) -> "Face":
        mask = moves.astype(matrix.entries.dtype)
        units = mask / jnp.sqrt(positive_or_one(matrix.scale_columns(mask).row_norms()))
        norms = positive_or_one(matrix.scale_columns(units).row_norms())
        factors = jnp.where(is_active, 1 / norms, units)
        scaled = matrix.scale_columns(factors).scale_rows(factors)
        return cls(scaled, primal, moves, is_active, units)

    def convex_shift(self, precision: Any) -> tuple[Array, Array]:
        """A shift that makes H definite along the constraints, and whether H is semidefinite there.

        The first try has a light penalty, which can allow for the rounding of the data. The second
        has a heavy one, and must pass in spite of that one's own rounding.
        """
        eps = epsilon(self.units)
        active = self.is_active.astype(self.units.dtype)
        light = _LIGHT_PENALTY * active
        heavy = active / half_precision(active)
        rounding = 16 * epsilon(precision) + 2 * eps * light.max()
        of_heavy = 4 * eps * heavy.max()

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, shift, _ = carry
            raised = jnp.maximum(_SHIFT_RISE * shift, rounding + of_heavy)
            shift = jnp.where(count == 0, rounding, jnp.where(count == 1, -of_heavy, raised))
            penalty = jnp.where(count == 0, light, heavy)
            return count + 1, shift, is_convex(self.matrix, self.primal, self.moves, penalty, shift)

        start = jnp.int32(0), rounding, jnp.array(False)
        count, shift, _ = lax.while_loop(lambda c: ~c[2] & (c[0] < _MOST_SHIFTS), attempt, start)
        return jnp.maximum(shift, rounding), count <= 2

    def least_curved(
        self, shift: Array, is_semidefinite: Array, sizes: Array, start: Array
    ) -> Array:
        """About the direction of least curvature, by inverse iteration with a `convex_shift`.

        The face's own units would hide a row of H that is all but zero. So unless some curvature
        is negative, it is measured over these `sizes` of the variables. Of several directions with
        no curvature, it finds about the nearest to `start`, which is in shares of those sizes.
        """
        ridge = jnp.where(self.is_active, solve_error(shift) ** 1.25, jnp.ones_like(shift))
        inverse = self.matrix.plus_diagonal(jnp.where(self.moves, shift, ridge)).factorize()
        metric = jnp.where(is_semidefinite, self.units / sizes, self.moves)
        metric = metric / positive_or_one(max_norm(metric))

        def iterate(_: int, direction: Array) -> Array:
            scaled = metric * inverse(metric * direction)
            return scaled / positive_or_one(max_norm(scaled))

        count = jnp.where(is_semidefinite, _ITERATIONS_IF_SEMIDEFINITE, _ITERATIONS_IF_INDEFINITE)
        direction = lax.fori_loop(0, count, iterate, start)
        direction = jnp.where(jnp.abs(direction) > epsilon(direction), direction, 0)
        return jnp.where(is_semidefinite, sizes, self.units) * direction
