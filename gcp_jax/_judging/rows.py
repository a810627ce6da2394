"""The rows of F and G at one point, each measured against its own terms, which needs no units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.matrix import Identity
from gcp_jax._linalg.vectors import finite_or_zero, max_norm
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import epsilon

# The size of a variable that no constant bears on, as a share of the least size that one does.
# Tuned on `benchmarks.planted` and `benchmarks.matrices`.
_UNTIED_SHARE = 1e-2


class Rows(NamedTuple):
    """Those of F, or of G less its nearer bound."""

    matrix: Any
    value: Array
    terms: Array  # Σ_j |A_ij x_j|

    def terms_at(self, sizes: Array) -> Array:
        return finite_or_zero(self.matrix.term_sizes(sizes))

    def terms_unless_empty(self, sizes: Array, share: Array) -> Array:
        """A row whose variables are all zero, to about this share, has the terms of their sizes."""
        at_sizes = self.terms_at(sizes)
        return jnp.where(self.terms > 10 * share * at_sizes, self.terms, at_sizes)


def rows_at(task: Task, point: Point) -> list[Rows]:
    of_f, of_g = task.jacobians(point)
    pairs = (of_f, point.f), (of_g or Identity(), point.g - task.nearer_bound(point.g))
    return [Rows(a, value, finite_or_zero(a.term_sizes(point.x))) for a, value in pairs]


def tolerances(task: Task, of_f: Array, of_g: Array) -> tuple[Array, Array]:
    """`tol` and `rtol` for these terms. Those of F never excuse a distance from a bound."""
    if task.data.rtol is None:
        return task.tol, task.tol
    for_g = 0 if task.g_is_x else task.data.rtol * jnp.minimum(of_f, of_g)
    return task.tol + task.data.rtol * of_f, task.tol + for_g


def allowances(task: Task, terms: list[Array], share: Any) -> list[Array]:
    """The errors in F and G that are within both this share of their terms and the tolerance."""
    share = share if task.data.rtol is None else share + task.data.rtol
    pairs = zip(terms, tolerances(task, *terms), strict=True)
    return [jnp.fmin(share * own, most) for own, most in pairs]


def sizes_and_terms(
    task: Task, point: Point, rows: list[Rows], constants: list[Array], share: Array
) -> tuple[Array, list[Array]]:
    """The sizes of the variables, and the terms that each row is measured against."""

    def with_floor() -> tuple[Array, list[Array]]:
        sizes = _variable_sizes(task, point.x, rows, constants)
        return sizes, [own.terms_unless_empty(sizes, share) for own in rows]

    if task.has_hidden_terms:  # whose results report the sizes
        return with_floor()
    terms = [own.terms for own in rows]
    holds = task.slacks(point.f, point.g).hold_within(*allowances(task, terms, share)).all()
    return only_if(~holds, with_floor, (jnp.abs(point.x), terms))


def _variable_sizes(task: Task, x: Array, rows: list[Rows], constants: list[Array]) -> Array:
    """|x|, but for a variable near zero, the size at which it would match the rest of its rows.

    Only rows with a constant can tell that. A variable that is in none of them gets a share of the
    smallest such size, kept near its own start if it has one. So a large row elsewhere never
    makes it larger.
    """
    sensitivity = jnp.zeros_like(x)
    for own, constant in zip(rows, constants, strict=False):
        weights = finite_or_zero(1 / (own.terms + jnp.abs(own.value)))
        sensitivity += own.matrix.T.term_sizes(jnp.where(constant > 0, weights, 0))
    largest = max_norm(jnp.maximum(jnp.abs(x), jnp.abs(task.x0)))
    matching = jnp.fmin(1 / sensitivity, largest)
    start = jnp.abs(task.x0)
    smallest = matching.min()
    untied = jnp.where(start > 0, jnp.clip(smallest, start / 10, start), smallest)
    least = jnp.where(sensitivity > 0, matching, _UNTIED_SHARE * untied)
    return jnp.maximum(jnp.abs(x), least) + jnp.finfo(x.dtype).tiny / epsilon(x) ** 2
