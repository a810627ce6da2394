"""Goldfarb and Idnani's dual method (1983), as principal pivoting on a QP's KKT matrix.

It starts at the minimum without constraints, and makes the most violated one hold, letting go of
any whose force falls to zero on the way.

Each index has a value and a force: x_i and F_i for a variable, but F_i and x_i for a multiplier.
A held index has its value given, and a free one its force. The tableau takes what is given to the
forces of the held and minus the values of the free.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.lanes import (
    anywhere,
    epsilon,
    generic,
    indices,
    largest,
    max_norm,
    select,
)
from gcp_jax._linalg.matrix import Stored
from gcp_jax._linalg.swept import Swept, row_of

_NONE = -1
_MOST_REFINEMENTS = 4


class _System(NamedTuple):
    M: Stored
    entries: Array
    q: Array
    signs: Array  # 1 for a variable and -1 for a multiplier; diag(signs) M is symmetric
    low: Array  # the bounds on the values
    high: Array

    def column(self, tableau: Swept, k: Array) -> Array:
        return tableau.column(k, row_of(self.signs, k) * row_of(self.entries, k))

    def swapped(self, x: Array, f: Array) -> tuple[Array, Array]:
        """Values and forces from x and F, or the other way round."""
        return select(self.signs > 0, (x, f), (f, x))

    def corrected(self, tableau: Swept, x: Array, sides: Array) -> Array:
        """x, moved so that every held value is on its bound and every other force is zero."""
        values, forces = self.swapped(x, self.M @ x + self.q)
        is_held, bounds = sides != 0, jnp.where(sides > 0, self.low, self.high)
        errors = jnp.where(is_held, bounds - values, -forces)
        change = tableau.times(errors, lambda v: self.signs * (self.M @ v))
        return self.swapped(*select(is_held, (bounds, x + change), (x - change, 0 * x)))[0]


class _Basis(NamedTuple):
    tableau: Swept
    values: Array
    forces: Array
    sizes: Array  # of the terms in each value
    sides: Array  # 1 if held at the lower bound, -1 at the upper, and 0 if free
    entering: Array  # the index that is being pushed to its bound
    leaving: Array  # the one that must be let go first
    is_open: Array


def solve(M: Stored, q: Array, lower: Array, upper: Array, needed: Array) -> tuple[Array, Array]:
    """Where the pivots end, which solves a feasible QP, and the last Newton step that refined it.

    Both are NaN unless the LCP is a QP's with P ≻ 0.
    """
    entries, zero = M.to_dense(), jnp.zeros_like(q)
    diagonal = zero + Dense(entries).diagonal()
    is_variable = diagonal > 0
    # A multiplier that may rise holds F from below, and one that may fall from above.
    low = jnp.where(is_variable, lower, jnp.where(upper > 0, zero, -jnp.inf))
    high = jnp.where(is_variable, upper, jnp.where(lower < 0, zero, jnp.inf))
    system = _System(M, entries, q, jnp.where(is_variable, 1, zero - 1), low, high)

    capacity, none = 2 * len(q) + 32, jnp.full(needed.shape, _NONE, jnp.int32)
    if not isinstance(M, Kkt):
        needed &= _is_symmetric(system)
    tableau, values, needed = _free_variables(system, Swept.blank(diagonal, capacity), needed)
    sizes = jnp.abs(values) + jnp.abs(system.swapped(zero, q)[0])
    basis = lax.while_loop(
        lambda basis: anywhere(basis.is_open) & (basis.tableau.pivots < capacity),
        functools.partial(_advance, system),
        _Basis(tableau, values, zero, sizes, zero, none, none, needed),
    )
    x = system.swapped(basis.values, jnp.where(basis.sides != 0, basis.forces, 0))[0]

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, _ = carry
        moved = jnp.clip(system.corrected(basis.tableau, x, basis.sides), lower, upper)
        return count + 1, jnp.where(needed, moved, jnp.nan), moved - x

    def is_rough(carry: tuple[Array, Array, Array]) -> Array:
        count, x, step = carry
        return (count < _MOST_REFINEMENTS) & anywhere(
            jnp.abs(step) > _noise(x) ** 0.75 * jnp.abs(x)
        )

    x = jnp.where(needed, x, jnp.nan)
    return lax.while_loop(is_rough, refine, (jnp.int32(0), x, x))[1:]


def _noise(like: Array) -> float:
    return epsilon(like) ** 0.8


def _is_symmetric(system: _System) -> Array:
    probe, signs = generic(system.q), system.signs
    product, mirrored = signs * (system.M @ probe), system.M.T @ (signs * probe)
    return max_norm(product - mirrored) <= epsilon(probe) ** 0.5 * max_norm(product)


def _free_variables(system: _System, tableau: Swept, needed: Array) -> tuple[Swept, Array, Array]:
    """The tableau with nothing held, the values there, and whether P is positive definite."""
    is_variable = system.signs > 0
    end = largest(jnp.where(is_variable, indices(is_variable) + 1, 0).ravel())

    def free(carry: tuple[Swept, Array, Array]) -> tuple[Swept, Array, Array]:
        tableau, image, is_definite = carry
        k = tableau.pivots
        column, is_made = system.column(tableau, k), row_of(is_variable, k)
        is_definite &= ~is_made | (row_of(column, k) > _noise(column) * row_of(tableau.sizes, k))
        value = -row_of(image, k) / row_of(column, k)
        moved = jnp.where(indices(image) == k, -value, image + value * column)
        tableau = tableau.pivoted(k, column, -1, is_made & is_definite)
        return tableau, jnp.where(is_made, moved, image), is_definite

    tableau, image, is_definite = lax.while_loop(
        lambda carry: anywhere(carry[2]) & (carry[0].pivots < end),
        free,
        (tableau, system.signs * (system.q + jnp.zeros_like(system.signs)), needed & (end > 0)),
    )
    return tableau, -image, is_definite


def _advance(system: _System, basis: _Basis) -> _Basis:
    """Lets an index go, or pushes the entering one until it or a held one reaches its limit."""
    tableau, index, is_held = basis.tableau, indices(basis.values), basis.sides != 0
    excess = jnp.clip(basis.values, system.low, system.high) - basis.values
    is_violated = ~is_held & (jnp.abs(excess) > _noise(excess) * basis.sizes)
    worst = lax.argmax(jnp.where(is_violated, excess**2 / tableau.sizes, -1), 0, jnp.int32)
    leaves, is_new = basis.leaving != _NONE, basis.entering == _NONE
    is_open = basis.is_open & (~is_new | row_of(is_violated, worst))
    entering = jnp.where(is_new, worst, basis.entering)
    k = jnp.where(leaves, basis.leaving, entering)

    column, side = system.column(tableau, k), jnp.sign(row_of(excess, k))
    pivot = jnp.where(leaves, 1, -1) * row_of(column, k)
    is_regular = pivot > _noise(excess) * row_of(tableau.sizes, k)
    whole = jnp.where(is_regular, jnp.abs(row_of(excess, k)) / pivot, jnp.inf)
    falls = jnp.where(system.low < system.high, -side * basis.sides * column, 0)
    rooms = jnp.where(falls > 0, jnp.maximum(basis.sides * basis.forces, 0) / falls, jnp.inf)
    blocker = lax.argmin(rooms, 0, jnp.int32)
    room = row_of(rooms, blocker)
    is_blocked = is_open & ~leaves & (room < whole)
    is_made = is_open & is_regular & ~is_blocked

    length = jnp.where(leaves, -row_of(basis.forces, k) / pivot, side * jnp.minimum(whole, room))
    length = jnp.where(is_made | is_blocked, length, 0)
    own, others = jnp.where(index == k, length, 0), length * column
    of_values, of_forces = select(is_held, (own, others), (-others, own))
    return _Basis(
        tableau.pivoted(k, column, jnp.where(leaves, -1, 1), is_made),
        basis.values + of_values,
        basis.forces + of_forces,
        basis.sizes + jnp.abs(of_values),
        jnp.where((index == k) & is_made, jnp.where(leaves, 0, side), basis.sides),
        jnp.where(is_made & ~leaves, _NONE, entering),
        jnp.where(is_blocked, blocker, _NONE),
        is_made | is_blocked,
    )
