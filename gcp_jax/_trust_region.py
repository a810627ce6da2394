"""The algorithm of section 3, with the nonmonotone ratio of section 8.

The paper's inner cycle between Steps 2 and 3 is unrolled: after a rejection, `propose` simply runs
again from the same point, so every pass of the loop costs one evaluation and one subproblem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._box_qp import BoxQP, solve_box_qp
from gcp_jax._frame import Frame
from gcp_jax._jacobian import b_jacobian
from gcp_jax._lanes import dot, max_norm, select
from gcp_jax._matrix import Jacobians
from gcp_jax._model import Instances, Point
from gcp_jax._options import Options
from gcp_jax._reformulation import equations, merit

_TO_BOUNDARY = 0.995  # stopping short of a bound keeps logarithms and powers defined
_LONGEST_STEP = 1e3  # in multiples of the point's size, where the radius is infinite


class TrustRegion(NamedTuple):
    point: Point  # x^k
    merit: Array  # Φ(x^k)
    recent: Array  # the values of Φ whose maximum is Ψ_k
    radius: Array  # Δ̂
    step_length: Array  # ‖ŝ‖
    predicted: Array  # the fall in Φ that the model expects from ŝ
    gradient_norm: Array  # ‖∇Φ(x^k)‖₂


def init(options: Options, point: Point) -> TrustRegion:
    """Step 0. An empty memory is filled by the next `propose`."""
    zero = jnp.zeros_like(point.x[0])
    recent = jnp.zeros((options.memory + 1, *zero.shape), zero.dtype)
    return TrustRegion(point, zero, recent, zero + options.initial_radius, zero, zero, zero)


def judge(
    instances: Instances, options: Options, frame: Frame, state: TrustRegion, trial: Point
) -> tuple[TrustRegion, Array, Array]:
    """Step 3: the new state, whether the trial point was accepted, and the ratio r̂."""
    trial_merit = merit(frame.slacks(instances, trial), options.penalty)
    ratio = (jnp.max(state.recent, axis=0) - trial_merit) / state.predicted
    accepted = (ratio >= options.accept_ratio) & (state.predicted > 0)
    accepted &= instances.is_smooth_at(trial)

    expanded = options.expand_factor * state.radius
    next_radius = jnp.where(ratio >= options.expand_ratio, expanded, state.radius)
    moved = state._replace(
        point=trial,
        merit=trial_merit,
        recent=jnp.concatenate([trial_merit[None], state.recent[:-1]]),
        radius=jnp.maximum(options.min_radius, next_radius),  # Step 1's reset
    )
    length = jnp.where(state.radius == jnp.inf, state.step_length, state.radius)
    stayed = state._replace(radius=options.shrink_factor * length)
    return select(accepted, moved, stayed), accepted, ratio


def propose(
    instances: Instances,
    options: Options,
    frame: Frame,
    state: TrustRegion,
    jacobians: Jacobians,
    needed: Array,
) -> tuple[TrustRegion, Array]:
    """Steps 1 and 2: the new state and the step ŝ, in the user's units."""
    slacks = frame.slacks(instances, state.point)
    h = equations(slacks, options.penalty)
    exact = options.qp_iterations is None
    v = b_jacobian(slacks, frame.jacobians(jacobians), options.penalty, any_direction=not exact)
    lower, upper = _box(instances, options, frame, state)
    s = solve_box_qp(BoxQP(v, h, lower, upper), options.qp_iterations, needed)

    current, change = dot(h, h) / 2, v @ s
    state = state._replace(
        merit=current,
        recent=jnp.where(state.recent == 0, current, state.recent),
        step_length=max_norm(s),
        predicted=-dot(h + change / 2, change),  # (3.2)
    )
    if options.gradient_tol != 0:
        gradient = jnp.where(lower < upper, v.T @ h, 0)  # (2.7), without fixed variables
        state = state._replace(gradient_norm=jnp.sqrt(dot(gradient, gradient)))
    return state, frame.step_scale * s


def _box(
    instances: Instances, options: Options, frame: Frame, state: TrustRegion
) -> tuple[Array, Array]:
    """‖s‖∞ ≤ Δ̂, cut to the bounds wherever the step is a change of G."""
    x, g, lower, upper = state.point.x, state.point.g, instances.lower, instances.upper
    size = max_norm(jnp.where(frame.along_g, g, x) / frame.step_scale)
    radius = jnp.where(state.radius < jnp.inf, state.radius, _LONGEST_STEP * (1 + size))
    is_cut = (instances.g_is_x | frame.along_g) & (options.stay_inside | (lower == upper))

    def room(gap: Array) -> Array:
        share = jnp.where(lower == upper, 1, _TO_BOUNDARY * jnp.ones_like(gap))
        return jnp.where(is_cut, jnp.clip(share * gap / frame.step_scale, 0, radius), radius)

    return -room(g - lower), room(upper - g)
