"""All that the iteration asks of a Jacobian, whether it is dense, sparse or never formed."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import Target, only_if, select
from gcp_jax._linalg.vectors import all_finite, generic, max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, half_precision, noise, solve_error

Linear = Callable[[Array], Array]

_BALANCED, _MOST_PASSES = 0.1, 20  # enough for the units of `benchmarks.planted`
_MOST_REFINEMENTS = 10


class Matrix(Protocol):
    """A square matrix."""

    def __matmul__(self, vector: Array) -> Array: ...

    @property
    def T(self) -> Self: ...

    def plus_diagonal(self, diagonal: Array) -> Self: ...

    def scale_rows(self, factors: Array) -> Self: ...

    def scale_columns(self, factors: Array) -> Self:
        return self.T.scale_rows(factors).T

    def row_norms(self) -> Array:
        """The Euclidean norms of the rows, or an estimate of them."""

    def term_sizes(self, vector: Array) -> Array:
        """|A| |vector|, or a lower bound on it."""

    def diagonal(self) -> Array:
        """The diagonal; ones where that is not known."""

    def explicit(self) -> Any:
        """With no structure beyond its pattern: a `Stored` matrix, unless it has no entries."""
        return self

    def factorize(self) -> Linear:
        """b -> A⁻¹b, for one factorization however often it is called."""

    def solve(self, b: Array, held: Array | None = None, *, pivot: bool = True) -> Array:
        """A⁻¹b; for a singular A, anything. `pivot=False` accepts that risk for a regular A too.

        `held` is a hint that those rows are the identity's.
        """
        return self.factorize()(b)

    def least_squares(self, b: Array, free: Array) -> Array:
        """The s that minimizes ‖As - b‖ among those that are zero outside `free`, at any rank."""
        return self.explicit().least_squares(b, free)

    def pseudo_solve(self, b: Array) -> Array:
        """A⁻¹b; for a singular A, the least-squares answer of least norm."""
        return self.explicit().pseudo_solve(b)


@dataclasses.dataclass(frozen=True)
class Stored(Matrix):
    """What the dense and the sparse matrices share."""

    entries: Array
    target: Target

    @abc.abstractmethod
    def row_sums(self) -> Array: ...

    @abc.abstractmethod
    def to_dense(self) -> Array: ...

    @abc.abstractmethod
    def skew(self) -> Any:
        """[[0, A], [-Aᵀ, 0]]."""

    def with_entries(self, entries: Array) -> Self:
        return dataclasses.replace(self, entries=entries)

    def mapped(self, function: Linear) -> Self:
        """With a multiplicative function, such as a power of the magnitude, of each entry."""
        return self.with_entries(function(self.entries))

    def __matmul__(self, vector: Array) -> Array:
        return self.scale_columns(vector).row_sums()

    def __add__(self, other: Self) -> Self:
        return self.with_entries(self.entries + other.entries)

    def times_transpose(self) -> Self:
        """The matrix of the products A_ij A_ji."""
        return self.with_entries(self.entries * self.T.entries)

    def row_sizes(self) -> Array:
        return self.mapped(jnp.abs).row_sums()

    def row_norms(self) -> Array:
        norms = jnp.sqrt(self.mapped(jnp.square).row_sums())
        if norms.dtype == jnp.float32:  # whose squares overflow from 1e19
            return jnp.where(norms < jnp.inf, norms, self.row_sizes())
        return norms

    def term_sizes(self, vector: Array) -> Array:
        return self.mapped(jnp.abs) @ jnp.abs(vector)

    def damped(self, damping: Any, like: Array) -> Linear:
        """b -> the x that minimizes ‖Ax - b‖² + δ²‖x‖², without squaring A."""
        zero = jnp.zeros_like(like)
        inverse = self.skew().plus_diagonal(jnp.tile(zero + damping, 2)).factorize()
        return lambda b: inverse(jnp.concatenate([b, zero]))[len(b) :]

    def least_squares(self, b: Array, free: Array) -> Array:
        unit = jnp.where(free, 1 / positive_or_one(self.T.row_norms()), 0)
        return unit * self.scale_columns(unit).damped(half_precision(b), b)(b)

    def iterated_least_squares(self, b: Array) -> tuple[Array, Array]:
        """Damped solves, repeated on what they leave; and whether they fail to meet b."""
        sizes = positive_or_one(self.row_sizes())
        return refined(self, self.damped(4 * half_precision(b) * max_norm(sizes), b), sizes, b)

    def pseudo_solve(self, b: Array) -> Array:
        """A singular matrix has no answer for a generic right side."""
        x, probe = lax.map(self.factorize(), jnp.stack([b, generic(b) * self.row_sizes()]))
        is_regular = all_finite(x) & (noise(b) * max_norm(probe) <= 1)
        return only_if(~is_regular, lambda: self.iterated_least_squares(b)[0], x)


def refined(A: Any, inverse: Linear, sizes: Array, b: Array) -> tuple[Array, Array]:
    """A⁻¹b from an inexact inverse, and whether it fails. `sizes` are those of A's rows."""
    eps = epsilon(b)
    whole = max_norm(b / sizes)

    def refine(carry: tuple) -> tuple:
        count, x, left, error, _ = carry
        new_x = x + inverse(left)
        new_left = b - A @ new_x
        new_error = max_norm(new_left / sizes)
        # A residual that is the rounding of its terms is as small as pivoting would leave.
        new_error = jnp.where(new_error <= 4 * eps * max_norm(new_x), 0, new_error)
        is_open = (new_error > solve_error(b) * whole) & (new_error < error / 2)
        is_kept = (new_error < error) | (count == 0)
        return count + 1, *select(is_kept, (new_x, new_left, new_error), carry[1:4]), is_open

    start = jnp.int32(0), jnp.zeros_like(b), b, jnp.full_like(whole, jnp.inf), jnp.array(True)
    _, x, _, error, _ = lax.while_loop(lambda c: (c[0] < _MOST_REFINEMENTS) & c[4], refine, start)
    return x, ~(error <= half_precision(b) * whole) & (whole < jnp.inf)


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

    f: Any
    g: Any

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
        of_rows, of_columns = (positive_or_one(a.row_norms()) for a in (scaled, scaled.T))
        return rows * lax.rsqrt(of_rows), columns * lax.rsqrt(of_columns)

    return lax.fori_loop(0, 3, balance, start or (jnp.ones_like(like),) * 2)


def typical_units(matrix: Any, like: Array) -> tuple[Array, Array]:
    """Row and column factors that bring the typical entry of each near 1.

    Norms see only the largest entries, so Ruiz's iteration alone keeps much of the units that it is
    given. The mean of the entries' fourth roots sees them all, but is not led by the tiniest.
    """
    roots = matrix.mapped(lambda a: jnp.sqrt(jnp.sqrt(jnp.abs(a))))
    ones = jnp.ones_like(like)
    pattern = matrix.mapped(lambda a: jnp.sign(jnp.abs(a)))
    counts = pattern @ ones, pattern.T @ ones

    def balance(carry: tuple) -> tuple:
        count, rows, columns, _ = carry
        of_rows = positive_or_one(rows * (roots @ columns) / counts[0])
        of_columns = positive_or_one(columns * (roots.T @ rows) / counts[1])
        is_off = jnp.maximum(jnp.abs(of_rows - 1), jnp.abs(of_columns - 1)) > _BALANCED
        rows = rows * lax.rsqrt(of_rows)
        columns = columns * lax.rsqrt(of_columns)
        return count + 1, rows, columns, is_off.any()

    start = jnp.int32(0), ones, ones, jnp.array(True)
    _, rows, columns, _ = lax.while_loop(lambda c: c[3] & (c[0] < _MOST_PASSES), balance, start)
    return rows**4, columns**4
