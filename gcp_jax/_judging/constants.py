"""Whether x is determined: no tight row may lose the constants that it has to meet."""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.rows import Rows
from gcp_jax._linalg.control import Target, only_if, rarely_if, select
from gcp_jax._linalg.vectors import finite_or_zero, generic, irregular, max_norm, positive_or_one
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
    pairs = zip(measures.rows, measures.allowed, strict=True)
    is_tight = [jnp.abs(rows.value) <= most for rows, most in pairs]
    is_equation = [sides == 0, sides != 0][: len(measures.constants)]
    parts = map(partial(_errors, task), measures.rows, measures.terms, is_tight, is_equation)
    errors, rounding = zip(*parts, strict=True)
    needed = [jnp.maximum(*pair) / SMALL for pair in zip(errors, rounding, strict=True)]

    def with_neighbours() -> Array:
        near = _nearest(task, point, measures, is_tight, needed)
        is_lost = _any_over(errors, SMALL, near)
        if task.is_widened:  # x may be ill-conditioned, but not singular at the data's precision
            is_lost |= _any_over(rounding, 0.5, near)
            is_in_doubt = ~is_lost & _any_over(rounding, SMALL, near)
        elif len(point.x) > _LARGEST_SHALLOW:
            is_in_doubt = is_lost
        else:
            return is_lost
        is_irregular = lambda: ~_has_small_correction(task, point, measures, sides)  # noqa: E731
        branch = only_if if task.target is Target.ACCELERATOR else rarely_if
        return branch(is_in_doubt, is_irregular, is_lost)

    may_be_lost = asked & _any_over(needed, 1, measures.constants)
    return only_if(may_be_lost, with_neighbours, jnp.array(False))


def _errors(
    task: Task, rows: Rows, at_sizes: Array, is_tight: Array, is_equation: Array
) -> tuple[Array, Array]:
    """The tight rows' errors: now, and once x is rounded to the user's precision."""
    counts = is_tight & (rows.terms >= at_sizes) & (is_equation | (task.lower < task.upper))
    terms = jnp.where(counts, rows.terms, 0)
    violation = jnp.where(counts & is_equation, jnp.abs(rows.value), 0)
    if task.has_hidden_terms:  # a tight row's larger value is their noise, as in exp(x) - 1
        is_noise = violation > 2 * task.accuracy(task.precision) * terms
        violation = jnp.where(is_noise, 0, violation)
    return jnp.maximum(4 * violation, epsilon(terms) * terms), task.data_epsilon * terms


def _any_over(sizes: Sequence[Array], share: float, constants: list[Array]) -> Array:
    return reduce(operator.or_, map(lambda a, c: a > share * c, sizes, constants)).any()


def _nearest(
    task: Task, point: Point, measures: Measures, is_tight: list[Array], needed: list[Array]
) -> list[Array]:
    """Each row's own constant, or what those of its neighbours contribute to its terms.

    A term counts as a constant by the share that constants have in its variable's tight rows. Far
    along a ray, that share vanishes. The search ends once each row has the size that it `needed`.
    """
    rows = measures.rows
    bound = finite_or_zero(jnp.abs(task.nearer_bound(point.g)))
    inverses = (finite_or_zero(1 / own.terms) for own in rows)
    weights = [jnp.where(*pair, 0) for pair in zip(is_tight, inverses, strict=True)]

    def by_variable(shares: Any) -> Any:
        return sum(own.matrix.T.term_sizes(w) for own, w in zip(rows, shares, strict=True))

    def widen(carry: tuple) -> tuple:
        steps, constants, _ = carry
        pairs = zip(weights, constants, strict=True)
        shares = by_variable(w * jnp.minimum(w * c, 1) for w, c in pairs) / totals
        contributions = (own.terms_at(shares * point.x) for own in rows)
        return steps + 1, list(map(jnp.maximum, constants, contributions)), shares

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < _STEPS) & _any_over(needed, 1, carry[1])

    totals = positive_or_one(by_variable(weights))
    start = jnp.int32(0), [*measures.constants, bound][:2], jnp.zeros_like(bound)
    _, nearby, shares = lax.while_loop(goes_on, widen, start)
    # With no constant nearby, only the largest one can tell how far along a ray x is.
    nearby = [jnp.where(near > 0, near, max_norm(near)) for near in nearby[: len(needed)]]
    if not task.model.is_affine:
        nearby = _with_curvature(task, point, rows, nearby, shares * measures.sizes)
    return [jnp.where(near > 0, near, jnp.inf) for near in nearby]


def _with_curvature(
    task: Task, point: Point, rows: list[Rows], nearby: list[Array], determined: Array
) -> list[Array]:
    """A curved row has two more: its tangent's constant, and how far it bends from that tangent.

    Only the `determined` part of each variable moves, so neither grows along a ray.
    """
    moved = point.x + determined * irregular(determined) / 10
    moved = task.clip(moved) if task.g_is_x else moved
    changes = map(jnp.subtract, task.values(moved), (point.f, point.g))

    def largest(near: Array, own: Rows, change: Array) -> Array:
        bend = finite_or_zero(jnp.abs(change - own.matrix @ (moved - point.x)))
        of_curve = jnp.maximum(jnp.abs(own.value - own.matrix @ point.x), bend)
        return jnp.where(near > 0, jnp.maximum(near, of_curve), 0)

    return list(map(largest, nearby, rows, changes))


def _has_small_correction(task: Task, point: Point, measures: Measures, sides: Array) -> Array:
    """Whether the Newton correction is small beside x, with any errors that rounding may hide.

    A singular matrix can pass one such trial by chance, so there are two.
    """
    held = jnp.abs(sides)
    sizes = measures.sizes
    eps = epsilon(sides)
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
