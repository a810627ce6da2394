"""The algorithm of section 3, with the nonmonotone ratio of section 8.

    state = init(options, x⁰)
    until x^k is a solution or a stationary point:
        state, ŝ = propose(problem, options, state)
        state, accepted, r̂ = judge(problem, options, state, x^k + ŝ)

The paper's inner cycle between Steps 2 and 3 is unrolled: after a rejection, `propose` simply runs
again from the same point, so every pass of the loop costs one evaluation and one subproblem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.lanes import dot, max_norm, select
from gcp_jax._method.box_qp import BoxQP, solve_box_qp
from gcp_jax._method.problem import Point, Problem
from gcp_jax._options import Options


class TrustRegion(NamedTuple):
    point: Point  # x^k
    merit: Array  # Φ(x^k)
    recent: Array  # the values of Φ whose maximum is Ψ_k; zero where there is none yet
    radius: Array  # Δ̂
    step_length: Array  # ‖ŝ‖
    predicted: Array  # the fall in Φ that the model expects from ŝ
    gradient_norm: Array  # ‖∇Φ(x^k)‖₂


def init(options: Options, point: Point) -> TrustRegion:
    """Step 0."""
    zero = jnp.zeros_like(point.x[0])
    recent = jnp.zeros((options.memory + 1, *zero.shape), zero.dtype)
    return TrustRegion(point, zero, recent, zero + options.initial_radius, zero, zero, zero)


def propose(
    problem: Problem, options: Options, state: TrustRegion, needed: Array
) -> tuple[TrustRegion, Array]:
    """Steps 1 and 2: choose V in ∂_B H(x^k), and solve (3.1) for ŝ."""
    h, v = problem.h_and_v(state.point)
    lower, upper = problem.region(state.point, state.radius)
    s = solve_box_qp(BoxQP(v, h, lower, upper), options.qp_iterations, needed)
    merit, change = dot(h, h) / 2, v @ s
    recent = jnp.where(state.recent == 0, merit, state.recent)
    predicted = -dot(h + change / 2, change)  # (3.2)
    state = state._replace(merit=merit, recent=recent, step_length=max_norm(s), predicted=predicted)
    if options.gradient_tol != 0:
        gradient = jnp.where(lower < upper, v.T @ h, 0)  # (2.7), without fixed variables
        state = state._replace(gradient_norm=jnp.sqrt(dot(gradient, gradient)))
    return state, s


def judge(
    problem: Problem, options: Options, state: TrustRegion, trial: Point
) -> tuple[TrustRegion, Array, Array]:
    """Step 3: the new state, whether the trial point was accepted, and the ratio r̂."""
    merit = problem.merit(trial)
    ratio = (jnp.max(state.recent, axis=0) - merit) / state.predicted
    accepted = (ratio >= options.accept_ratio) & (state.predicted > 0) & problem.is_smooth_at(trial)

    expanded = options.expand_factor * state.radius
    radius = jnp.where(ratio >= options.expand_ratio, expanded, state.radius)
    radius = jnp.maximum(options.min_radius, radius)  # Step 1's reset
    recent = jnp.concatenate([merit[None], state.recent[:-1]])
    moved = state._replace(point=trial, merit=merit, recent=recent, radius=radius)

    length = jnp.where(state.radius == jnp.inf, state.step_length, state.radius)
    stayed = state._replace(radius=options.shrink_factor * length)
    return select(accepted, moved, stayed), accepted, ratio
