"""Learns a cube's coefficient of friction from one toss."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import gcp_jax as gcp

dt, half = 0.01, 0.05
corners = half * np.array(list(itertools.product([-1, 1], repeat=3)))
axes = np.eye(3)[[2, 0, 1]]  # of a contact: the normal first
mobility = np.repeat([1, 1.5 / half**2], 3)  # the inverses of the mass and the inertia


def toss(mu):
    """The centre at each step, and whether every solve was a success."""

    def step(state, _):
        centre, turn, v, r = state  # `turn` is a quaternion, and v holds six velocities
        twice = 2 * jnp.cross(turn[1:], corners)
        arms = corners + turn[0] * twice + jnp.cross(turn[1:], twice)
        J = jnp.c_[np.tile(axes, (8, 1)), jnp.cross(arms[:, None], axes).reshape(24, 3)]
        v = v.at[2].add(-9.81 * dt)
        q = (J @ v).at[::3].add((centre[2] + arms[:, 2]) / dt)  # a corner may close its gap
        sol = gcp.solve_contact(J * mobility @ J.T, q, jnp.full(8, mu), r)
        v += mobility * (sol.x @ J)
        turn += dt / 2 * jnp.append(-v[3:] @ turn[1:], turn[0] * v[3:] + jnp.cross(v[3:], turn[1:]))
        return (centre + dt * v[:3], turn / jnp.linalg.norm(turn), v, sol.x), (centre, sol.success)

    start = jnp.array([0, 0, 0.15]), jnp.eye(4)[0], jnp.array([2, 0, 0.3, 0.5, 1, 6]), jnp.zeros(24)
    path, solved = jax.lax.scan(step, start, length=100)[1]
    return path, solved.all()


@jax.jit
@jax.value_and_grad
def misfit(mu, seen):
    return jnp.mean((toss(mu)[0] - seen) ** 2)


seen, solved = toss(0.4)
mu, optimizer, guesses = jnp.float32(0.25), optax.adam(0.02, b1=0.5), []
state = optimizer.init(mu)
for _ in range(40):
    guesses.append(mu)
    change, state = optimizer.update(misfit(mu, seen)[1], state)
    mu += change
print(f"friction {mu:.3f}")
assert solved and abs(mu - 0.4) < 0.005

figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
left.plot(*toss(0.25)[0].T[::2], ".", color="lightgray", label="first guess")
left.plot(*seen.T[::2], ".", label="seen")
left.set(xlabel="distance, m", ylabel="height of the centre, m")
left.legend()
right.plot(guesses)
right.axhline(0.4, color="gray", linestyle=":")
right.set(xlabel="step of Adam", ylabel="friction")
figure.savefig("cube.png")
