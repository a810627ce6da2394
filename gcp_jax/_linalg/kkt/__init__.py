"""A `Matrix` for a QP's KKT system, kept as P, A and scale factors, and solved at a smaller size.

The variables are x and one multiplier for each row of A. With two-sided rows there is a second set
of multipliers, whose rows and columns are twins of the first: they are merged before any solve.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target, only_if
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.matrix import Linear, Matrix, refined
from gcp_jax._linalg.vectors import indices, positive_or_one
from gcp_jax._tolerances import solve_error

_LARGEST_WHOLE = 24  # up to this size, eliminating the multipliers saves next to nothing


class Blocks(NamedTuple):
    """[[P, sign Aᵀ], [A, 0]], dense, for a symmetric P."""

    P: Dense
    A: Array
    sign: int = -1

    def __matmul__(self, vector: Array) -> Array:
        x, y = jnp.split(vector, [self.A.shape[1]])
        return jnp.concatenate([self.P @ x + self.sign * (y @ self.A), self.A @ x])

    @property
    def T(self) -> "Blocks":
        return self._replace(A=self.sign * self.A)

    def diagonal(self) -> Array:
        return self.P.diagonal()

    def mapped(self, function: Linear) -> "Blocks":
        """For a function that drops signs."""
        return Blocks(self.P.mapped(function), function(self.A), 1)

    def explicit(self) -> Dense:
        P, A, sign = self
        zero = jnp.zeros((len(self.A),) * 2, self.A.dtype)
        return P.with_entries(jnp.block([[P.entries, sign * A.T], [A, zero]]))


def is_tall(primal: int, rows: int) -> bool:
    """Whether A has so many rows that the solves eliminate their multipliers, and keep `Blocks`."""
    return primal + rows > max(_LARGEST_WHOLE, 1.5 * primal)


@dataclasses.dataclass(frozen=True)
class Kkt(Matrix):
    """diag(rows) J diag(columns) + diag(shift), where J is `core` with any twins added."""

    core: Any  # `Blocks`, or a `Stored` matrix
    primal: int
    twins: int  # how many: all the multipliers, or none
    rows: Array
    columns: Array
    shift: Array
    is_plain: bool = False  # whether it is J itself

    def _through(self, core: Any, vector: Array) -> Array:
        if not self.twins:
            return core @ vector
        head, first, second = jnp.split(vector, [self.primal, self.primal + self.twins])
        image = core @ jnp.concatenate([head, first + second])
        return jnp.concatenate([image, image[self.primal :]])

    def __matmul__(self, vector: Array) -> Array:
        if self.is_plain:
            return self._through(self.core, vector)
        return self.rows * self._through(self.core, self.columns * vector) + self.shift * vector

    @property
    def T(self) -> Self:
        return dataclasses.replace(self, core=self.core.T, rows=self.columns, columns=self.rows)

    def plus_diagonal(self, diagonal: Array) -> Self:
        return dataclasses.replace(self, shift=self.shift + diagonal, is_plain=False)

    def scale_rows(self, factors: Array) -> Self:
        rows = factors * self.rows
        shift = factors * self.shift
        return dataclasses.replace(self, rows=rows, shift=shift, is_plain=False)

    def row_norms(self) -> Array:
        squares = self.rows**2 * self._through(self.core.mapped(jnp.square), self.columns**2)
        return jnp.sqrt(jnp.maximum(squares + self.shift * (2 * self.diagonal() - self.shift), 0))

    def term_sizes(self, vector: Array) -> Array:
        if self.is_plain:
            return self._through(self.core.mapped(jnp.abs), jnp.abs(vector))
        sizes = self._through(self.core.mapped(jnp.abs), jnp.abs(self.columns * vector))
        return jnp.abs(self.rows) * sizes + jnp.abs(self.shift * vector)

    def diagonal(self) -> Array:
        own = self.core.diagonal()
        return self.rows * self.columns * jnp.pad(own, (0, len(self.rows) - len(own))) + self.shift

    def mapped(self, function: Linear) -> "Kkt":
        rows, columns, shift = map(function, (self.rows, self.columns, self.shift))
        return Kkt(self.core.mapped(function), self.primal, self.twins, rows, columns, shift)

    def explicit(self) -> Any:
        core = self.core.explicit().with_twins(self.primal) if self.twins else self.core.explicit()
        return core.scale_rows(self.rows).scale_columns(self.columns).plus_diagonal(self.shift)

    def factorize(self) -> Linear:
        if self.twins:
            return _merging_twins(self)
        if isinstance(self.core, Blocks):
            return _eliminating_multipliers(self, self.core.P, self.core.A)
        if isinstance(self.core, Dense):
            return self.explicit().factorize()
        signs = jnp.where(indices(self.rows) < self.primal, self.columns, -self.columns)
        return self.explicit().factorize_symmetric(jnp.where(self.rows == 0, 0, signs / self.rows))


def _merging_twins(matrix: Kkt) -> Linear:
    """Twin rows r u + d x = b share their u, and their columns act through z = Σ c x alone."""

    def parts(vector: Array) -> list[Array]:
        return jnp.split(vector, [matrix.primal, matrix.primal + matrix.twins])

    full = matrix.rows, matrix.columns, matrix.shift
    (r0, r1, r2), (c0, c1, c2), (d0, d1, d2) = map(parts, full)
    unit = positive_or_one(jnp.maximum(jnp.abs(c1), jnp.abs(c2)))
    rows = (c1 * r1 * d2 + c2 * r2 * d1) / unit
    diagonal = d1 * d2
    weight = 1 / positive_or_one(jnp.maximum(jnp.abs(d1), jnp.abs(d2)))
    r, c, d = map(jnp.concatenate, ([r0, weight * rows], [c0, unit], [d0, weight * diagonal]))
    merged = Kkt(matrix.core, matrix.primal, 0, r, c, d)
    inverse = merged.factorize()
    is_first_stiffer = jnp.abs(d1 * r2 * c2) >= jnp.abs(d2 * r1 * c1)

    def solve(b: Array) -> Array:
        b0, b1, b2 = parts(b)
        x = inverse(jnp.concatenate([b0, weight * (c1 * d2 * b1 + c2 * d1 * b2) / unit]))
        u = (matrix.core @ (merged.columns * x))[matrix.primal :]
        z = unit * x[matrix.primal :]
        # The stiffer twin follows from its own row, and the other from z.
        x1 = (b1 - r1 * u) / d1
        x2 = (b2 - r2 * u) / d2
        first = jnp.where(is_first_stiffer | (c1 == 0), x1, (z - c2 * x2) / c1)
        second = jnp.where(~is_first_stiffer | (c2 == 0), x2, (z - c1 * x1) / c2)
        return jnp.concatenate([x[: matrix.primal], first, second])

    return solve


def plus_weighted_square(P: Dense, A: Array, weights: Array) -> Dense:
    """P + Aᵀ diag(weights) A."""
    weighted = weights[:, None] * A
    if P.target is not Target.KERNEL:
        return P.with_entries(P.entries + A.T @ weighted)

    def add(S: Array, rows: list[Array]) -> tuple[Array, None]:
        """Eight rows at a time, so that the sum is read and written less often."""
        return S + sum(jnp.outer(rows[0][k], rows[1][k]) for k in range(8)), None

    padded = (jnp.pad(a, ((0, -len(A) % 8), (0, 0))) for a in (A, weighted))
    blocks = [a.reshape(-1, 8, A.shape[1]) for a in padded]
    return P.with_entries(lax.scan(add, P.entries, blocks)[0])


def _eliminating_multipliers(matrix: Kkt, P: Dense, A: Array) -> Linear:
    """Factorizes P + AᵀWA. That squares the condition, so each answer is refined and checked."""
    n = matrix.primal
    factors = matrix.rows, matrix.columns, matrix.shift
    (r0, r1), (c0, c1), (d0, d1) = ((a[:n], a[n:]) for a in factors)
    least = solve_error(A) * jnp.abs(r1 * c1) * (A**2 @ jnp.abs(r0 * c0))
    d1 = jnp.where(jnp.abs(d1) > least, d1, positive_or_one(least))  # an active row's is zero
    schur = plus_weighted_square(P, A, c1 * r1 / d1)
    inverse = schur.scale_rows(r0).scale_columns(c0).plus_diagonal(d0).factorize()
    sizes = positive_or_one(matrix.term_sizes(jnp.ones_like(matrix.rows)))

    def approximate(b: Array) -> Array:
        x = inverse(b[:n] + r0 * ((c1 * b[n:] / d1) @ A))
        return jnp.concatenate([x, (b[n:] - r1 * (A @ (c0 * x))) / d1])

    def solve(b: Array) -> Array:
        x, fails = refined(matrix, approximate, sizes, b)
        return only_if(fails, lambda: matrix.explicit().solve(b), x)

    return solve
