"""Steers robots to a goal, changing their controls as little as safety allows."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp

centres, radii = np.array([[-1, 0.7], [0.2, -0.9], [1.4, 0.6]]), np.array([0.55, 0.6, 0.4])
goal = np.array([3.0, 0.0])


def clearance(position):
    return jnp.linalg.norm(position - centres, axis=1) - radii


def filtered(position, wanted):
    """The velocity nearest to `wanted` at which no clearance shrinks by over twice itself."""
    slopes, least = jax.jacfwd(clearance)(position), -2 * clearance(position)
    return gcp.solve_qp(np.eye(2), -wanted, slopes, l=least, lower=-1, upper=1, soft=100)


def step(position, _):
    sol = filtered(position, goal - position)
    velocity = jnp.where(sol.success, sol.x, 0)  # a failed solve stops the robot
    return position + 0.05 * velocity, (position, sol.success)


def drive(start):
    return jax.lax.scan(step, start, length=300)[1]


starts = jnp.stack([jnp.full(24, -3.0), jnp.linspace(-2, 2, 24)], axis=1)
paths, solved = jax.jit(jax.vmap(drive))(starts)
nearest = jax.vmap(clearance)(paths.reshape(-1, 2)).min()
print(f"least clearance {nearest:.3f}")
assert solved.all() and nearest > -1e-4 and np.allclose(paths[:, -1], goal, atol=0.01)

figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
for centre, radius in zip(centres, radii, strict=True):
    axes.add_patch(plt.Circle(centre, radius, color="lightgray"))
axes.plot(*paths.T, color="C0", linewidth=0.8)
axes.plot(*goal, "*", color="C1", markersize=14)
axes.set_aspect("equal")
figure.savefig("safety_filter.png")
