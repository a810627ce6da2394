"""Whether x is determined: no tight row may lose the constants that it has to meet."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.rows import Rows
from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.vectors import finite_or_zero, generic, max_norm, positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import SMALL, epsilon

_STEPS = 3  # from row to row, through the variables that they share
_LARGEST_SHALLOW = 64  # in larger problems, rounding averages out over long chains of rows


class Measures(NamedTuple):
    """Each list is for F and then G. The constants leave out G(x) = x."""

    rows: list[Rows]
    constants: list[Array]
    sizes: Array  # of the variables
    terms: list[Array]  # at those sizes
    allowed: list[Array]


def of_rows(task: Task, point: Point, rows: list[Rows]) -> list[Array]:
    """The sizes of F and of a general G at the origin, or as near to it as the bounds allow."""
    if task.model.is_affine and not task.has_hidden_terms:
        return [jnp.abs(task.affine_parts()[1])]
    origin = jnp.zeros_like(point.x)
    f, g = task.values(task.clip(origin) if task.g_is_x else origin)
    values = [f] if task.g_is_x else [f, g - task.nearer_bound(point.g)]
    pairs = zip(values, rows, strict=False)
    return [jnp.where(jnp.isfinite(value), jnp.abs(value), own.terms) for value, own in pairs]


def is_any_lost(task: Task, point: Point, measures: Measures, sides: Array, asked: Array) -> Array:
    """Whether a tight row's violation or rounding is too large beside the constants near it."""
    count, constants = len(measures.constants), jnp.stack(measures.constants)
    values = jnp.stack([jnp.abs(own.value) for own in measures.rows])
    terms = jnp.stack([own.terms for own in measures.rows])
    is_tight, is_equation = (
        values <= jnp.stack(measures.allowed),
        jnp.stack([sides == 0, sides != 0]),
    )
    is_empty = terms < jnp.stack(measures.terms)
    counts = is_tight & ~is_empty & (is_equation | (task.lower < task.upper))
    if task.has_hidden_terms:  # a tight row's larger value is the noise of those, as in exp(x) - 1
        values = jnp.where(values > 2 * task.accuracy(task.precision) * terms, 0, values)
    # The errors of each row as it is computed, and once x is rounded to the user's precision.
    errors = jnp.maximum(jnp.where(is_equation, 4 * values, 0), epsilon(point.x) * terms)
    errors, rounding = (
        jnp.where(counts, a, 0)[:count] for a in (errors, task.data_epsilon * terms)
    )

    def with_neighbours() -> Array:
        near = _nearest(task, point, measures, list(is_tight))
        is_lost = jnp.any(errors > SMALL * near)
        if task.is_widened:  # x may be ill-conditioned, but not singular at the data's precision
            is_lost |= jnp.any(rounding > near / 2)
            is_in_doubt = ~is_lost & jnp.any(rounding > SMALL * near)
        elif len(point.x) > _LARGEST_SHALLOW:
            is_in_doubt = is_lost
        else:
            return is_lost
        is_irregular = lambda: ~_has_small_correction(task, point, measures, sides)  # noqa: E731
        return only_if(is_in_doubt, is_irregular, is_lost)

    may_be_lost = jnp.any(jnp.maximum(errors, rounding) > SMALL * constants)
    return only_if(asked & may_be_lost, with_neighbours, jnp.array(False))


def _nearest(task: Task, point: Point, measures: Measures, is_tight: list[Array]) -> Array:
    """The size of the constants that each row must resolve; infinite if the problem has none."""
    rows, bound = measures.rows, finite_or_zero(jnp.abs(task.nearer_bound(point.g)))
    nearby, sizes = _nearby(rows, is_tight, [*measures.constants, bound][:2], point.x), []
    for own, near in zip(rows[: len(measures.constants)], nearby, strict=False):
        # With no constant nearby, only the largest one can tell how far along a ray x is.
        near = jnp.where(near > 0, near, max_norm(near))
        of_tangent = jnp.abs(own.value - own.matrix @ point.x)
        sizes.append(jnp.where(near > 0, jnp.maximum(near, of_tangent), jnp.inf))
    return jnp.stack(sizes)


def _nearby(rows: list[Rows], is_tight: list[Array], constants: list[Array], x: Array) -> list:
    """Each row's own constant, or what those of its neighbours contribute to its terms.

    A term counts as a constant by the share that constants have in its variable's tight rows. Far
    along a ray, that share vanishes.
    """
    pairs = zip(rows, is_tight, strict=True)
    weights = [jnp.where(tight, finite_or_zero(1 / own.terms), 0) for own, tight in pairs]

    def by_variable(shares: Any) -> Any:
        return sum(own.matrix.T.term_sizes(w) for own, w in zip(rows, shares, strict=True))

    def widen(_: int, constants: list[Array]) -> list[Array]:
        pairs = zip(weights, constants, strict=True)
        shares = by_variable(w * jnp.minimum(w * c, 1) for w, c in pairs) / totals
        return list(map(jnp.maximum, constants, (own.terms_at(shares * x) for own in rows)))

    totals = positive_or_one(by_variable(weights))
    return lax.fori_loop(0, _STEPS, widen, constants)


def _has_small_correction(task: Task, point: Point, measures: Measures, sides: Array) -> Array:
    """Whether the Newton correction is small beside x, with any errors that rounding may hide.

    A singular matrix can pass one such trial by chance, so there are two.
    """
    held, sizes, eps = jnp.abs(sides), measures.sizes, epsilon(sides)
    if task.is_widened:  # where any regular matrix passes by far
        sizes = jnp.maximum(sizes, task.data_epsilon * max_norm(sizes))
    matrix = task.jacobians(point).combine(1 - held, held).explicit()
    value, terms = select(held > 0, *((own.value, own.terms) for own in measures.rows[::-1]))
    allowed = 16 * SMALL * eps * matrix.term_sizes(sizes)

    def trial(passes: Array, signs: Array) -> tuple[Array, None]:
        errors = eps * signs * terms - value
        correction = matrix.solve(errors)
        is_met = jnp.abs(matrix @ correction - errors) <= allowed
        return passes & jnp.all(is_met & (jnp.abs(correction) <= SMALL * sizes)), None

    return lax.scan(trial, jnp.array(True), jnp.stack([generic(sizes, 1), generic(sizes, 2)]))[0]
