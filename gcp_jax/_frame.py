"""The problem that the trust region works on: the user's, rescaled and perhaps regularized.

In a frame, F becomes f_scale F + λ (G - G(centre)) / g_scale and G becomes G / g_scale. With λ = 0
the solutions are the user's. A step is measured in units of `step_scale`, and it is a change of x
or, `along_g`, a change of y = G(x): in y the problem has G(y) = y, so its bounds are a plain box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax import _linalg
from gcp_jax._dense import Dense
from gcp_jax._lanes import dot, epsilon, max_norm, positive_or_one, select, where_needed
from gcp_jax._matrix import Jacobians, equilibrate
from gcp_jax._model import Instances, Point
from gcp_jax._options import Options
from gcp_jax._reformulation import Slacks

_INVERSION_STEPS = 30


class Frame(NamedTuple):
    f_scale: Array
    g_scale: Array
    step_scale: Array
    weight: Array  # λ
    anchor: Array  # G(centre)
    along_g: Array

    def slacks(self, instances: Instances, point: Point) -> Slacks:
        f, below, above, fixed = instances.slacks(point.f, point.g)
        f = self.f_scale * f + self.weight * (point.g - self.anchor) / self.g_scale
        return Slacks(
            f, below / self.g_scale, None if above is None else above / self.g_scale, fixed
        )

    def jacobians(self, plain: Jacobians) -> Jacobians:
        of_f = plain.combine(self.f_scale, self.weight / self.g_scale).scale_columns(
            self.step_scale
        )
        if plain.g is None:
            return Jacobians(of_f, None)
        return Jacobians(of_f, plain.g.scale_rows(1 / self.g_scale).scale_columns(self.step_scale))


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


def can_follow_g(instances: Instances, options: Options) -> bool:
    """∇Fᵀ∇G⁻ᵀ is dense, so only dense problems are offered the coordinates y = G(x)."""
    return options.invert_g and not instances.g_is_x and instances.model.jacobian == "dense"


def jacobians_along_g(point: Point, wanted: Array) -> tuple[Jacobians, Array]:
    """The Jacobians in y where that is `wanted` and ∇G is regular, else in x; and which it is."""
    of_f, of_g = point.f_entries, point.g_entries
    assert of_f is not None and of_g is not None

    def in_y() -> tuple[Array, Array, Array]:
        quotient, regular = _linalg.divide_right(of_f, of_g, wanted)
        unit = Dense(jnp.zeros_like(of_g)).plus_diagonal(jnp.ones_like(point.x))
        return *select(regular, (quotient, unit.entries), (of_f, of_g)), regular

    f_entries, g_entries, along_g = where_needed(wanted, in_y, (of_f, of_g, jnp.zeros_like(wanted)))
    return Jacobians(Dense(f_entries), Dense(g_entries)), along_g


class _Inversion(NamedTuple):
    x: Array
    miss: Array  # ‖G(x) - target‖²
    step: Array
    running: Array


def invert_g(instances: Instances, x: Array, target: Array, needed: Array) -> Array:
    """A point where G is `target`, or as near as damped Newton steps from x come."""

    def iterate(carry: tuple[Array, _Inversion]) -> tuple[Array, _Inversion]:
        count, old = carry
        trial = old.x + old.step
        g, jacobian = instances.linearize_g(trial)
        miss = dot(g - target, g - target)
        newton = jacobian.solve(target - g, old.running)
        new = select(
            miss < old.miss,
            _Inversion(trial, miss, newton, old.running),
            old._replace(step=old.step / 2),
        )
        running = max_norm(new.step) > 64 * epsilon(x) * max_norm(new.x)
        return count + 1, select(old.running, new._replace(running=running), old)

    start = _Inversion(x, jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x), needed)
    return lax.while_loop(
        lambda carry: (carry[0] < _INVERSION_STEPS) & jnp.any(carry[1].running),
        iterate,
        (jnp.int32(0), start),
    )[1].x
