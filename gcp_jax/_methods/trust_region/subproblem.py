"""The problem that the paper's `step` is handed: the user's, scaled and perhaps regularized.

In scaled units, F becomes F + λ (G - G(centre)). With λ = 0 the solutions are the user's. A step is
a change of x or, `along_g`, a change of y = G(x).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.matrix import Jacobians, Matrix
from gcp_jax._linalg.vectors import all_finite, irregular, max_norm
from gcp_jax._methods.trust_region.g_coordinates import can_follow_g, invert_g
from gcp_jax._methods.trust_region.recovery import Recovery
from gcp_jax._paper import reformulation
from gcp_jax._paper.b_jacobian import b_jacobian
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks
from gcp_jax._problem.task import Task

_TO_BOUNDARY = 0.995  # of the way; stopping short keeps logarithms and powers defined
_FAR = 1e4  # a slack, in multiples of G; tuned on `benchmarks.planted`
_LONGEST_STEP = 1e3  # in multiples of the point's size, where the radius is infinite


@dataclasses.dataclass(frozen=True)
class Subproblem:
    task: Task
    recovery: Recovery
    jacobians: Jacobians  # at x^k, before scaling
    along_g: Array

    def _slacks(self, point: Point) -> Slacks:
        scaling = self.recovery.scaling
        weight = self.recovery.weight
        slacks = scaling.slacks(self.task.slacks(point.f, point.g))
        centre = self.recovery.centre_g
        slacks = slacks._replace(f=slacks.f + weight * (point.g - centre) / scaling.g)
        if not self.task.options.penalty:
            return slacks
        # The penalty multiplies F by the slack, so that of a far bound would outweigh all else.
        far = _FAR * (1 + jnp.abs(point.g / scaling.g))
        below, above = jax.tree.map(lambda a: jnp.where(a > far, jnp.inf, a), slacks[1:3])
        return slacks._replace(below=below, above=above)

    def merit(self, point: Point) -> Array:
        return reformulation.merit(self._slacks(point), self.task.options.penalty)

    def h_and_v(self, point: Point) -> tuple[Array, Matrix]:
        slacks = self._slacks(point)
        options = self.task.options
        scaled = self.recovery.scaling.jacobians(self.jacobians)
        ones = jnp.ones_like(point.x)
        jacobians = scaled._replace(f=scaled.combine(ones, self.recovery.weight * ones))
        is_capped = options.qp_iterations is not None
        v = b_jacobian(slacks, jacobians, options.penalty, any_direction=is_capped)
        return reformulation.equations(slacks, options.penalty), v

    def region(self, point: Point, radius: Array) -> tuple[Array, Array]:
        """‖s‖∞ ≤ Δ̂, cut to the bounds wherever the step is a change of G."""
        task = self.task
        unit = self.recovery.scaling.step
        is_fixed = task.lower == task.upper
        size = max_norm(jnp.where(self.along_g, point.g, point.x) / unit)
        radius = jnp.where(radius < jnp.inf, radius, _LONGEST_STEP * (1 + size))
        is_cut = (task.g_is_x | self.along_g) & (task.options.stay_inside | is_fixed)

        def room(gap: Array) -> Array:
            share = jnp.where(is_fixed, 1, _TO_BOUNDARY * jnp.ones_like(gap))
            return jnp.where(is_cut, jnp.clip(share * gap / unit, 0, radius), radius)

        return -room(point.g - task.lower), room(task.upper - point.g)

    def evaluate(self, point: Point, s: Array) -> Point:
        """At x + s; or at the centre of a restart, moved if F was not finite there before."""
        task = self.task
        recovery = self.recovery
        s = recovery.scaling.step * jnp.where(jnp.isfinite(s), s, 0)
        x = jnp.where(recovery.restarting, recovery.centre, point.x + s)
        if task.options.stay_inside:
            lower, upper = (task.lower, task.upper) if task.g_is_x else (-jnp.inf, jnp.inf)
            x = _perturbed(x, recovery.undefined_starts, lower, upper)
        if can_follow_g(task):
            # The first perturbation puts G just inside its bounds, where F is likely defined.
            moves_inside = (recovery.undefined_starts == 1) & all_finite(point.g)
            on_box = task.clip(point.g)
            inside = _perturbed(on_box, 1, task.lower, task.upper)
            follows_g = moves_inside | (self.along_g & ~recovery.restarting)
            target = jnp.where(moves_inside, inside, point.g + s)
            x = only_if(follows_g, lambda: invert_g(task, point.x, target), x)
        return task.linearize(x)

    def is_smooth_at(self, point: Point) -> Array:
        return self.task.is_smooth_at(point)


def _perturbed(value: Array, number: Any, lower: Any, upper: Any) -> Array:
    """`value`, moved within its bounds by 0, 1e-2, -1e-2, 1e-5 or -1e-5 of its size."""
    scale = jnp.minimum(jnp.maximum(jnp.abs(value), 1), upper - lower)
    move = irregular(value) * jnp.where(number > 2, 1e-5 * scale, 1e-2 * scale)
    move = jnp.where(number & 1 == 1, move, -move)
    move = jnp.where((value + move < lower) | (value + move > upper), -move, move)
    return jnp.clip(jnp.where(number > 0, value + move, value), lower, upper)
