"""Balances eight pendulums by model-predictive control, with a limit on the torque."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp


def advance(state, torque):
    """The state is the angle from upright, and its speed."""
    return state + 0.1 * jnp.array([state[1], jnp.sin(state[0]) + torque])


def cost(plan, now):
    return jnp.sum(plan["states"] ** 2) + 0.1 * jnp.sum(plan["torques"] ** 2)


def defects(plan, now):
    before = jnp.vstack([now, plan["states"][:-1]])
    return plan["states"] - jax.vmap(advance)(before, plan["torques"])


def control(start, now):
    lower, upper = {"states": -jnp.inf, "torques": -1}, {"states": jnp.inf, "torques": 1}
    return gcp.minimize(cost, start, (now,), equalities=defects, lower=lower, upper=upper)


def shifted(sol):
    """The plan and its multipliers one step on, with the last step repeated."""
    x, y = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), (sol.x, sol.multipliers))
    return dataclasses.replace(sol, x=x, multipliers=y)


def step(carry, _):
    sol, now = carry
    now = advance(now, sol.x["torques"][0])
    sol = control(shifted(sol), now)
    return (sol, now), (sol, now)


def run(angle):
    now = jnp.array([angle, 0.0])
    first = control({"states": jnp.zeros((15, 2)), "torques": jnp.zeros(15)}, now)
    sols, states = jax.lax.scan(step, (first, now), length=80)[1]
    return first.iterations, sols, states


cold, sols, states = jax.jit(jax.vmap(run))(jnp.linspace(-0.8, 0.8, 8))
print(f"up to {cold.max()} iterations cold, then a median of {np.median(sols.iterations):.0f}")
assert sols.success.all() and np.median(sols.iterations) <= 3 and abs(states[:, -1]).max() < 0.05

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(states[:, :, 0].T)
left.set(xlabel="step", ylabel="angle")
right.bar(range(81), [cold.mean(), *sols.iterations.mean(axis=0)])
right.set(xlabel="step", ylabel="mean iterations")
figure.savefig("mpc.png")
