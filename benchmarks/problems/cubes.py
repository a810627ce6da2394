"""A cube on a floor, stepped by `lax.scan`: by `solve_contact`, or by projected Gauss-Seidel."""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

import gcp_jax as gcp

STEP, GRAVITY, HALF = 0.01, 9.81, 0.05
CORNERS = HALF * np.array(list(itertools.product([-1.0, 1], repeat=3)))
AXES = np.eye(3)[[2, 0, 1]]  # the normal first
MOBILITY = np.repeat([1, 1.5 / HALF**2], 3)
KINDS = "sliding", "spinning", "tossed"


def scenes(kind: str, count: int, seed: int = 0) -> np.ndarray:
    """For each: friction, the height above rest, and the six velocities."""
    ranges = np.array([[0.2, 0.6], [0, 0], [0.5, 2], [-1, 1], *[[0, 0]] * 4])
    if kind != "sliding":
        ranges[7] = -20, 20
    if kind == "tossed":
        ranges[[1, 4, 5, 6]] = [0.05, 0.2], [-0.5, 1], [-8, 8], [-8, 8]
    return np.random.default_rng(seed).uniform(*ranges.T, (count, 8))


def by_solver(compliance: float) -> Callable:
    def solve(W: Any, q: Any, mu: Any, r: Any) -> tuple:
        sol = gcp.solve_contact(W, q, jnp.full(8, mu), r, compliance=compliance)
        return sol.x, sol.success

    return solve


def by_gauss_seidel(W: Any, q: Any, mu: Any, r: Any, sweeps: int = 30) -> tuple:
    rows, offsets, diagonal = W.reshape(8, 3, 24), q.reshape(8, 3), jnp.diag(W).reshape(8, 3)

    def relax(k: Any, r: Any) -> Any:
        k %= 8
        u = rows[k] @ r.ravel() + offsets[k]
        normal = jnp.maximum(r[k, 0] - u[0] / diagonal[k, 0], 0)
        tangent = r[k, 1:] - u[1:] / diagonal[k, 1:].max()
        share = jnp.minimum(1, mu * normal * lax.rsqrt(tangent @ tangent + 1e-20))
        return r.at[k].set(jnp.append(normal, share * tangent))

    return lax.fori_loop(0, 8 * sweeps, relax, r.reshape(8, 3)).ravel(), jnp.array(True)


def final_position(scene: Any, solve: Callable, steps: int = 100) -> tuple:
    """Where the centre ends, and whether every solve was a success."""
    axes, mobility, corners = (jnp.asarray(a, scene.dtype) for a in (AXES, MOBILITY, CORNERS))

    def advance(carry: tuple, _: None) -> tuple:
        centre, turn, v, r = carry
        twice = 2 * jnp.cross(turn[None, 1:], corners)
        arms = corners + turn[0] * twice + jnp.cross(turn[None, 1:], twice)
        J = jnp.c_[jnp.tile(axes, (8, 1)), jnp.cross(arms[:, None], axes[None]).reshape(24, 3)]
        v = v.at[2].add(-GRAVITY * STEP)
        q = (J @ v).at[::3].add((centre[2] + arms[:, 2]) / STEP)
        r, success = solve(J * mobility[None] @ J.T, q, scene[0], r)
        v += mobility * (r @ J)
        spin = STEP / 2 * v[3:]
        turn += jnp.append(-spin @ turn[1:], turn[0] * spin + jnp.cross(spin, turn[1:]))
        return (centre + STEP * v[:3], turn / jnp.linalg.norm(turn), v, r), success

    zero = jnp.zeros(24, scene.dtype)
    start = zero[:3].at[2].set(HALF + scene[1]), zero[:4].at[0].set(1), scene[2:], zero
    (centre, *_), solved = lax.scan(advance, start, length=steps)
    return centre, solved.all()


def cone_error(W: np.ndarray, q: np.ndarray, mu: np.ndarray, r: np.ndarray) -> float:
    """The residual of De Saxcé's projection onto the cone, as a share of the largest speed."""
    u = (W @ r + q).reshape(len(mu), -1)
    r = r.reshape(u.shape) * np.diagonal(W).reshape(u.shape).mean(axis=1, keepdims=True)
    u[:, 0] += mu * np.linalg.norm(u[:, 1:], axis=1)
    normal, tangent = (r - u)[:, 0], (r - u)[:, 1:]
    length = np.linalg.norm(tangent, axis=1)
    height = np.maximum(normal + mu * length, 0) / (1 + mu**2)
    on_cone = np.column_stack(
        [height, (mu * height / np.maximum(length, 1e-300))[:, None] * tangent]
    )
    is_inside = (length <= mu * normal) & (normal >= 0)
    return np.abs(r - np.where(is_inside[:, None], r - u, on_cone)).max() / (np.abs(q).max() or 1)
