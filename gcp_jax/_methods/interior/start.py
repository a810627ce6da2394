"""Before the path: the units, the bounds that are too far away to matter, and a centred start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import starting_point
from gcp_jax._linalg.control import select
from gcp_jax._linalg.matrix import equilibrate, typical_units
from gcp_jax._linalg.vectors import finite_or_zero, max_norm, positive_or_one
from gcp_jax._methods import equation_signs
from gcp_jax._methods.interior.central_path import Iterate, Path
from gcp_jax._methods.scaling import Scaling
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks, residual
from gcp_jax._problem.task import Task

# A slack that is this many times the start's size and residual is left out of the path, where its
# rounding would swamp the rest. Tuned on `benchmarks.planted` and `benchmarks.matrices`.
_FAR = {"float64": 1e6, "float32": 1e4}
# The least slack and the product s z, of the first and the second path, for a Newton step of size
# 1. An affine path stalls if it starts too small, and a curved F is best not left far behind.
_AFFINE_STARTS = ((1, 1), (1e3, 1e6))
_CURVED_STARTS = ((0.1, 0.1), (0.01, 0.001))
_NEUTRAL = 0.1  # how far inside its bounds the second path opens


class Presolve(NamedTuple):
    scaling: Scaling
    is_far: Array  # of F and of each bound, stacked. A far F holds its row on a bound
    horizon: Any = 0.0  # the scaled slack from which one is far; zero until that is known

    def slacks(self, task: Task, point: Point) -> Slacks:
        """The scaled problem without its far bounds, and with the rows of a far F fixed."""
        f, below, above, fixed = self.scaling.slacks(task.slacks(point.f, point.g))
        is_held = self.is_far[0]
        below = jnp.where(self.is_far[1], jnp.inf, below)
        if above is None or fixed is None:
            return Slacks(f, below, None, is_held)
        below = jnp.where(is_held & (above < below), -above, below)
        return Slacks(f, below, jnp.where(self.is_far[2], jnp.inf, above), fixed | is_held)


def presolve(task: Task, point: Point, least_horizon: Array) -> Presolve:
    jacobians = task.jacobians(point)
    is_affine = task.model.is_affine
    guess = typical_units(jacobians.f, point.x) if is_affine else None
    rows, columns = equilibrate(jacobians.f, point.x, guess)
    slacks = Scaling.of(jacobians, rows, columns).slacks(task.slacks(point.f, point.g))

    size = positive_or_one(residual(slacks) + max_norm(point.x / columns))
    horizon = jnp.maximum(least_horizon, _FAR[size.dtype.name] * size)
    push = jnp.where(slacks.below == 0, slacks.f, jnp.where(point.g == task.upper, -slacks.f, 0))
    gaps = jnp.concatenate([push[None], Path.of(slacks).gaps])
    is_far = (gaps > horizon) & (gaps < jnp.inf)

    if task.model.kind.minimizes and is_affine:
        f = jnp.where((task.lower < task.upper) & ~is_far[0], rows * point.f, 0)
        factors = _unit_of_costs(task, f, jacobians.f.diagonal())
        rows = rows * factors
        columns = columns * factors
    rows *= equation_signs.signs(task, jacobians)
    return Presolve(Scaling.of(jacobians, rows, columns), is_far, horizon)


def _unit_of_costs(task: Task, f: Array, diagonal: Array) -> Array:
    """An LP's matrix leaves that unit open. These factors make its costs as large as its sides."""
    costs, sides = (max_norm(jnp.where(own, f, 0)) for own in (task.is_primal, ~task.is_primal))
    ratio = jnp.sqrt(jnp.where(jnp.all(diagonal == 0), positive_or_one(sides / costs), 1))
    return jnp.where(task.is_primal, ratio, 1 / ratio)


def centred(
    task: Task, units: Presolve, point: Point, opening_step: Array, is_second: Array
) -> tuple[Iterate, Array]:
    """A start beside the point, as large as the opening step says the answer is; and that size."""
    # A step longer than F itself comes from an F that is not monotone, and says nothing.
    f = jnp.where(units.is_far[0], 0, units.scaling.f * point.f)
    size = positive_or_one(jnp.fmin(max_norm(opening_step), jnp.sqrt(f @ f)))
    first, second = _AFFINE_STARTS if task.model.is_affine else _CURVED_STARTS
    if task.model.is_affine:  # the answer may lie as far away as any bound does
        gaps = finite_or_zero(Path.of(units.slacks(task, point)).gaps)
        size = jnp.where(is_second, jnp.maximum(size, gaps.max() / second[0]), size)
    least, product = select(is_second, *((a * size, b * size**2) for a, b in (second, first)))
    if task.g_is_x:  # so x itself can move inside
        x = _inside(task, point.x, jnp.where(units.is_far[0], 0, least * units.scaling.step))
        point = point._replace(x=x, g=x)
        least = jnp.zeros_like(least)
    path = Path.of(units.slacks(task, point))
    s = jnp.where(path.is_bounded, jnp.maximum(path.gaps, least), 1)
    return Iterate(point.x, s, jnp.where(path.is_bounded, product / s, 0)), size


def second_opening(task: Task, units: Presolve) -> Array:
    """Near the origin if the bounds are on x, since F may be all but flat at a far start."""
    if not task.g_is_x:
        return task.x0
    return jnp.where(units.is_far[0], starting_point(task), _inside(task, 0 * task.x0, _NEUTRAL))


def _inside(task: Task, x: Array, margin: Array | float) -> Array:
    margin = jnp.minimum(margin, (task.upper - task.lower) / 2)
    return jnp.clip(x, task.lower + margin, task.upper - margin)
