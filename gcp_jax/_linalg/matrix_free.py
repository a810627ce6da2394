"""A `Matrix` known only by its products, with Krylov solves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab, cg, gmres

from gcp_jax._linalg.matrix import Linear, Matrix
from gcp_jax._linalg.vectors import irregular, positive_or_one
from gcp_jax._tolerances import noise

_RESTART = 40
_PASSES = 5
_PROBES = 8  # products with random signs, the largest of which stands for a sum of magnitudes


def _nearest_root(sizes: Array) -> Array:
    """About √sizes. Estimates are rough, so sizes near the largest count as equal to it."""
    largest = jnp.max(sizes)
    return jnp.sqrt(positive_or_one(jnp.where(sizes > largest / 8, largest, sizes)))


def _transposed(function: Linear, like: Array) -> Linear:
    return lambda vector: jax.vjp(function, jnp.zeros_like(like))[1](vector)[0]


@dataclasses.dataclass(frozen=True)
class MatrixFree(Matrix):
    """diag(rows) J diag(columns) + diag(shift), which keeps J's preconditioner usable."""

    product: Linear  # v -> Jv
    inverse: Linear | None  # v -> about J⁻¹v
    rows: Array
    columns: Array
    shift: Array

    @classmethod
    def of(cls, product: Linear, like: Array, inverse: Linear | None = None) -> "MatrixFree":
        return cls(product, inverse, jnp.ones_like(like), jnp.ones_like(like), jnp.zeros_like(like))

    def __matmul__(self, vector: Array) -> Array:
        return self.rows * self.product(self.columns * vector) + self.shift * vector

    def __add__(self, other: "MatrixFree") -> "MatrixFree":
        # For preconditioning, the second term counts as a diagonal of its rows' sizes.
        def product(vector: Array) -> Array:
            return self @ vector + other @ vector

        stand_in = self.plus_diagonal(other.rows * other.columns + other.shift)
        inverse = None if self.inverse is None else stand_in._preconditioner()
        return MatrixFree.of(product, self.rows, inverse)

    @property
    def T(self) -> "MatrixFree":
        inverse = None if self.inverse is None else _transposed(self.inverse, self.rows)
        product = _transposed(self.product, self.rows)
        return MatrixFree(product, inverse, self.columns, self.rows, self.shift)

    def plus_diagonal(self, diagonal: Array) -> "MatrixFree":
        return dataclasses.replace(self, shift=self.shift + diagonal)

    def scale_rows(self, factors: Array) -> "MatrixFree":
        return dataclasses.replace(self, rows=factors * self.rows, shift=factors * self.shift)

    def scale_columns(self, factors: Array) -> "MatrixFree":
        return dataclasses.replace(self, columns=factors * self.columns, shift=factors * self.shift)

    def to_dense(self) -> Array:
        return jax.vmap(self.__matmul__, out_axes=1)(jnp.diag(jnp.ones_like(self.rows)))

    def _typical_row_norm(self) -> Array:
        """The root mean square of J's row norms, from one product with random signs."""
        signs = jnp.sign(irregular(self.rows) - 0.75)
        return jnp.sqrt(jnp.mean(self.product(self.columns * signs) ** 2))

    def row_norms(self) -> Array:
        return jnp.hypot(self.rows * self._typical_row_norm(), self.shift)

    def term_sizes(self, vector: Array) -> Array:
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (_PROBES, len(vector)))
        products = lax.map(lambda sign: self @ (sign.astype(vector.dtype) * vector), signs)
        return jnp.max(jnp.abs(products), axis=0)

    def balanced(self) -> tuple[Array, Array, "MatrixFree"]:
        """Row and column factors that bring the entries near 1, and the matrix scaled by them."""

        def balance(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, columns = factors
            of_rows = rows * self.term_sizes(columns)
            of_columns = columns * self.T.term_sizes(rows)
            return rows / _nearest_root(of_rows), columns / _nearest_root(of_columns)

        rows, columns = lax.fori_loop(0, _PASSES, balance, (jnp.ones_like(self.rows),) * 2)
        scaled = self.scale_rows(rows).scale_columns(columns)
        is_plain = self.inverse is None  # and then the built-in row scaling would undo this one
        return rows, columns, MatrixFree.of(scaled.__matmul__, rows) if is_plain else scaled

    def diagonal(self) -> Array:
        return jnp.ones_like(self.rows)

    def factorize(self) -> Linear:
        return self.solve

    def _preconditioner(self) -> Linear:
        """J's own in the rows where J outweighs the diagonal, and a row scaling elsewhere."""
        weight = self.rows * self._typical_row_norm()
        coupled = jnp.abs(weight) > jnp.abs(self.shift)
        scale = weight + self.shift
        scale = jnp.where(scale == 0, 1, scale)
        inverse = self.inverse
        if inverse is None:
            return lambda vector: vector / scale

        def apply(vector: Array) -> Array:
            inner = inverse(jnp.where(coupled, vector, 0) / jnp.where(coupled, self.rows, 1))
            return jnp.where(coupled, inner / jnp.where(coupled, self.columns, 1), vector / scale)

        return apply

    def _step_limit(self) -> int:
        return 100 + 20 * round(len(self.rows) ** 0.5)

    def _misses(self, x: Array, b: Array) -> Array:
        left = b - self @ x
        return ~(left @ left <= noise(b) * (b @ b))

    def solve(self, b: Array, held: Array | None = None, *, pivot: bool = True) -> Array:
        """BiCGSTAB, and GMRES if that breaks down."""
        unit = positive_or_one(jnp.linalg.norm(b))
        b, tol, precondition = b / unit, noise(b), self._preconditioner()

        def system(vector: Array) -> Array:
            return self @ precondition(vector)

        def by_gmres() -> Array:
            restarts = self._step_limit() // _RESTART
            y = gmres(
                system, b, tol=tol, restart=_RESTART, maxiter=restarts, solve_method="incremental"
            )[0]
            return precondition(y)

        x = precondition(bicgstab(system, b, tol=tol, maxiter=self._step_limit())[0])
        return unit * lax.cond(self._misses(x, b), by_gmres, lambda: x)

    def least_squares(self, b: Array, free: Array) -> Array:
        """Conjugate gradients from zero, which tend to the answer of least norm."""
        face = self.scale_columns(free.astype(b.dtype))
        limit = self._step_limit()
        return cg(lambda v: face.T @ (face @ v), face.T @ b, tol=noise(b), maxiter=limit)[0]

    def pseudo_solve(self, b: Array) -> Array:
        x = self.solve(b)
        everywhere = jnp.ones(b.shape, bool)
        return lax.cond(self._misses(x, b), lambda: self.least_squares(b, everywhere), lambda: x)
