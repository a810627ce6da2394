"""A `Matrix` in coordinate form, for one instance at a time. Its solves run on the host."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.host import call as host
from gcp_jax._linalg.host import ldl, superlu
from gcp_jax._linalg.host.callback import Callback
from gcp_jax._linalg.vectors import positive_or_one, total


@dataclasses.dataclass(frozen=True)
class Sparse:
    """Entries at one position add up."""

    rows: Array
    columns: Array
    entries: Array
    size: int
    is_striped: bool = False  # `rows` is 0 to n - 1 over and over, so row sums need no scatter

    def _sum_rows(self, terms: Array) -> Array:
        if self.is_striped:
            return total(terms.reshape(-1, self.size), axis=0)
        return jnp.zeros(self.size, terms.dtype).at[self.rows].add(terms, mode="promise_in_bounds")

    def _on_host(self, routine: Callable, *vectors: Array) -> Array:
        """Floats travel as 32-bit words, since the callback's thread may not have x64 enabled."""
        words = (lax.bitcast_convert_type(a, jnp.uint32) for a in (self.entries, *vectors))
        callback = Callback(routine, self.size, self.entries.dtype)
        result = host.call(callback, self.rows, self.columns, *words)
        return lax.bitcast_convert_type(result, self.entries.dtype)

    def __matmul__(self, vector: Array) -> Array:
        return self._sum_rows(self.entries * vector[self.columns])

    def __add__(self, other: "Sparse") -> "Sparse":
        if self.rows is other.rows and self.columns is other.columns:
            return dataclasses.replace(self, entries=self.entries + other.entries)
        return Sparse(
            jnp.concatenate([self.rows, other.rows]),
            jnp.concatenate([self.columns, other.columns]),
            jnp.concatenate([self.entries, other.entries]),
            self.size,
            self.is_striped and other.is_striped,
        )

    @property
    def T(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.entries, self.size)

    def plus_diagonal(self, diagonal: Array) -> "Sparse":
        index = jnp.arange(self.size, dtype=self.rows.dtype)
        return self + Sparse(index, index, diagonal, self.size, is_striped=True)

    def scale_rows(self, factors: Array) -> "Sparse":
        return dataclasses.replace(self, entries=factors[self.rows] * self.entries)

    def scale_columns(self, factors: Array) -> "Sparse":
        return dataclasses.replace(self, entries=self.entries * factors[self.columns])

    def row_norms(self) -> Array:
        return jnp.sqrt(self._sum_rows(self.entries * self.entries))

    def term_sizes(self, vector: Array) -> Array:
        return self._sum_rows(jnp.abs(self.entries * vector[self.columns]))

    def diagonal(self) -> Array:
        return self._sum_rows(jnp.where(self.rows == self.columns, self.entries, 0))

    def diagonal_signs(self) -> Array:
        return jnp.sign(self.diagonal())

    def to_dense(self) -> Array:
        blank = jnp.zeros((self.size, self.size), self.entries.dtype)
        return blank.at[self.rows, self.columns].add(self.entries)

    def times_transpose(self) -> "Sparse":
        mirrored = self._on_host(superlu.mirrored_entries, self.entries)
        return dataclasses.replace(self, entries=self.entries * mirrored)

    def factorize(self, needed: Array) -> Callable[[Array], Array]:
        return lambda b: self.solve(b, needed)  # the host remembers its last factorizations

    def factorize_symmetric(self, weights: Array) -> Callable[[Array], Array]:
        """For a matrix that these weights of its rows make quasi-definite."""
        return lambda b: self._on_host(ldl.solve, weights, b)

    def mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        return dataclasses.replace(self, entries=function(self.entries))

    def skew(self) -> "Sparse":
        above = Sparse(self.rows, self.columns + self.size, self.entries, 2 * self.size)
        return above + dataclasses.replace(above.T, entries=-self.entries)

    def is_definite_with(self, penalized: Array) -> Array:
        """Whether the other rows, plus RᵀR for the `penalized` rows R, are positive definite."""
        return self._on_host(superlu.is_definite_with, penalized.astype(self.entries.dtype))[0] > 0

    def solve(
        self, b: Array, needed: Array, held: Array | None = None, *, pivot: bool = True
    ) -> Array:
        return self._on_host(superlu.solve, b)

    def least_squares(self, b: Array, free: Array, needed: Array) -> Array:
        unit = jnp.where(free, 1 / positive_or_one(self.T.row_norms()), 0)
        return unit * self.scale_columns(unit)._on_host(superlu.least_squares, b)

    def pseudo_solve(self, b: Array, needed: Array) -> Array:
        return self._on_host(superlu.pseudo_solve, b)
