"""The linear solve of a derivative, whose answer is right or NaN.

The matrix is equilibrated and factorized once. Solving again, for the residual plus an error such
as rounding leaves in the entries, estimates the answer's error (Arioli, Demmel and Duff 1989).
Only a matrix that this shows to be singular is factorized again, with a shift.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg import singular
from gcp_jax._linalg.control import for_each, only_if
from gcp_jax._linalg.matrix import Linear, Stored, equilibrate, typical_units
from gcp_jax._linalg.matrix_free import MatrixFree
from gcp_jax._linalg.sparse import Sparse
from gcp_jax._linalg.vectors import entry, generic, max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, limits

# One estimate can be small by chance. Unless it is clearly small, three in a row must be, by this
# margin. `benchmarks.planted` then finds no gradient that is off by more than the accuracy.
_CLEARLY = 1e-3
_MARGIN = 4
_TRIALS = 3
_MOST_ROUNDS = 8
_KRYLOV_ROUNDS = 6
_SPLIT = 2.0**18  # numbers cut to this many parts have exact products and sums


class Precision(NamedTuple):
    given: Any  # the user's type, which decides what is singular and how accurate x must be
    is_exact: bool  # whether the entries are data, and not a Jacobian computed in that type


def estimated(
    A: Any, inverse: Linear, b: Array, precision: Precision, units: Any = 1
) -> tuple[Array, Array]:
    """A⁻¹b, and whether it is right and A is regular. Errors are compared in these `units`."""
    limit = limits(precision.given)
    eps = epsilon(precision.given)
    has_no_wider_type = b.dtype == precision.given == "float64"
    is_split = precision.is_exact and isinstance(A, Stored) and has_no_wider_type
    rounding = epsilon(b) / (_SPLIT if is_split else 1) if precision.is_exact else eps
    most = min(limit.accuracy / _MARGIN, rounding / (limit.zero * eps))
    signs = jnp.stack([generic(b, 1 + k) for k in range(_MOST_ROUNDS + 1)])

    def one_round(carry: tuple) -> tuple:
        count, x, passes = carry
        residual = _exact_residual(A, x, b) if is_split else b - A @ x
        trial = rounding * entry(signs, count) * (A.term_sizes(x) + jnp.abs(b))
        step = inverse(jnp.where(count == 0, b, residual + trial))
        error = max_norm(units * step)
        size = max_norm(units * (x + step))
        passes = jnp.where(error <= most * size, passes + 1, 0)
        passes = jnp.where(error <= _CLEARLY * most * size, _TRIALS, passes)
        # A step within rounding is only the trial's doing, and would spoil an exact answer.
        is_refinement = (count == 0) | (rounding <= epsilon(b)) & (error > 8 * epsilon(b) * size)
        x = jnp.where(is_refinement, x + step, x)
        return count + 1, x, jnp.where(size < jnp.inf, passes, 0)

    rounds = _MOST_ROUNDS if is_split else _TRIALS
    start = jnp.int32(0), jnp.zeros_like(b), jnp.int32(0)
    _, x, passes = lax.while_loop(lambda c: (c[0] <= rounds) & (c[2] < _TRIALS), one_round, start)
    return x, passes >= _TRIALS


def _exact_residual(A: Stored, x: Array, b: Array) -> Array:
    """b - Ax with 18 more bits, for entries of order one (Ozaki, Ogita, Oishi and Rump 2012)."""
    unit = _power_of_two(positive_or_one(max_norm(x))) / _SPLIT
    head = A.with_entries(jnp.round(A.entries * _SPLIT) / _SPLIT)
    rest = A.with_entries(A.entries - head.entries)
    x_head = jnp.round(x / unit) * unit
    return lax.optimization_barrier(b - head @ x_head) - (head @ (x - x_head) + rest @ x)


def _power_of_two(a: Array) -> Array:
    """The one at or below a. Scaling by it rounds nothing."""
    info = jnp.finfo(a.dtype)
    bits = lax.bitcast_convert_type(a, f"int{8 * a.dtype.itemsize}")
    return lax.bitcast_convert_type(bits & -(2**info.nmant), a.dtype)


def solve(
    matrix: Any,
    whole: Any,
    right_sides: Array,
    precision: Precision,
    primal: int,
    witness: Any = None,
    only_if_regular: bool = False,
) -> Array:
    """A⁻¹b for each b along the first axis; NaN where it is in doubt.

    A is a part of the matrix `whole`, which gives it its units. `primal` is the number of variables
    before the multipliers, if it is a KKT matrix. A b outside the range of a singular A gives NaN,
    unless `witness(seed)` is in that of Aᵀ: then the answer's product with any such vector is still
    well defined.
    """
    like = right_sides[0]
    if isinstance(matrix, MatrixFree):
        rows, columns, operator = matrix.balanced()
        return columns * for_each(lambda b: _by_krylov(operator, rows * b), right_sides)
    first_rows, first_columns = map(_power_of_two, typical_units(whole, like))
    typical = matrix.explicit().scale_rows(first_rows).scale_columns(first_columns)

    def cleaned() -> Array:
        return singular.without_rounding(typical, matrix.explicit(), whole, precision.given, like)

    def attempt(carry: tuple) -> tuple:
        """The first takes A for regular, and the second for singular. They share one program."""
        number, answers, is_known = carry
        is_singular = number > 0
        A = typical.with_entries(only_if(is_singular, cleaned, typical.entries))
        rows, columns = map(_power_of_two, equilibrate(A, like))
        S = A.scale_rows(rows).scale_columns(columns)
        b = rows * first_rows * right_sides
        columns = columns * first_columns
        shift = jnp.where(is_singular, limits(precision.given).shift, 0 * rows)
        inverse = S.plus_diagonal(shift).factorize()

        def if_regular() -> tuple[Array, Array]:
            return for_each(lambda b: estimated(S, inverse, b, precision), b, isinstance(S, Sparse))

        other = witness and (lambda seed: columns * witness(seed))
        if_singular = partial(singular.least_norm, S, inverse, b, precision.given, primal, other)
        if only_if_regular:
            x, is_right = if_regular()
        else:
            x, is_right = lax.cond(is_singular, if_singular, if_regular)
        answers = jnp.where((is_right & ~is_known)[:, None], columns * x, answers)
        return number + 1, answers, is_known | is_right

    start = jnp.int32(0), jnp.full_like(right_sides, jnp.nan), jnp.zeros(len(right_sides), bool)
    if only_if_regular:
        return attempt(start)[1]
    return lax.while_loop(lambda carry: (carry[0] < 2) & ~carry[2].all(), attempt, start)[1]


def _by_krylov(matrix: MatrixFree, b: Array) -> Array:
    """Refines until the residual is as small as a direct solver's."""
    rounding = limits(b).zero * epsilon(b)

    def is_done(x: Array) -> Array:
        return max_norm(b - matrix @ x) <= rounding * (max_norm(x) + max_norm(b))

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, x = carry
        left = b - matrix @ x
        unit = positive_or_one(max_norm(left))
        return count + 1, x + unit * matrix.pseudo_solve(left / unit)

    start = jnp.int32(0), jnp.zeros_like(b)
    x = lax.while_loop(lambda c: (c[0] < _KRYLOV_ROUNDS) & ~is_done(c[1]), improve, start)[1]
    is_conditioned = epsilon(b) * max_norm(x) <= limits(b).accuracy * max_norm(b)
    return jnp.where(is_done(x) & is_conditioned, x, jnp.nan)
