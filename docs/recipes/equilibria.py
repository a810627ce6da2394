"""Finds all the equilibria of a game, and follows each as a cost rises."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp


def solve(cost, efforts):
    """Two partners pay for their own effort, and each gains more if the other works too."""

    def costs(x):
        return tuple(
            cost * own + own**2 / 2 - 4 * own * other**2 / (1 + other**2)
            for own, other in (x, x[::-1])
        )

    return gcp.solve_game(costs, efforts, lower=0)


levels = jnp.linspace(0.2, 1.6, 29)
starts = tuple(np.random.default_rng(0).uniform(0, 4, (2, 100)))
found = gcp.distinct(jax.vmap(solve, (None, 0))(levels[0], starts))
paths = jax.vmap(lambda start: gcp.follow(solve, levels, start))(found.x)
print("efforts:", found.x[0], "last costs:", levels[paths.success.sum(1) - 1])
assert sorted(paths.success.sum(1).tolist()) == [22, 22, 29]  # two meet at a cost of 1.277

figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
for efforts, exists in zip(paths.x[0], paths.success, strict=True):
    axes.plot(levels[exists], efforts[exists], ".-")
axes.set(xlabel="cost of effort", ylabel="effort in equilibrium")
figure.savefig("equilibria.png")
