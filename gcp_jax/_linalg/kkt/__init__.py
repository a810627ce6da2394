"""A `Matrix` for a QP's KKT system, kept as P, A and scale factors, and solved at a smaller size.

The variables are x and one multiplier for each row of A. With two-sided rows there is a second set
of multipliers, whose rows and columns are twins of the first: they are merged before any solve.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.dense import Dense, times, transpose_times
from gcp_jax._linalg.dense import solves as dense_solves
from gcp_jax._linalg.host import Sparse
from gcp_jax._linalg.sparse import Fixed
from gcp_jax._linalg.vectors import (
    anywhere,
    epsilon,
    in_one_kernel,
    indices,
    max_norm,
    positive_or_one,
    select,
    where_needed,
)

Linear = Callable[[Array], Array]
_LARGEST_WHOLE = 24  # up to this size, eliminating the multipliers saves next to nothing


@dataclasses.dataclass(frozen=True)
class Blocks:
    """[[P, above Aᵀ], [below A, 0]], dense, for a symmetric P."""

    P: Array
    A: Array
    above: int = -1
    below: int = 1

    def __matmul__(self, vector: Array) -> Array:
        x, y = vector[: len(self.P)], vector[len(self.P) :]
        head = times(self.P, x) + self.above * transpose_times(self.A, y)
        return jnp.concatenate([head, self.below * times(self.A, x)])

    @property
    def T(self) -> "Blocks":
        return Blocks(self.P, self.A, self.below, self.above)

    def mapped(self, function: Linear) -> "Blocks":
        """For a function that drops signs."""
        return Blocks(function(self.P), function(self.A), 1, 1)

    def in_full(self) -> Dense:
        lanes = jnp.broadcast_shapes(self.P.shape[2:], self.A.shape[2:])
        P, A = (jnp.broadcast_to(a, a.shape[:2] + lanes) for a in (self.P, self.A))
        head = jnp.concatenate([P, self.above * jnp.swapaxes(A, 0, 1)], axis=1)
        tail = jnp.concatenate(
            [self.below * A, jnp.zeros((len(A), len(A), *lanes), A.dtype)], axis=1
        )
        return Dense(jnp.concatenate([head, tail]))


def is_tall(primal: int, rows: int) -> bool:
    """Whether A has so many rows that the solves eliminate their multipliers, and keep `Blocks`."""
    return primal + rows > max(_LARGEST_WHOLE, 1.5 * primal)


@dataclasses.dataclass(frozen=True)
class Kkt:
    """diag(rows) J diag(columns) + diag(diagonal), where J is `core` with any twins added."""

    core: Blocks | Dense | Fixed | Sparse
    primal: int
    twins: int  # how many: all the multipliers, or none
    rows: Array
    columns: Array
    diagonal: Array
    is_plain: bool = False  # whether it is J itself
    # The core's magnitudes and squares, if they are stored. Both are symmetric.
    powers: tuple[Blocks | Dense | Fixed | Sparse, ...] = ()

    def with_powers(self) -> "Kkt":
        return dataclasses.replace(self, powers=(self._power(1), self._power(2)))

    def _power(self, k: int) -> Blocks | Dense | Fixed | Sparse:
        return self.powers[k - 1] if self.powers else self.core.mapped([jnp.abs, jnp.square][k - 1])

    def _fold(self, vector: Array) -> Array:
        if not self.twins:
            return vector
        head, first, second = jnp.split(vector, [self.primal, self.primal + self.twins])
        return jnp.concatenate([head, first + second])

    def _through(self, core: Blocks | Dense | Fixed | Sparse, vector: Array) -> Array:
        image = core @ self._fold(vector)
        return jnp.concatenate([image, image[self.primal :]]) if self.twins else image

    def __matmul__(self, vector: Array) -> Array:
        if self.is_plain:
            return self._through(self.core, vector)
        return self.rows * self._through(self.core, self.columns * vector) + self.diagonal * vector

    def __add__(self, other: "Kkt") -> "Kkt":
        raise NotImplementedError("Only a general G adds two Jacobians, and a QP has none.")

    @property
    def T(self) -> "Kkt":
        return dataclasses.replace(self, core=self.core.T, rows=self.columns, columns=self.rows)

    def plus_diagonal(self, diagonal: Array) -> "Kkt":
        return dataclasses.replace(self, diagonal=self.diagonal + diagonal, is_plain=False)

    def scale_rows(self, factors: Array) -> "Kkt":
        rows, diagonal = factors * self.rows, factors * self.diagonal
        return dataclasses.replace(self, rows=rows, diagonal=diagonal, is_plain=False)

    def scale_columns(self, factors: Array) -> "Kkt":
        return self.T.scale_rows(factors).T

    def row_norms(self) -> Array:
        squares = self._through(self._power(2), self.columns**2)
        own = self.rows * self.columns * self._core_diagonal()
        return jnp.sqrt(
            jnp.maximum(self.rows**2 * squares + self.diagonal * (self.diagonal + 2 * own), 0)
        )

    def _core_diagonal(self) -> Array:
        core = self.core
        head = (Dense(core.P) if isinstance(core, Blocks) else core).diagonal()
        return jnp.pad(head, [(0, len(self.rows) - len(head))] + [(0, 0)] * (head.ndim - 1))

    def term_sizes(self, vector: Array) -> Array:
        if self.is_plain:
            return self._through(self._power(1), jnp.abs(vector))
        sizes = self._through(self._power(1), jnp.abs(self.columns * vector))
        return jnp.abs(self.rows) * sizes + jnp.abs(self.diagonal * vector)

    def explicit(self) -> Dense | Fixed | Sparse:
        """With every entry stored, for the rare solves that do not use the structure."""
        core = self.core.in_full() if isinstance(self.core, Blocks) else self.core
        if self.twins and isinstance(core, Dense):
            entries = jnp.concatenate([core.entries, core.entries[self.primal :]])
            core = Dense(jnp.concatenate([entries, entries[:, self.primal :]], axis=1))
        elif self.twins and isinstance(core, Fixed):
            core = core.with_twins()
        elif self.twins and isinstance(core, Sparse):
            shifts = [
                self.twins * (a >= self.primal).astype(a.dtype) for a in (core.rows, core.columns)
            ]
            entries = jnp.where(shifts[0] + shifts[1] > 0, core.entries, 0)
            size = core.size + self.twins
            twin = Sparse(core.rows + shifts[0], core.columns + shifts[1], entries, size)
            core = dataclasses.replace(core, size=size) + twin
        return core.scale_rows(self.rows).scale_columns(self.columns).plus_diagonal(self.diagonal)

    def variable_columns(self) -> Array:
        """J's columns for the variables, transposed: [P, Aᵀ]. It has no scale factors or twins."""
        if isinstance(self.core, Blocks):
            lanes = jnp.broadcast_shapes(self.core.P.shape[2:], self.core.A.shape[2:])
            parts = self.core.P, jnp.swapaxes(self.core.A, 0, 1)
            return jnp.concatenate([jnp.broadcast_to(a, a.shape[:2] + lanes) for a in parts], 1)
        return self.core.T.to_dense()[: self.primal]

    def diagonal_signs(self) -> Array:
        return jnp.sign(self.rows * self.columns * self._core_diagonal() + self.diagonal)

    def to_dense(self) -> Array:
        return self.explicit().to_dense()

    def least_squares(self, b: Array, free: Array, needed: Array) -> Array:
        return self.explicit().least_squares(b, free, needed)

    def pseudo_solve(self, b: Array, needed: Array) -> Array:
        return self.explicit().pseudo_solve(b, needed)

    def mapped(self, function: Linear) -> "Kkt":
        rows, columns, diagonal = map(function, (self.rows, self.columns, self.diagonal))
        return Kkt(self.core.mapped(function), self.primal, self.twins, rows, columns, diagonal)

    def skew(self) -> Any:
        return self.explicit().skew()

    def solve(
        self, b: Array, needed: Array, held: Array | None = None, *, pivot: bool = True
    ) -> Array:
        return self.factorize(needed)(b)

    def factorize(self, needed: Array) -> Linear:
        if self.twins:
            return _merging_twins(self, needed)
        if isinstance(self.core, Blocks):
            return _eliminating_multipliers(self, self.core, needed)
        matrix = self.explicit()
        if not isinstance(matrix, Sparse):
            return matrix.factorize(needed)
        signs = jnp.where(indices(self.rows) < self.primal, self.columns, -self.columns)
        return matrix.factorize_symmetric(jnp.where(self.rows == 0, 0, signs / self.rows))


def _merging_twins(matrix: Kkt, needed: Array) -> Linear:
    """Twin rows r u + d x = b share their u, and their columns act through z = Σ c x alone."""

    def parts(vector: Array) -> list[Array]:
        return jnp.split(vector, [matrix.primal, matrix.primal + matrix.twins])

    full = jnp.broadcast_arrays(matrix.rows, matrix.columns, matrix.diagonal)
    (r0, r1, r2), (c0, c1, c2), (d0, d1, d2) = map(parts, full)
    unit = positive_or_one(jnp.maximum(jnp.abs(c1), jnp.abs(c2)))
    rows, diagonal = (c1 * r1 * d2 + c2 * r2 * d1) / unit, d1 * d2
    weight = 1 / positive_or_one(jnp.maximum(jnp.abs(d1), jnp.abs(d2)))
    r, c, d = map(jnp.concatenate, ([r0, weight * rows], [c0, unit], [d0, weight * diagonal]))
    merged = Kkt(matrix.core, matrix.primal, 0, r, c, d)
    inverse = merged.factorize(needed)
    is_first_stiffer = jnp.abs(d1 * r2 * c2) >= jnp.abs(d2 * r1 * c1)

    def solve(b: Array) -> Array:
        b0, b1, b2 = parts(b)
        x = inverse(jnp.concatenate([b0, weight * (c1 * d2 * b1 + c2 * d1 * b2) / unit]))
        u, z = (matrix.core @ (merged.columns * x))[matrix.primal :], unit * x[matrix.primal :]
        # The stiffer twin follows from its own row, and the other from z.
        x1, x2 = (b1 - r1 * u) / d1, (b2 - r2 * u) / d2
        first = jnp.where(is_first_stiffer | (c1 == 0), x1, (z - c2 * x2) / c1)
        second = jnp.where(~is_first_stiffer | (c2 == 0), x2, (z - c1 * x1) / c2)
        return jnp.concatenate([x[: matrix.primal], first, second])

    return solve


def _plus_weighted_square(P: Array, A: Array, weights: Array) -> Array:
    """P + Aᵀ diag(weights) A."""
    weighted = weights[:, None] * A
    if not in_one_kernel():
        A = jnp.broadcast_to(A, weighted.shape)
        return P + jnp.einsum("ki...,kj...->ij...", A, weighted, precision="highest")
    # Eight rows at a time, so that the sum is read and written less often.
    blocks = [jnp.pad(a, ((0, -len(A) % 8), (0, 0))).reshape(-1, 8, len(P)) for a in (A, weighted)]
    return lax.scan(
        lambda S, rows: (S + sum(jnp.outer(rows[0][k], rows[1][k]) for k in range(8)), None),
        P,
        blocks,
    )[0]


def _eliminating_multipliers(matrix: Kkt, core: Blocks, needed: Array) -> Linear:
    """Factorizes P + AᵀWA. That squares the condition, so each answer is refined and checked."""
    n, eps = matrix.primal, epsilon(matrix.rows)
    full = jnp.broadcast_arrays(matrix.rows, matrix.columns, matrix.diagonal, needed)[:3]
    (r0, r1), (c0, c1), (d0, d1) = ((a[:n], a[n:]) for a in full)
    least = eps**0.65 * jnp.abs(r1 * c1) * times(core.A**2, jnp.abs(r0 * c0))
    d1 = jnp.where(jnp.abs(d1) > least, d1, positive_or_one(least))  # an active row's is zero
    schur = Dense(_plus_weighted_square(core.P, core.A, c1 * r1 / d1))
    inverse = dense_solves.factorize(
        schur.scale_rows(r0).scale_columns(c0).plus_diagonal(d0).entries, needed
    )

    def approximate(b: Array) -> Array:
        pushed = core.above * transpose_times(core.A, c1 * b[n:] / d1)
        x = inverse(b[:n] - r0 * pushed)
        return jnp.concatenate([x, (b[n:] - core.below * r1 * times(core.A, c0 * x)) / d1])

    def solve(b: Array) -> Array:
        def is_off(left: Array) -> Array:
            return needed & ~(max_norm(left) <= eps**0.55 * max_norm(b))

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, x, left = carry
            x = select(is_off(left), x + approximate(left), x)
            return count + 1, x, b - matrix @ x

        _, x, left = lax.while_loop(
            lambda carry: (carry[0] < 3) & anywhere(is_off(carry[2])),
            refine,
            (jnp.int32(0), jnp.zeros_like(b), b),
        )
        return where_needed(is_off(left), lambda: matrix.explicit().factorize(is_off(left))(b), x)

    return solve
