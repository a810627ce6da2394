"""Whether x is determined: no tight row may lose the constants that it has to meet."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.rows import Rows
from gcp_jax._linalg.control import only_if, rarely_if, select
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
    """The sizes of F and of a general G at the origin, or at the nearest point within the bounds."""
    if task.model.is_affine and not task.has_hidden_terms:
        return [jnp.abs(task.affine_parts()[1])]
    origin = jnp.zeros_like(point.x)
    f, g = task.values(task.clip(origin) if task.g_is_x else origin)
    values = [f] if task.g_is_x else [f, g - task.nearer_bound(point.g)]
    pairs = zip(values, rows, strict=False)
    return [jnp.where(jnp.isfinite(value), jnp.abs(value), own.terms) for value, own in pairs]


def is_any_lost(task: Task, point: Point, measures: Measures, sides: Array, asked: Array) -> Array:
    """Whether a tight row's violation or rounding is too large beside the constants near it."""
    rows, constants, _, terms, allowed = measures
    is_tight = [jnp.abs(own.value) <= most for own, most in zip(rows, allowed, strict=True)]
    is_equation = sides == 0, sides != 0
    # The least constant that each row resolves as it is computed, and after x is rounded.
    in_work, in_data = [], []
    for k in range(len(constants)):
        is_empty = rows[k].terms < terms[k]
        counts = is_tight[k] & ~is_empty & (is_equation[k] | (task.lower < task.upper))
        violation = jnp.where(is_equation[k], jnp.abs(rows[k].value), 0)
        error = jnp.maximum(4 * violation, epsilon(point.x) * rows[k].terms)
        in_work.append(jnp.where(counts, error / SMALL, 0))
        in_data.append(jnp.where(counts, task.data_epsilon * rows[k].terms / SMALL, 0))

    def with_neighbours() -> Array:
        bound = finite_or_zero(jnp.abs(task.nearer_bound(point.g)))
        nearby = _nearby(rows, is_tight, [*constants, bound][:2], point.x)[: len(constants)]
        # With no constant nearby, only the largest one can tell how far along a ray x is.
        near = jnp.stack([jnp.where(own > 0, own, max_norm(own)) for own in nearby])
        of_tangent = jnp.stack(
            [jnp.abs(own.value - own.matrix @ point.x) for own in rows[: len(near)]]
        )
        near = jnp.where(near > 0, jnp.maximum(near, of_tangent), jnp.inf)
        is_lost = jnp.any(near < jnp.stack(in_work))
        if task.is_widened:  # x may be ill-conditioned, but not singular at the data's precision
            is_lost |= jnp.any(near < 2 * SMALL * jnp.stack(in_data))
            is_in_doubt = ~is_lost & jnp.any(near < jnp.stack(in_data))
        elif point.x.dtype == jnp.float32 and len(point.x) > _LARGEST_SHALLOW:
            is_in_doubt = is_lost
        else:
            return is_lost
        return rarely_if(
            is_in_doubt, lambda: ~_has_small_correction(task, point, measures, sides), is_lost
        )

    may_be_lost = jnp.any(
        jnp.stack(constants) < jnp.maximum(jnp.stack(in_work), jnp.stack(in_data))
    )
    return only_if(asked & may_be_lost, with_neighbours, jnp.array(False))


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
