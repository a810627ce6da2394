"""Goldfarb and Idnani's dual method (1983), as principal pivoting on a QP's KKT matrix.

With few active constraints, it costs about as much as one factorization of a strictly convex QP.
It starts at the minimum without constraints, and makes the most violated one hold, letting go of
any whose force falls to zero on the way.

`range_space` defines values and forces. The tableau takes what is given to the forces of the held
indices and minus the values of the free.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.progress import Progress, count_step, observe
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.kkt.range_space import RangeSpace
from gcp_jax._linalg.kkt.tableau import Tableau
from gcp_jax._linalg.vectors import all_finite, entry, indices
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase
from gcp_jax._tolerances import noise, solve_error

_NONE = -1
_MOST_REFINEMENTS = 4


class _System(NamedTuple):
    space: RangeSpace
    low: Array  # the bounds on the values
    high: Array


class _Basis(NamedTuple):
    tableau: Tableau
    values: Array
    forces: Array
    sizes: Array  # of the terms in each value
    sides: Array  # 1 if held at the lower bound, -1 at the upper, and 0 if free
    entering: Array  # the index that is being pushed to its bound
    leaving: Array  # the one that must be let go first
    is_open: Array


def init(task: Task, progress: Progress) -> None:
    return None


def step(task: Task, state: None, progress: Progress) -> tuple[None, Progress, Array]:
    """One whole run, unless the start has yet to be evaluated."""
    has_point, nowhere = progress.running & (progress.merit < jnp.inf), jnp.nan * progress.x
    x, newton_step = only_if(has_point, lambda: _solve(task), (nowhere, nowhere))
    point = task.linearize(jnp.where(all_finite(x), x, progress.x))
    seen, quality = observe(task, progress, point, newton_step)
    seen = count_step(task, seen, quality, all_finite(x), Phase.PIVOTING)
    return None, seen, progress.evaluations > 0


def _solve(task: Task) -> tuple[Array, Array]:
    """Where the pivots end, which solves a feasible QP, and the last Newton step that refined it.

    Both are NaN unless the LCP is a QP's with P ≻ 0.
    """
    (M, q), space, lower, upper = task.affine_parts(), task.range_space(), task.lower, task.upper
    is_variable, zero = space.is_variable, jnp.zeros_like(q)
    # A multiplier that may rise holds F from below, and one that may fall from above.
    low = jnp.where(is_variable, lower, jnp.where(upper > 0, zero, -jnp.inf))
    high = jnp.where(is_variable, upper, jnp.where(lower < 0, zero, jnp.inf))
    image, moves = space.pushed(jnp.where(is_variable, -q, 0))
    offsets = space.tail(jnp.where(is_variable, 0, q))
    system, values = _System(space, space.tail(low), space.tail(high)), moves + offsets
    basis = _pivot(system, values, jnp.abs(values) + jnp.abs(offsets))
    sides = space.padded(basis.sides)
    is_held, bounds = sides != 0, jnp.where(sides > 0, low, high)

    def placed(x: Array) -> Array:
        x = jnp.clip(jnp.where(is_held & is_variable, bounds, x), lower, upper)
        return jnp.where(space.is_definite, x, jnp.nan)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, _ = carry
        errors = jnp.where(is_held & is_variable, 0, -(M @ x + q))
        moved = placed(x + space.solve(basis.tableau, is_held, errors))
        return count + 1, moved, moved - x

    def is_rough(carry: tuple[Array, Array, Array]) -> Array:
        count, x, step = carry
        return (count < _MOST_REFINEMENTS) & jnp.any(jnp.abs(step) > solve_error(x) * jnp.abs(x))

    x = placed(space.point(image, jnp.where(basis.sides != 0, basis.forces, 0)))
    return lax.while_loop(is_rough, refine, (jnp.int32(0), x, x))[1:]


def _pivot(system: _System, values: Array, sizes: Array) -> _Basis:
    # At most n indices are held at once. The more there are, the more are let go on the way.
    (n, count), zero = system.space.normals.shape, jnp.zeros_like(values)
    capacity = 2 * min(n, count) + min(count, 16 + count // 4)
    tableau, none = system.space.blank(capacity), jnp.int32(_NONE)
    start = _Basis(tableau, values, zero, sizes, zero, none, none, system.space.is_definite)
    advance = partial(_advance, system)
    return lax.while_loop(lambda b: b.is_open & (b.tableau.pivots < capacity), advance, start)


def _advance(system: _System, basis: _Basis) -> _Basis:
    """Lets an index go, or pushes the entering one until it or a held one reaches its limit."""
    tableau, index, is_held = basis.tableau, indices(basis.values), basis.sides != 0
    excess = jnp.clip(basis.values, system.low, system.high) - basis.values
    is_violated = ~is_held & (jnp.abs(excess) > noise(excess) * basis.sizes)
    worst = lax.argmax(jnp.where(is_violated, excess**2 / tableau.sizes, -1), 0, jnp.int32)
    leaves, is_new = basis.leaving != _NONE, basis.entering == _NONE
    is_open = ~is_new | entry(is_violated, worst)
    entering = jnp.where(is_new, worst, basis.entering)
    k = jnp.where(leaves, basis.leaving, entering)

    column, side = system.space.column(tableau, k), jnp.sign(entry(excess, k))
    pivot = jnp.where(leaves, 1, -1) * entry(column, k)
    is_regular = pivot > noise(excess) * entry(tableau.sizes, k)
    whole = jnp.where(is_regular, jnp.abs(entry(excess, k)) / pivot, jnp.inf)
    falls = jnp.where(system.low < system.high, -side * basis.sides * column, 0)
    rooms = jnp.where(falls > 0, jnp.maximum(basis.sides * basis.forces, 0) / falls, jnp.inf)
    blocker = lax.argmin(rooms, 0, jnp.int32)
    room = entry(rooms, blocker)
    is_blocked = is_open & ~leaves & (room < whole)
    is_made = is_open & is_regular & ~is_blocked

    length = jnp.where(leaves, -entry(basis.forces, k) / pivot, side * jnp.minimum(whole, room))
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
