"""The second-order test of a KKT point, and the way off a saddle."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging import probes
from gcp_jax._judging.success import Verdict
from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.curvature import Face
from gcp_jax._linalg.vectors import finite_or_zero, generic, irregular, max_norm, positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import SMALL, epsilon, half_precision

_MOST_FACES = 8  # that are searched for a direction which the weakly active constraints allow
_MOST_TURNS = 8  # of a direction without curvature, towards a lesser slope
_STEP = 0.05  # off a saddle, relative to 1 + |x|


class _Search(NamedTuple):
    is_pinned: Array  # the weakly active bounds and constraints that a direction must keep
    step: Array  # along the least curvature on the last face
    is_semidefinite: Array  # on that face
    faces: Array
    is_open: Array


class _Descent(NamedTuple):
    step: Array  # downhill, or zero
    turned: Array  # where a further search should start, or zero if none is worth making


def examine(
    task: Task, point: Point, verdict: Verdict, owners: Array, players: int
) -> tuple[Array, Array]:
    """Whether every player passes the test, and a step downhill for each who surely fails.

    `owners` has the player of each variable and of each own constraint, and -1 for a shared one.
    """

    def add_player(player: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        is_own = ((owners == player) | (owners < 0)) & (task.lower < task.upper)

        def search_again(carry: tuple[Array, Array, _Descent]) -> tuple[Array, Array, _Descent]:
            turns, _, last = carry
            search = _least_curved(task, point, verdict, is_own, last.turned)
            downhill = partial(_if_downhill, task, point, verdict, search, player, is_own)
            is_minimum = search.is_semidefinite & (search.faces == 1)  # with nothing pinned
            return turns + 1, is_minimum, only_if(search.step.any(), downhill, _Descent(zero, zero))

        def goes_on(carry: tuple[Array, Array, _Descent]) -> Array:
            turns, _, last = carry
            return (turns < _MOST_TURNS) & last.turned.any() & ~last.step.any()

        start = jnp.int32(0), jnp.array(False), _Descent(zero, generic(zero))
        if task.model.is_affine:  # the curvature of a quadratic cost settles it in one search
            _, is_minimum, descent = search_again(start)
        else:
            _, is_minimum, descent = lax.while_loop(goes_on, search_again, start)
        return found[0] & is_minimum, found[1] + descent.step

    zero = jnp.zeros_like(point.x)
    return lax.fori_loop(0, players, add_player, (jnp.array(True), zero))


def _least_curved(
    task: Task, point: Point, verdict: Verdict, is_own: Array, guess: Array
) -> _Search:
    """Looks for a player's feasible direction of least curvature."""
    jacobian = task.jacobians(point).f.explicit()
    is_primal = task.is_primal
    is_affine = task.model.is_affine
    sizes = 1 + jnp.abs(point.x)
    is_inside = is_own & (verdict.bounds == 0)
    is_weak = is_own & (verdict.bounds != 0) & verdict.is_tight

    def on_face(search: _Search) -> _Search:
        may_leave = is_weak & ~search.is_pinned
        moves = is_primal & (is_inside | may_leave)
        is_active = ~is_primal & (is_inside | search.is_pinned)
        face = Face.of(jacobian, task.model.kind.primal, moves, is_active)
        shift, is_semidefinite = face.convex_shift(task.precision)
        search_face = partial(face.least_curved, shift, is_semidefinite, sizes, guess)
        # A quadratic cost has no higher terms that could fall where its curvature is zero.
        direction = only_if(~is_semidefinite, search_face, zero) if is_affine else search_face()

        # Of the two signs, take the one that breaks fewer of the weakly active constraints.
        rates = jnp.where(is_primal, direction, jacobian @ direction)
        length = max_norm(direction / positive_or_one(face.units))
        scales = jnp.where(is_primal, face.units * length, jacobian.term_sizes(direction))
        inward = jnp.where(may_leave, verdict.bounds * rates / positive_or_one(scales), 0)
        sign = jnp.where(inward.sum() < 0, -1, 1)
        breaks = (sign * inward < -half_precision(rates)) & ~is_semidefinite
        step = sign * _STEP * direction / positive_or_one(max_norm(direction / sizes))
        return _Search(
            is_pinned=search.is_pinned | breaks,
            step=jnp.where(breaks.any(), 0, step),
            is_semidefinite=is_semidefinite,
            faces=search.faces + 1,
            is_open=breaks.any(),
        )

    no = jnp.array(False)
    zero = jnp.zeros_like(point.x)
    start = _Search(is_own & no, zero, no, jnp.int32(0), ~no)
    return lax.while_loop(lambda s: s.is_open & (s.faces < _MOST_FACES), on_face, start)


def _if_downhill(
    task: Task, point: Point, verdict: Verdict, search: _Search, player: Array, is_own: Array
) -> _Descent:
    """The step, if the curvature along it is surely negative. If that may be zero, values decide.

    The curvature is unsure by its rounding, and by its change over the error of x.
    """
    step = search.step
    zero = jnp.zeros_like(step)
    jacobian = task.jacobians(point).f
    curvature = step @ (jacobian @ step)
    doubt = 16 * task.data_epsilon * jnp.abs(step) @ jacobian.term_sizes(step)
    if task.model.is_affine:
        return _Descent(jnp.where(curvature < -doubt, step, 0), zero)
    # Where the curvature is slight, x may also be several Newton steps off along the step.
    rounding = epsilon(step) * jnp.abs(step) @ jacobian.term_sizes(point.x)
    newton_share = (jnp.abs(step @ point.f) + rounding) / positive_or_one(jnp.abs(curvature))
    error = _error_of_x(task, verdict) * irregular(step) + jnp.minimum(4 * newton_share, 1) * step
    nearby = task.clip(point.x + probes.inward(task, point.x, error))
    doubt += 2 * jnp.abs(step @ task.model.f.along(nearby, task.data.f, step)[1] - curvature)
    # At a vertex no direction is feasible, so the search can only return one that is not.
    by_curvature = jnp.where((curvature < 0) & ~search.is_semidefinite, step, 0)
    by_values = partial(_where_lower, task, point, verdict, step, player, is_own)
    return only_if(jnp.abs(curvature) <= doubt, by_values, _Descent(by_curvature, zero))


def _error_of_x(task: Task, verdict: Verdict) -> Array:
    by_tol = jnp.where(task.has_given_tol, jnp.minimum(task.tol, SMALL), 0)
    return (by_tol + 16 * task.accuracy(task.precision)) * verdict.sizes


def _where_lower(
    task: Task, point: Point, verdict: Verdict, step: Array, player: Array, is_own: Array
) -> _Descent:
    """The step or its opposite, if it ends feasible, no higher and on a downward slope; or zero.

    The slope must exceed its rounding, and what is left to gain within the error of x. Where it is
    surely upward, another direction without curvature may still fall, as in y⁴ - x⁴. So the step is
    turned against the gradient at its end, by as much as would halve it if the two were parallel.
    """
    x = point.x
    sizes = 1 + jnp.abs(x)
    cost = partial(cast(Any, task.model.kind).objective, task, player=player)
    terms = task.jacobians(point).f.term_sizes(verdict.sizes + jnp.abs(step))
    allowed = 16 * task.accuracy(task.precision) * terms
    left_to_gain = jnp.where(verdict.bounds == 0, jnp.abs(point.f), 0) @ _error_of_x(task, verdict)

    def attempt(found: Array, move: Array) -> tuple[Array, Array]:
        trial = task.clip(x + move)
        f = task.values(trial)[0]
        slope = (trial - x) @ (f - point.f)
        doubt = jnp.abs(move) @ allowed + left_to_gain
        misses = jnp.where(verdict.bounds == 0, jnp.abs(f), -verdict.bounds * f)
        is_feasible = jnp.all(task.is_primal | ~is_own | (misses <= allowed))
        is_lower = (slope < -doubt) & is_feasible & (cost(trial) <= cost(x))
        gradient = jnp.where(task.is_primal, (f - point.f) * sizes, 0)
        turned = move / sizes - gradient * jnp.sum((move / sizes) ** 2) / (2 * slope)
        return jnp.where(is_lower, move, found), jnp.where(slope > doubt, turned, 0)

    found, turned = lax.scan(attempt, jnp.zeros_like(x), jnp.stack([-step, step]))
    return _Descent(found, finite_or_zero(turned[1]))
