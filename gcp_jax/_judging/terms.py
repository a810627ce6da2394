"""Rows of linearized equations, each measured against its own terms, which needs no units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import select
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._linalg.vectors import finite_or_zero, generic, max_norm, positive_or_one
from gcp_jax._tolerances import LEFTOVER, SMALL, epsilon


class Rows(NamedTuple):
    """Those of F, or of G less its nearer bound."""

    matrix: Any
    value: Array
    before: Array  # the value at the best earlier point
    terms: Array  # Σ_j |A_ij x_j|
    slopes: Any = None  # Σ_j |A_ij|, which only the full test computes

    def is_tight(self, allowed: Array) -> Array:
        return jnp.abs(self.value) <= jnp.maximum(allowed, 4 * epsilon(allowed) * self.terms)

    def has_vanished(self) -> Array:
        """Whether a row has just fallen to zero, and most of its slope with it."""
        return (self.value == 0) & (self.terms < 10 * jnp.abs(self.before))

    def loses(self, constant: Array) -> Array:
        """Whether a constant term of this size is lost in the value, or in the rounding."""
        error = jnp.maximum(4 * jnp.abs(self.value), epsilon(constant) * self.terms)
        return error > SMALL * jnp.abs(constant)

    def loses_any(self, constants: Array, x: Array, tol: float) -> Array:
        """Likewise, for these and the linearization's own. A leftover is no constant or error."""
        leftover = LEFTOVER * jnp.minimum(max_norm(jnp.minimum(constants, self.terms)), self.terms)
        leftover = jnp.where(epsilon(x) * self.terms < tol, leftover, 0)
        own = jnp.maximum(jnp.abs(self.value - self.matrix @ x), leftover / SMALL)
        return (constants > leftover) & self.loses(jnp.maximum(constants, own))

    def predicted(self, step: Array) -> Array:
        """The size of the value that the slopes here predict, after a Newton step from `before`."""
        rounding = epsilon(step) * (4 * self.matrix.term_sizes(step) - self.terms)
        return jnp.abs(self.before + self.matrix @ step) + rounding

    def is_rounding(self, predicted: Array, reach: Array) -> Array:
        """Whether a value is the rounding of terms that cancel inside F, as in exp(x) - 1.

        No slope shows those. But the value is then far more than `predicted`, and a change of x
        within `reach` would undo it.
        """
        size = jnp.abs(self.value)
        return (predicted <= SMALL * size) & (size <= reach * self.slopes)


def least_sizes(
    rows: list[Rows], lacks_constant: list[Array], x: Array, x0: Array, tol: float, share: float
) -> tuple[Array, list[Array]]:
    """For each variable, the size at which it would match the other terms of its rows.

    A variable that should be zero is left with ε times that. A row with nothing but such variables
    says nothing of their sizes. It is *empty*, and the second result tells which rows are. A
    variable that is in no other row gets a `share` of the largest one's size.
    """
    largest = max_norm(jnp.maximum(jnp.abs(x), jnp.abs(x0)))
    large, sensitivity, empty = jnp.where(jnp.abs(x) > tol * largest, x, 0), jnp.zeros_like(x), []
    for a, lacks in zip(rows, lacks_constant, strict=False):
        empty.append(lacks & (a.matrix.term_sizes(large) <= tol**2 * largest * a.slopes))
        weights = finite_or_zero(1 / (a.terms + jnp.abs(a.value)))
        sensitivity += a.matrix.T.term_sizes(jnp.where(empty[-1], 0, weights))
    sizes = finite_or_zero(jnp.minimum(1 / sensitivity, largest))
    return jnp.where(sensitivity == 0, share * largest, sizes), empty


def nearby_constants(
    rows: list[Rows], is_tight: list[Array], constants: list[Array], x: Array
) -> list:
    """The constants that each row must resolve: its own, or those of rows up to three steps away.

    A term counts as a constant by the share that constants have in its variable's tight rows. Far
    along a ray, that share vanishes.
    """
    pairs = zip(rows, is_tight, strict=True)
    weights = [jnp.where(tight, finite_or_zero(1 / a.terms), 0) for a, tight in pairs]

    def gathered(shares: Any) -> Any:
        return sum(a.matrix.T.term_sizes(w) for a, w in zip(rows, shares, strict=True))

    def widen(_: int, constants: list[Array]) -> list[Array]:
        pairs = zip(weights, constants, strict=True)
        shares = gathered(w * jnp.minimum(w * c, 1) for w, c in pairs) / totals
        return list(map(jnp.maximum, constants, (a.matrix.term_sizes(shares * x) for a in rows)))

    totals = positive_or_one(gathered(weights))
    return lax.fori_loop(0, 3, widen, constants)


def is_regular(jacobians: Jacobians, rows: list[Rows], held: Array, size: Array) -> Array:
    """Whether the Newton correction is small beside `size`, with errors that rounding may hide.

    A singular matrix can pass one such trial by chance, so there are two.
    """
    matrix, eps = jacobians.combine(1 - held, held).explicit(), epsilon(size)
    value, terms = select(held > 0, *((a.value, a.terms) for a in rows[::-1]))

    def trial(passes: Array, signs: Array) -> tuple[Array, None]:
        errors = eps * signs * terms - value
        correction = matrix.solve(errors)
        is_met = jnp.abs(matrix @ correction - errors) <= 16 * SMALL * eps * matrix.term_sizes(size)
        return passes & jnp.all(is_met & (jnp.abs(correction) <= SMALL * size)), None

    return lax.scan(trial, jnp.array(True), jnp.stack([generic(size, 1), generic(size, 2)]))[0]
