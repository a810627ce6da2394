"""The linear solve of a derivative, whose answer is right or NaN.

The matrix is equilibrated and factorized once. Solving again, for the residual plus an error such
as rounding leaves in the entries, estimates the answer's error (Arioli, Demmel and Duff 1989).
Only a matrix that this shows to be singular is factorized again, with a shift.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.matrix import Linear, Stored, equilibrate, typical_units
from gcp_jax._linalg.matrix_free import MatrixFree
from gcp_jax._linalg.sparse import Sparse
from gcp_jax._linalg.vectors import entry, generic, indices, max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, half_precision, limits

# One estimate can be small by chance. Unless it is clearly small, three in a row must be, by this
# margin. `benchmarks.planted` then finds no gradient that is off by more than the accuracy.
_CLEARLY = 1e-3
_MARGIN = 4
_TRIALS = 3
_MOST_ROUNDS = 8
_SHIFTED_ROUNDS = 12  # each leaves δ/(λ + δ) of the error along an eigenvalue λ
_KRYLOV_ROUNDS = 6
_SPLIT = 2.0**18  # numbers cut to this many parts have exact products and sums


class Precision(NamedTuple):
    given: Any  # the user's type, which decides what is singular and how accurate x must be
    is_exact: bool  # whether the entries are data, and not a Jacobian computed in that type


def for_each(function: Callable[..., Any], stack: Array, in_turn: bool = False) -> Any:
    if len(stack) == 1:
        return jax.tree.map(lambda a: a[None], function(stack[0]))
    return lax.map(function, stack) if in_turn else jax.vmap(function)(stack)


def estimated(
    A: Any, inverse: Linear, b: Array, precision: Precision, units: Any = 1
) -> tuple[Array, Array]:
    """A⁻¹b, and whether it is right and A is regular. Errors are compared in these `units`."""
    limit = limits(precision.given)
    eps = epsilon(precision.given)
    is_split = (
        precision.is_exact and isinstance(A, Stored) and b.dtype == precision.given == "float64"
    )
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
        return (
            count + 1,
            jnp.where(is_refinement, x + step, x),
            jnp.where(size < jnp.inf, passes, 0),
        )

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
    cleaned = partial(_without_rounding, typical, matrix.explicit(), whole, precision.given, like)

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
        if_singular = partial(_least_norm, S, inverse, b, precision.given, primal, other)
        x, is_right = (
            if_regular() if only_if_regular else lax.cond(is_singular, if_singular, if_regular)
        )
        answers = jnp.where((is_right & ~is_known)[:, None], columns * x, answers)
        return number + 1, answers, is_known | is_right

    start = jnp.int32(0), jnp.full_like(right_sides, jnp.nan), jnp.zeros(len(right_sides), bool)
    if only_if_regular:
        return attempt(start)[1]
    return lax.while_loop(lambda carry: (carry[0] < 2) & ~carry[2].all(), attempt, start)[1]


def _without_rounding(typical: Stored, A: Stored, whole: Any, given: Any, like: Array) -> Array:
    """The entries of A in `typical` units, less those that only stand for zero, like cos(π/2).

    Equilibration would make a whole row of such an entry.
    """
    sizes = jnp.abs(typical.entries)
    by_row = A.scale_rows(1 / positive_or_one(whole.row_norms())).entries
    by_column = A.scale_columns(1 / positive_or_one(whole.T.row_norms())).entries
    is_faint = jnp.maximum(jnp.abs(by_row), jnp.abs(by_column)) <= epsilon(given)
    # Bad units make true entries faint too, but those have company, and scaling restores them.
    stays_faint = (sizes <= 4 * half_precision(given)) | _is_alone(typical, like)
    is_zero = (sizes <= limits(given).zero * epsilon(given)) | is_faint & stays_faint
    return jnp.where(is_zero & ~_is_on_diagonal(typical, like), 0, typical.entries)


def _is_alone(A: Stored, like: Array) -> Array:
    """The entries that are the only ones in their row or in their column."""
    pattern = A.mapped(lambda a: jnp.sign(jnp.abs(a)))
    ones = jnp.ones_like(like)
    in_row = pattern.scale_rows(pattern @ ones)
    in_column = pattern.scale_columns(pattern.T @ ones)
    return (in_row.entries == 1) | (in_column.entries == 1)


def _is_on_diagonal(A: Stored, like: Array) -> Array:
    ones = A.mapped(jnp.ones_like)
    numbers = indices(like).astype(like.dtype)
    return ones.scale_rows(numbers).entries == ones.scale_columns(numbers).entries


def _least_norm(
    S: Stored, inverse: Linear, right_sides: Array, given: Any, primal: int, witness: Any
) -> tuple[Array, Array]:
    """The answers for a singular S from the inverse of S + δI, and whether each is well defined.

    Repeated solves leave of each b its part outside the range, and of a generic vector a null
    vector. Then they refine the answer for the rest of b.
    """
    limit = limits(given)
    eps = epsilon(given)
    like = right_sides[0]

    def rounds(number: Array) -> tuple[Array, Array]:
        b = entry(vectors, number)
        is_probe = number == 0

        def one_round(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, outside = carry
            is_projecting = count < _SHIFTED_ROUNDS
            # δ(S + δI)⁻¹v is v - (S + δI)⁻¹Sv. The second form corrects the inverse's own errors.
            image = S @ jnp.where(is_projecting, outside, x)
            step = inverse(
                jnp.where(is_projecting, jnp.where(is_probe, image, outside), b - outside - image)
            )
            projected = jnp.where(is_probe, outside - step, limit.shift * step)
            return select(is_projecting, (x, projected), (x + step, outside))

        return lax.fori_loop(0, 2 * _SHIFTED_ROUNDS, one_round, (jnp.zeros_like(b), b))

    vectors = jnp.vstack([generic(like), right_sides])
    x, outside = for_each(rounds, indices(vectors), isinstance(S, Sparse))
    x = x[1:]
    null = outside[0]
    sizes = partial(for_each, max_norm)
    # Whatever the shift has taken for a null vector must be one, to rounding. A KKT matrix squares
    # the angle between two rows, which the vector's part in the multipliers alone does not.
    image = jnp.abs(S @ null) + jnp.abs(S @ jnp.where(indices(null) < primal, 0, null))
    is_null = (max_norm(image) <= limit.zero * eps * max_norm(null)) & (max_norm(null) > eps)
    is_consistent = sizes(outside[1:]) <= limit.consistency * sizes(right_sides) + 16 * eps * sizes(
        x
    )
    if witness is not None:
        others = jax.vmap(witness)(jnp.arange(2, dtype=jnp.float32))  # one can pass by chance
        allowed = limit.consistency * sizes(others) * max_norm(null)
        is_consistent |= jnp.all(jnp.abs(others @ null) <= allowed)
    return x, is_null & is_consistent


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
