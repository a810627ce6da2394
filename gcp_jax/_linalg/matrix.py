"""All that the iteration asks of a Jacobian, whether it is dense, sparse or never formed."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.vectors import anywhere, positive_or_one

_BALANCED, _MOST_PASSES = 0.1, 20  # enough for the units of `benchmarks.planted`


class Matrix(Protocol):
    """A square matrix.

    In the solves, lanes that are not `needed` may return anything. `held` is a hint that those
    rows are the identity's.
    """

    def __matmul__(self, vector: Array) -> Array: ...

    def __add__(self, other: Self) -> Self: ...

    @property
    def T(self) -> Self: ...

    def plus_diagonal(self, diagonal: Array) -> Self: ...

    def scale_rows(self, factors: Array) -> Self: ...

    def scale_columns(self, factors: Array) -> Self: ...

    def row_norms(self) -> Array:
        """The Euclidean norms of the rows, or an estimate of them."""

    def term_sizes(self, vector: Array) -> Array:
        """|A| |vector|, or a lower bound on it."""

    def diagonal_signs(self) -> Array:
        """The signs of the diagonal; ones where that is not known."""

    def factorize(self, needed: Array) -> Callable[[Array], Array]:
        """b -> A⁻¹b, for one factorization however often it is called."""

    def solve(
        self, b: Array, needed: Array, held: Array | None = None, *, pivot: bool = True
    ) -> Array:
        """A⁻¹b; for a singular A, anything. `pivot=False` accepts that risk for a regular A too."""

    def least_squares(self, b: Array, free: Array, needed: Array) -> Array:
        """The s that minimizes ‖As - b‖ among those that are zero outside `free`, at any rank."""

    def pseudo_solve(self, b: Array, needed: Array) -> Array:
        """A⁻¹b; for a singular A, the least-squares answer of least norm."""


class Stored(Matrix, Protocol):
    """A matrix whose entries are at hand."""

    def to_dense(self) -> Array: ...

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """With a multiplicative function, such as a power of the magnitude, of each entry."""

    def skew(self) -> "Stored":
        """[[0, A], [-Aᵀ, 0]]."""

    def times_transpose(self) -> Self:
        """The matrix of the products A_ij A_ji."""


class Identity:
    """The Jacobian of G(x) = x, for code that only multiplies by it."""

    def __matmul__(self, vector: Array) -> Array:
        return vector

    @property
    def T(self) -> Self:
        return self

    def term_sizes(self, vector: Array) -> Array:
        return jnp.abs(vector)


class Jacobians(NamedTuple):
    """∇Fᵀ and ∇Gᵀ in the paper's notation. `g` is None for the identity."""

    f: Matrix
    g: Matrix | None

    def combine(self, of_f: Array, of_g: Array) -> Matrix:
        """diag(of_f) ∇Fᵀ + diag(of_g) ∇Gᵀ, the form (2.3)."""
        scaled = self.f.scale_rows(of_f)
        return scaled.plus_diagonal(of_g) if self.g is None else scaled + self.g.scale_rows(of_g)

    def along(self, direction: Array) -> tuple[Array, Array]:
        return self.f @ direction, direction if self.g is None else self.g @ direction

    def row_norms(self) -> tuple[Array, Array]:
        of_f = self.f.row_norms()
        return of_f, jnp.ones_like(of_f) if self.g is None else self.g.row_norms()


def equilibrate(
    matrix: Matrix, like: Array, start: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Row and column factors that bring all norms near 1, by three passes of Ruiz's iteration."""

    def balance(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        scaled = matrix.scale_rows(rows).scale_columns(columns)
        return (
            rows * lax.rsqrt(positive_or_one(scaled.row_norms())),
            columns * lax.rsqrt(positive_or_one(scaled.T.row_norms())),
        )

    return lax.fori_loop(0, 3, balance, start or (jnp.ones_like(like),) * 2)


def equilibrate_any_units(matrix: Stored, like: Array) -> tuple[Array, Array]:
    """`equilibrate`, after the typical entry of each row and column has been brought near 1.

    Norms see only the largest entries, so Ruiz's iteration alone keeps much of the units that it is
    given. The mean of the entries' fourth roots sees them all, but is not led by the tiniest.
    """
    roots, ones = matrix.mapped(lambda a: jnp.sqrt(jnp.sqrt(jnp.abs(a)))), jnp.ones_like(like)
    pattern = matrix.mapped(lambda a: jnp.sign(jnp.abs(a)))
    counts = pattern @ ones, pattern.T @ ones

    def balance(carry: tuple) -> tuple:
        count, rows, columns, _ = carry
        of_rows = positive_or_one(rows * (roots @ columns) / counts[0])
        of_columns = positive_or_one(columns * (roots.T @ rows) / counts[1])
        is_off = jnp.maximum(jnp.abs(of_rows - 1), jnp.abs(of_columns - 1)) > _BALANCED
        return (
            count + 1,
            rows * lax.rsqrt(of_rows),
            columns * lax.rsqrt(of_columns),
            anywhere(is_off),
        )

    start = jnp.int32(0), ones, ones, jnp.array(True)
    _, rows, columns, _ = lax.while_loop(lambda c: c[3] & (c[0] < _MOST_PASSES), balance, start)
    return equilibrate(matrix, like, (rows**4, columns**4))
