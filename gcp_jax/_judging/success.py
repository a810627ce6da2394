"""The test of success, as "What counts as solved" in `docs/method.md` states it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging import constants, probes
from gcp_jax._judging.rows import allowances, rows_at, sizes_and_terms, tolerances
from gcp_jax._paper import reformulation
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import ROUNDING, epsilon


class Verdict(NamedTuple):
    is_solution: Array
    is_undetermined: Array  # every row holds, but so it would far from here
    sides: Array  # 1 where the lower bound holds a row, -1 where the upper does, and 0 elsewhere
    is_tight: Array  # the rows in which F cannot be told from zero
    bounds: Array  # 1 where G is on its lower bound, and -1 where it is on its upper
    sizes: Array  # of the variables
    resolution: Array | None  # how far from x another point may be this same solution


def judge(task: Task, point: Point, previous: Array | None, allows_for_data: Array) -> Verdict:
    """`previous` is the x before this one. The data's rounding counts if it `allows_for_data`."""
    slacks = task.slacks(point.f, point.g)
    rows = rows_at(task, point)
    of_rows = constants.of_rows(task, point, rows)

    # Each row must hold to a share of its terms (Oettli and Prager 1964).
    is_strict = task.model.is_given_as_data & ~allows_for_data
    share = jnp.where(is_strict, task.goal, task.accuracy(task.precision)).astype(point.x.dtype)
    sizes, terms = sizes_and_terms(task, point, rows, of_rows, share)
    allowed = allowances(task, terms, share)

    # A larger error passes if it is rounding.
    rounding = [ROUNDING * epsilon(point.x) * own.terms for own in rows]
    if task.is_widened:
        of_data = ROUNDING * task.data_epsilon * jnp.minimum(of_rows[0], terms[0])
        rounding[0] += jnp.where(allows_for_data, of_data, 0)
    is_flat = jnp.array(False)
    resolution = None
    if previous is not None:
        is_needed = ~slacks.hold_within(*allowed).all()
        rounding, is_flat, blur = probes.examine(task, point, previous, rows, rounding, is_needed)
        resolution = share * sizes + blur
    allowed = list(map(jnp.maximum, allowed, rounding))
    holds = slacks.hold_within(*allowed).all()

    # x must be determined. Far along a ray every row holds, because its constants are lost.
    sides = _signs(*reformulation.on_bounds(slacks.in_units(*terms)), point.x)
    measures = constants.Measures(rows, of_rows, sizes, terms, allowed)
    is_undetermined = holds & (is_flat | constants.is_any_lost(task, point, measures, sides, holds))

    # A `tol` that the user gives overrules all of that.
    is_within = slacks.hold_within(*tolerances(task, rows[0].terms, rows[1].terms)).all()
    is_solution = jnp.where(task.has_given_tol, is_within, holds & ~is_undetermined)
    return Verdict(
        is_solution=is_solution,
        is_undetermined=is_undetermined & ~is_solution,
        sides=sides,
        is_tight=jnp.abs(point.f) <= jnp.minimum(16 * task.data_epsilon * terms[0], allowed[0]),
        bounds=_signs(slacks.below <= allowed[1], task.upper - point.g <= allowed[1], point.x),
        sizes=sizes,
        resolution=resolution,
    )


def _signs(at_lower: Array, at_upper: Array, like: Array) -> Array:
    return jnp.where(at_lower, 1, jnp.where(at_upper, -1, jnp.zeros_like(like)))
