"""Quick solves for a derivative whose system is well conditioned. `checked` takes all others.

Each gives A⁻¹b for every b along the first axis, and whether its estimated error is small
enough. The `known` rows and columns of A are the identity's. Without them a solve with its
gradient takes 6 times as long on the layer of `benchmarks.batched_qps`, and 2.5 times on the lcp32
of `benchmarks.throughput`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.checked import MARGIN, TRIALS, for_each, trial_error
from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.dense import reduction
from gcp_jax._linalg.kkt.range_space import RangeSpace
from gcp_jax._linalg.matrix import Linear, Matrix, Stored
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._tolerances import limits

_CLEARLY = 1e-3  # an estimate that is this share of the limit needs no second trial


def _tested(A: Matrix, inverse: Linear, b: Array, error_of: Callable) -> tuple[Array, Array]:
    """x, and whether it is accurate. A solve for a trial error both refines and tests it."""
    accuracy = limits(b).accuracy

    def one_round(carry: tuple) -> tuple:
        count, x, error = carry
        left = lambda: b - A @ x + trial_error(A.term_sizes(x) + abs(b), count - 1)  # noqa: E731
        residual = only_if(count > 0, left, b)
        step = inverse(residual)
        error = jnp.where(count == 0, 0, jnp.maximum(error, error_of(x + step, step, residual)))
        return count + 1, x + step, error

    def is_open(carry: tuple) -> Array:
        count, _, error = carry
        return (count < 2) | (count <= TRIALS) & (error > _CLEARLY * accuracy)

    _, x, error = lax.while_loop(is_open, one_round, (jnp.int32(0), jnp.zeros_like(b), b[0]))
    return x, MARGIN * error <= accuracy


def _share(part: Array, whole: Array) -> Array:
    """NaN unless both are finite."""
    return jnp.where(part == 0, 0, part / whole) + 0 * whole


def of_qp(
    M: Matrix, space: RangeSpace, known: Array, right_sides: Array, is_transposed: bool
) -> tuple[Array, Array]:
    """The error is weighed against x, in the units that P gives."""
    is_held, units = known == space.is_variable, space.units()
    tableau, is_regular = space.holding(is_held)
    # M's transpose is M with the multipliers' signs changed.
    signs = jnp.where(space.is_variable | (not is_transposed), 1, -jnp.ones_like(units))

    def inverse(b: Array) -> Array:
        return jnp.where(known, 0, space.solve(tableau, is_held, jnp.where(known, 0, b)))

    def error_of(x: Array, step: Array, _: Array) -> Array:
        return _share(max_norm(units * step), max_norm(units * x))

    x, is_right = for_each(lambda b: _tested(M, inverse, signs * b, error_of), right_sides)
    return jnp.where(known, right_sides, signs * x), is_regular & is_right.all()


def of_lcp(M: Stored, known: Array, right_sides: Array, is_transposed: bool) -> tuple[Array, Array]:
    """The error is weighed in each equation against its terms, which needs no units."""
    block, gather, scatter = reduction.free_block(M.T if is_transposed else M, known)
    inverse = block.factorize()

    def solve(given: Array) -> tuple[Array, Array]:
        b = gather(given)

        def error_of(x: Array, step: Array, residual: Array) -> Array:
            error = block.term_sizes(step) + jnp.abs(residual)
            return max_norm(_share(error, block.term_sizes(x) + jnp.abs(b)))

        x, is_right = _tested(block, inverse, b, error_of)
        return jnp.where(known, given, scatter(x)), is_right

    x, is_right = for_each(solve, right_sides)
    return x, reduction.fits(known) & is_right.all()
