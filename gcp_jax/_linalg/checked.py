"""Linear solves that are right to a stated accuracy, or say that they are not.

All judgements are made on the equilibrated matrix S, so they do not depend on units. If S itself
gives no trustworthy answer, iterated solves with S + δI give the one of least norm, provided that
S's rank is beyond doubt. That needs a monotone S, such as a KKT matrix. Any other is embedded in
[[0, S], [-Sᵀ, 0]], which is monotone and does not square S.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.matrix import Linear, equilibrate_any_units
from gcp_jax._linalg.matrix_free import MatrixFree
from gcp_jax._linalg.sparse import Skew, Sparse
from gcp_jax._linalg.vectors import entry, generic, indices, max_norm, positive_or_one
from gcp_jax._tolerances import epsilon, limits

_ROUNDS = 8  # of a shifted solve; each leaves δ/(λ + δ) of the error along an eigenvalue λ
_KRYLOV_ROUNDS = 6
# One trial error can miss the weakest direction by chance. With the largest of three, times this
# margin, `benchmarks.planted` finds no gradient that is off by more than `accuracy`.
TRIALS, MARGIN = 3, 4


def trial_error(terms: Array, number: Array) -> Array:
    """An error that rounding terms of these sizes could cause (Arioli, Demmel and Duff 1989)."""
    signs = jnp.stack([generic(terms, 1 + k) for k in range(TRIALS)])
    return epsilon(terms) * entry(signs, number) * terms


def for_each(function: Callable[..., Any], *stacks: Any) -> Any:
    if len(stacks[0]) == 1:
        return jax.tree.map(lambda a: a[None], function(*(stack[0] for stack in stacks)))
    return jax.vmap(function)(*stacks)


def solve(matrix: Any, right_sides: Array, primal: int, witness: Linear | None = None) -> Array:
    """A⁻¹b for each b along the first axis, from one factorization; NaN where it is in doubt.

    A b outside the range of a singular A gives NaN too, unless `witness(seed)` is in that of Aᵀ:
    then the answer's product with any such vector is still well defined. `primal` is the number of
    variables before the multipliers, if A is a KKT matrix.
    """
    like = right_sides[0]
    if isinstance(matrix, MatrixFree):
        rows, columns, operator = matrix.balanced()
        return columns * for_each(lambda b: _by_krylov(operator, rows * b), right_sides)
    if isinstance(matrix, Kkt) and isinstance(matrix.core, Sparse):  # others round less in parts
        matrix = matrix.explicit()
    rows, columns = equilibrate_any_units(matrix, like)
    scaled, right_sides = matrix.scale_rows(rows).scale_columns(columns), rows * right_sides
    other = witness and (lambda seed: columns * witness(seed))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, answers, _ = carry
        x, is_right = _attempt(scaled, right_sides, number > 0, other, primal)
        return number + 1, jnp.where(is_right[:, None], x, answers), ~is_right.all()

    if primal:
        start = jnp.int32(0), jnp.full_like(right_sides, jnp.nan), jnp.array(True)
        return columns * lax.while_loop(lambda carry: (carry[0] < 2) & carry[2], attempt, start)[1]
    x, is_right = _attempt(scaled, right_sides, False, None, 0)
    x = jnp.where(is_right[:, None], x, jnp.nan)

    def embedded() -> Array:
        padded = jnp.hstack([right_sides, 0 * right_sides])
        lowered = other and (lambda seed: jnp.concatenate([0 * like, other(seed)]))
        both, is_right = _attempt(scaled.explicit().skew(), padded, True, lowered, 0)
        return jnp.where(is_right[:, None], both[:, len(like) :], x)

    return columns * only_if(~is_right.all(), embedded, x)


def _attempt(
    matrix: Any, right_sides: Array, is_shifted: Array | bool, witness: Linear | None, primal: int
) -> tuple[Array, Array]:
    """The answers from S or from S + δI, and whether each is right. One loop serves both.

    With the shift, the first rounds leave of each b its part outside the range, and of a generic
    vector a null vector. Then come rounds of refinement. Without it, the last rounds solve
    for trial errors.
    """
    like = right_sides[0]
    limit, eps = limits(like), epsilon(like)
    shift = jnp.where(is_shifted, limit.shift, jnp.zeros((), like.dtype))
    shifted = matrix.plus_diagonal(shift + jnp.zeros_like(like))
    inverse = shifted.factorize(True) if isinstance(shifted, Sparse) else shifted.factorize()

    def rounds(b: Array, is_probe: Any) -> tuple[Array, Array, Array]:
        def one_round(carry: tuple) -> tuple:
            left, x, outside, error = carry
            is_projecting = is_shifted & (left > _ROUNDS)
            # δ(S + δI)⁻¹v is v - (S + δI)⁻¹Sv. The second form corrects the inverse's own errors.
            image = matrix @ jnp.where(is_projecting, outside, x)
            is_trial = (left <= TRIALS) & ~jnp.asarray(is_shifted)
            noise = trial_error(matrix.term_sizes(x) + abs(b), left - 1)
            residual = b - outside - image + jnp.where(is_trial, noise, 0)
            step = inverse(jnp.where(is_projecting, jnp.where(is_probe, image, outside), residual))
            x = jnp.where(is_projecting | is_trial, x, x + step)
            error = jnp.where(is_trial, jnp.maximum(error, abs(step)), 0)
            projected = jnp.where(is_probe, outside - step, shift * step)
            return left - 1, x, jnp.where(is_projecting, projected, outside), error

        count = jnp.where(is_shifted, jnp.int32(2 * _ROUNDS), 2 + TRIALS)
        start = count, jnp.zeros_like(b), jnp.where(is_shifted, b, 0), b
        return lax.while_loop(lambda carry: carry[0] > 0, one_round, start)[1:]

    has_probe = is_shifted is not False
    vectors = jnp.concatenate([generic(like)[None], right_sides]) if has_probe else right_sides
    stacks = vectors, np.arange(len(vectors)) < has_probe
    if isinstance(matrix, Sparse | Skew):  # `vmap` would run every branch
        x, outside, error = lax.map(lambda pair: rounds(*pair), stacks)
    else:
        x, outside, error = for_each(rounds, *stacks)
    x, error, sizes = x[has_probe:], error[has_probe:], functools.partial(for_each, max_norm)

    def is_accurate() -> Array:
        is_close = MARGIN * sizes(error) <= limit.accuracy * sizes(x)
        if primal:  # huge multipliers cancel, and leave their rounding errors in the variables
            rest = jnp.abs(right_sides) + jnp.where(indices(like) < primal, jnp.abs(x), 0)
            is_close &= eps * sizes(x) <= limit.accuracy * sizes(rest)
        return is_close

    def is_well_defined() -> Array:
        # Whatever the shift has taken for a null vector must be one, to rounding. A KKT matrix
        # squares the angle between two rows, which its part in the multipliers alone does not.
        null = outside[0]
        part = jnp.where(indices(null) < primal, 0, null)
        images = [matrix @ v for v in ([null, part] if primal else [null])]
        bound = eps * jnp.maximum(limit.zero * max_norm(null), eps)
        is_sure = max_norm(functools.reduce(jnp.add, map(jnp.abs, images))) <= bound
        allowed = limit.consistency * sizes(right_sides) + 16 * eps * sizes(x)
        is_consistent = sizes(outside[1:]) <= allowed
        if witness is not None:
            others = jax.vmap(witness)(jnp.arange(2, dtype=like.dtype))  # one can pass by chance
            allowed = limit.consistency * sizes(others) * max_norm(null)
            is_consistent |= jnp.all(abs(for_each(lambda b: b @ null, others)) <= allowed, 0)
        return is_sure & is_consistent

    if isinstance(is_shifted, bool):
        return x, is_well_defined() if is_shifted else is_accurate()
    return x, lax.cond(is_shifted, is_well_defined, is_accurate)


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
