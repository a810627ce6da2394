"""Lets a rope sag onto a bump, under several loads."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import gcp_jax as gcp

s = jnp.linspace(0, 1, 41)[1:-1]
ground = 0.5 * jnp.exp(-60 * (s - 0.6) ** 2) - 0.8


def support(height, load):
    """The force that the ground must give: the load, less what the rope's tension holds."""
    return load - 40 * jnp.diff(jnp.pad(height, 1), 2)


def gap(height, load):
    return height - ground


loads = jnp.array([0.03, 0.1, 0.25, 0.6])
sols = jax.vmap(lambda load: gcp.solve(support, gap, jnp.zeros(39), (load,)))(loads)
assert sols.success.all() and (sols.g[0] > 0).all() and (sols.f[-1] > 0.1).any()

figure, axes = plt.subplots(figsize=(7, 2.2), layout="constrained")
axes.fill_between(s, -0.9, ground, color="lightgray")
for height, touches in zip(sols.x, sols.g < sols.f, strict=True):
    axes.plot(jnp.linspace(0, 1, 41), jnp.pad(height, 1), color="C0")
    axes.plot(s[touches], height[touches], ".", color="C1")
axes.axis("off")
figure.savefig("rope.png")
