"""The algorithm of section 3, with the nonmonotone ratio of section 8.

The paper's inner cycle between Steps 2 and 3 is unrolled: after a rejection, `step` runs again from
the same point, so every call costs one subproblem and one evaluation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import only_if, select
from gcp_jax._linalg.vectors import max_norm
from gcp_jax._options import Options
from gcp_jax._paper.box_qp import BoxQP, solve_box_qp
from gcp_jax._paper.problem import Point, Problem


class Iterate(NamedTuple):
    point: Point  # x^k
    recent: Array  # the values of Φ whose maximum is Ψ_k, latest first; zero until they are known
    radius: Array  # Δ̂


class Trial(NamedTuple):
    point: Point  # x^k + ŝ
    accepted: Array
    ratio: Array  # r̂
    predicted: Array  # the fall in Φ that the model expected
    old_merit: Array  # Φ(x^k)
    gradient_norm: Array  # ‖∇Φ(x^k)‖₂, for section 8's stopping rule


def start(options: Options, point: Point) -> Iterate:
    zero = jnp.zeros_like(point.x[0])
    recent = jnp.zeros(options.memory + 1, zero.dtype)
    return Iterate(point, recent, zero + options.initial_radius)


def step(problem: Problem, options: Options, at: Iterate, is_start: Array) -> tuple[Iterate, Trial]:
    """Steps 0 to 3. Where `is_start`, `problem.evaluate` gives x⁰, and only Step 0 applies."""
    # Step 1: choose V in ∂_B H(x^k).
    h, v = problem.h_and_v(at.point)
    old_merit = h @ h / 2
    recent = jnp.where(at.recent == 0, old_merit, at.recent)

    # Step 2: solve (3.1) for ŝ.
    lower, upper = problem.region(at.point, at.radius)
    qp = BoxQP(v, h, lower, upper)
    s = only_if(~is_start, lambda: solve_box_qp(qp, options.qp_iterations), jnp.zeros_like(h))
    change = v @ s
    predicted = -(h + change / 2) @ change  # (3.2)
    gradient = jnp.where(lower < upper, v.T @ h, 0)  # (2.7), without fixed variables

    # Step 3: accept x^k + ŝ if r̂ >= ρ₁, and widen the region if r̂ >= ρ₂. Otherwise shrink it.
    point = problem.evaluate(at.point, s)
    merit = problem.merit(point)
    ratio = (jnp.max(recent) - merit) / predicted
    accepted = (ratio >= options.accept_ratio) & (predicted > 0) & problem.is_smooth_at(point)
    widened = jnp.where(ratio >= options.expand_ratio, options.expand_factor * at.radius, at.radius)
    moved = Iterate(
        point,
        recent=jnp.concatenate([merit[None], recent[:-1]]),
        radius=jnp.maximum(options.min_radius, widened),  # Step 1's reset to Δ_min
    )
    length = jnp.where(at.radius == jnp.inf, max_norm(s), at.radius)
    stayed = Iterate(at.point, recent, radius=options.shrink_factor * length)

    # Step 0: begin at x⁰ with Δ₁.
    after = select(is_start, start(options, point), select(accepted, moved, stayed))
    norm = jnp.sqrt(gradient @ gradient)
    return after, Trial(point, accepted & ~is_start, ratio, predicted, old_merit, norm)
