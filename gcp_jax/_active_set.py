"""The start of a default solve: Newton steps on min(F, G), for as long as Φ keeps falling.

Such a step is exact for an LCP once it knows which bounds are active, and a few matrix-vector
sweeps over the linearized problem usually find that out. Most instances end here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._lanes import all_finite, dot, epsilon, max_norm, positive_or_one, where_needed
from gcp_jax._matrix import Matrix
from gcp_jax._model import Instances, Model, Point
from gcp_jax._progress import Progress, Quality
from gcp_jax._reformulation import on_bounds

_PATIENCE = 5  # steps without progress, after which the trust region takes over
_PROGRESS = 0.5  # the fall in Φ that counts as progress
_TRUSTED_CLIP = 0.01  # a Newton step that the bounds cut by more had the wrong active set


class Watchdog(NamedTuple):
    target: Array  # the value of Φ that would be progress
    strikes: Array

    @property
    def is_active(self) -> Array:
        return self.strikes < _PATIENCE


def init(progress: Progress) -> Watchdog:
    return Watchdog(jnp.full_like(progress.merit, jnp.inf), jnp.zeros_like(progress.iterations))


def judge(watchdog: Watchdog, progress: Progress, quality: Quality) -> Watchdog:
    improved = quality.merit < watchdog.target
    strikes = jnp.where(improved, 0, watchdog.strikes + 1)
    # With no finite point, or back at the best one, these steps have nothing more to offer.
    is_stuck = (progress.merit == jnp.inf) | (quality.merit * _PROGRESS == watchdog.target)
    return Watchdog(
        jnp.where(improved, _PROGRESS * quality.merit, watchdog.target),
        jnp.where(is_stuck, _PATIENCE, strikes),
    )


def _sweep_count(model: Model) -> int:
    """Sweeps that cost somewhat less than the factorization that they may save."""
    return max(8, round(2 * model.size**0.5))


def _sweep(
    jacobian: Matrix, f: Array, lower: Array, upper: Array, rates: Array, count: int
) -> tuple[Array, Array]:
    """Projected steps s -= rate (f + Js) within [lower, upper], of Barzilai-Borwein length."""
    longest = count / 4  # a long step overshoots, and needs later ones to damp that

    def sweep(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, pull, length = carry
        new_s = jnp.clip(s - length * pull, lower, upper)
        new_pull = rates * (f + jacobian @ new_s)
        moved, changed = new_s - s, new_pull - pull
        length = jnp.sqrt(dot(moved, moved) / dot(changed, changed))
        return new_s, new_pull, jnp.where(length < longest, length, longest)

    return lax.fori_loop(0, count, sweep, (jnp.zeros_like(f), rates * f, jnp.ones_like(f[0])))[:2]


def propose(
    instances: Instances, watchdog: Watchdog, point: Point, best: Array, needed: Array
) -> Array:
    """The next trial point. From a point where the step is not finite, halfway back to `best`."""
    x, f, g, lower, upper = point.x, point.f, point.g, instances.lower, instances.upper
    jacobians = instances.jacobians(point)
    f_norms, g_norms = jacobians.row_norms()
    rates = g_norms / positive_or_one(f_norms)
    swept, pull = jnp.zeros_like(x), rates * f
    if instances.g_is_x:
        # Sweeps are spared while the bounds that x is on are just those that hold it.
        at_lower, at_upper = on_bounds(instances.slacks(pull, x))
        is_on_bound = jnp.minimum(x - lower, upper - x) <= 256 * epsilon(x) * max_norm(x)
        is_unsettled = jnp.any((at_lower | at_upper) != is_on_bound, axis=0)
        sweeps = needed & (is_unsettled | (watchdog.strikes > 0))
        count = _sweep_count(instances.model)
        swept, pull = where_needed(
            sweeps,
            lambda: _sweep(jacobians.f, f, lower - x, upper - x, rates, count),
            (swept, pull),
        )
    at_lower, at_upper = on_bounds(instances.slacks(pull, g + swept))
    is_held, bound = at_lower | at_upper, jnp.where(at_lower, lower, upper)

    held = is_held.astype(x.dtype)
    right_side = jnp.where(is_held, bound - g, -f)
    matrix, unit_rows = jacobians.combine(1 - held, held), is_held if instances.g_is_x else None
    trial = x + matrix.solve(right_side, needed, unit_rows, pivot=False)
    if instances.g_is_x:
        newton = jnp.where(is_held, bound, trial)
        trial = jnp.clip(newton, lower, upper)
        cut, kept = newton - trial, trial - x
        is_trusted = dot(cut, cut) <= _TRUSTED_CLIP**2 * dot(kept, kept)
        # A step out of all proportion to the residual comes from a singular system.
        is_trusted &= epsilon(x) ** 0.75 * max_norm(kept) <= max_norm(rates * f)
        fallback = jnp.clip(x + jnp.where(sweeps, swept, -pull), lower, upper)
        trial = jnp.where(is_trusted, trial, fallback)
    return jnp.where(all_finite(trial + f + g), trial, best + (x - best) / 2)
