"""The second-order test of a KKT point, and the way off a saddle."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.success import Verdict
from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.curvature import Face
from gcp_jax._linalg.vectors import irregular, max_norm, positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import SMALL, half_precision

_MOST_FACES = 8  # that are searched for a direction which the weakly active constraints allow
_STEP = 0.05  # off a saddle, relative to 1 + |x|


class _Search(NamedTuple):
    is_pinned: Array  # the weakly active bounds and constraints that a direction must keep
    direction: Array
    is_minimum: Array
    faces: Array
    is_open: Array


def examine(
    task: Task, point: Point, verdict: Verdict, owners: Array, players: int
) -> tuple[Array, Array]:
    """Whether every player passes the test, and a step downhill for each who surely fails.

    `owners` has the player of each variable and of each own constraint, and -1 for a shared one.
    """

    def add_player(player: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        is_minimum, direction = _of_player(task, point, verdict, (owners == player) | (owners < 0))
        step = _STEP * direction / positive_or_one(max_norm(direction / (1 + jnp.abs(point.x))))
        return found[0] & is_minimum, found[1] + step

    return lax.fori_loop(0, players, add_player, (jnp.array(True), jnp.zeros_like(point.x)))


def _of_player(task: Task, point: Point, verdict: Verdict, is_own: Array) -> tuple[Array, Array]:
    jacobian = task.jacobians(point).f.explicit()
    is_primal = task.is_primal
    is_own &= task.lower < task.upper
    is_inside = is_own & (verdict.bounds == 0)
    is_weak = is_own & (verdict.bounds != 0) & verdict.is_tight

    def on_face(search: _Search) -> _Search:
        may_leave = is_weak & ~search.is_pinned
        moves = is_primal & (is_inside | may_leave)
        is_active = ~is_primal & (is_inside | search.is_pinned)
        face = Face.of(jacobian, task.model.kind.primal, moves, is_active)
        shift = face.convex_shift(task.precision)
        direction = only_if(shift > 0, lambda: face.least_curved(shift), zero)

        # Of the two signs, take the one that breaks fewer of the weakly active constraints.
        rates = jnp.where(is_primal, direction, jacobian @ direction)
        length = max_norm(direction / positive_or_one(face.units))
        scales = jnp.where(is_primal, face.units * length, jacobian.term_sizes(direction))
        inward = jnp.where(may_leave, verdict.bounds * rates / positive_or_one(scales), 0)
        sign = jnp.where(inward.sum() < 0, -1, 1)
        breaks = sign * inward < -half_precision(rates)
        return _Search(
            is_pinned=search.is_pinned | breaks,
            direction=jnp.where(breaks.any(), 0, sign * direction),
            is_minimum=search.is_minimum | (search.faces == 0) & (shift == 0),
            faces=search.faces + 1,
            is_open=breaks.any(),
        )

    no = jnp.array(False)
    zero = jnp.zeros_like(point.x)
    start = _Search(is_own & no, zero, no, jnp.int32(0), ~no)
    end = lax.while_loop(lambda s: s.is_open & (s.faces < _MOST_FACES), on_face, start)
    curves_down = partial(_curves_down, task, point, verdict, end.direction)
    is_sure = only_if(end.direction.any(), curves_down, no)
    return end.is_minimum, jnp.where(is_sure, end.direction, 0)


def _curves_down(task: Task, point: Point, verdict: Verdict, direction: Array) -> Array:
    """Whether the curvature is negative by more than its rounding and its change over x's error."""
    jacobian = task.jacobians(point).f
    curvature = direction @ (jacobian @ direction)
    rounding = 16 * task.data_epsilon * jnp.abs(direction) @ jacobian.term_sizes(direction)
    if task.model.is_affine:
        return curvature < -rounding
    by_tol = jnp.where(task.has_given_tol, jnp.minimum(task.tol, SMALL), 0)
    error = (by_tol + 16 * task.accuracy(task.precision)) * verdict.sizes * irregular(direction)
    nearby = jnp.where(point.x + error <= task.upper, point.x + error, task.clip(point.x - error))
    change = direction @ task.model.f.along(nearby, task.data.f, direction)[1] - curvature
    return curvature < -rounding - 2 * jnp.abs(change)
