"""The problem that the trust region is handed: the user's, rescaled and perhaps regularized.

In a frame, F becomes f_scale F + λ (G - G(centre)) / g_scale and G becomes G / g_scale. With λ = 0
the solutions are the user's. A step is measured in units of `step_scale`, and it is a change of x
or, `along_g`, a change of y = G(x).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.lanes import max_norm, positive_or_one
from gcp_jax._linalg.matrix import Jacobians, Matrix, equilibrate
from gcp_jax._method import reformulation
from gcp_jax._method.b_jacobian import b_jacobian
from gcp_jax._method.problem import Point
from gcp_jax._method.reformulation import Slacks
from gcp_jax._stages.stage import Task

_TO_BOUNDARY = 0.995  # stopping short of a bound keeps logarithms and powers defined
_LONGEST_STEP = 1e3  # in multiples of the point's size, where the radius is infinite


class Frame(NamedTuple):
    f_scale: Array
    g_scale: Array
    step_scale: Array
    weight: Array  # λ
    anchor: Array  # G(centre)
    along_g: Array


def identity(x: Array) -> Frame:
    ones = jnp.ones_like(x)
    return Frame(
        ones, ones, ones, jnp.zeros_like(x[0]), jnp.zeros_like(x), jnp.zeros_like(x[0], bool)
    )


def equilibrated(frame: Frame, plain: Jacobians) -> Frame:
    f_scale, step_scale = equilibrate(plain.f, like=frame.anchor)
    g_scale = step_scale
    if plain.g is not None:
        g_scale = positive_or_one(plain.g.scale_columns(step_scale).row_norms())
    return frame._replace(f_scale=f_scale, g_scale=g_scale, step_scale=step_scale)


@dataclasses.dataclass(frozen=True)
class Framed:
    """A task seen in a frame, as the method's `Problem`."""

    task: Task
    frame: Frame
    plain: Jacobians | None = None  # at the point that `h_and_v` is asked about

    def merit(self, point: Point) -> Array:
        return reformulation.merit(self.slacks(point), self.task.options.penalty)

    def h_and_v(self, point: Point) -> tuple[Array, Matrix]:
        slacks, options = self.slacks(point), self.task.options
        is_capped = options.qp_iterations is not None
        v = b_jacobian(slacks, self.jacobians(), options.penalty, any_direction=is_capped)
        return reformulation.equations(slacks, options.penalty), v

    def region(self, point: Point, radius: Array) -> tuple[Array, Array]:
        """‖s‖∞ ≤ Δ̂, cut to the bounds wherever the step is a change of G."""
        task, frame, is_fixed = self.task, self.frame, self.task.lower == self.task.upper
        size = max_norm(jnp.where(frame.along_g, point.g, point.x) / frame.step_scale)
        radius = jnp.where(radius < jnp.inf, radius, _LONGEST_STEP * (1 + size))
        is_cut = (task.g_is_x | frame.along_g) & (task.options.stay_inside | is_fixed)

        def room(gap: Array) -> Array:
            share = jnp.where(is_fixed, 1, _TO_BOUNDARY * jnp.ones_like(gap))
            return jnp.where(is_cut, jnp.clip(share * gap / frame.step_scale, 0, radius), radius)

        return -room(point.g - task.lower), room(task.upper - point.g)

    def is_smooth_at(self, point: Point) -> Array:
        return self.task.is_smooth_at(point)

    def slacks(self, point: Point) -> Slacks:
        frame, (f, below, above, fixed) = self.frame, self.task.slacks(point.f, point.g)
        f = frame.f_scale * f + frame.weight * (point.g - frame.anchor) / frame.g_scale
        above = None if above is None else above / frame.g_scale
        return Slacks(f, below / frame.g_scale, above, fixed)

    def jacobians(self) -> Jacobians:
        frame, plain = self.frame, self.plain
        assert plain is not None
        of_f = plain.combine(frame.f_scale, frame.weight / frame.g_scale)
        of_g = None
        if plain.g is not None:
            of_g = plain.g.scale_rows(1 / frame.g_scale).scale_columns(frame.step_scale)
        return Jacobians(of_f.scale_columns(frame.step_scale), of_g)
