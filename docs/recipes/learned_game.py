"""Learns the costs of three firms from what they produce in competition."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import gcp_jax as gcp


def losses(outputs, costs, demand):
    price = demand - sum(outputs)
    return tuple((costs[k] - price) * own + own**2 / 2 for k, own in enumerate(outputs))


def equilibrium(costs, start, demand):
    return gcp.solve_game(losses, start, (costs, demand), lower=0)


truth, demands, start = jnp.array([1.0, 2.0, 3.5]), jnp.linspace(2, 12, 40), (1.0, 1.0, 1.0)
exact = jax.vmap(equilibrium, (None, None, 0))(truth, start, demands).x
noise = np.random.default_rng(0).normal(0, 0.03, (3, 40))
observed = tuple(jnp.stack(exact) + noise)

result = gcp.fit(
    equilibrium,
    jnp.full(3, 2.0),
    demands,
    observed,
    x0=start,
    optimizer=optax.adam(0.05),
    steps=200,
)
print("costs", result.params)
assert np.allclose(result.params, truth, atol=0.05) and not result.failures.any()

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
fitted = jax.vmap(equilibrium, (None, None, 0))(result.params, start, demands).x
for k in range(3):
    axes.plot(demands, observed[k], ".", color=f"C{k}")
    axes.plot(demands, fitted[k], color=f"C{k}", label=f"learned cost {result.params[k]:.2f}")
axes.set(xlabel="demand", ylabel="output")
axes.legend()
figure.savefig("learned_game.png")
