"""Paths of a New Keynesian economy whose interest rate cannot fall below zero, for many shocks."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp

quarters = np.arange(60)


def F(x, shock):
    natural = 0.01 - shock * 0.85**quarters  # the rate at which there would be no gap
    later = jax.tree.map(lambda path: jnp.append(path[1:], 0), x)
    return {
        "gap": x["gap"] - later["gap"] + x["rate"] - later["inflation"] - natural,
        "inflation": x["inflation"] - 0.99 * later["inflation"] - 0.03 * jnp.expm1(x["gap"]),
        "rate": x["rate"] - (0.01 + 1.5 * x["inflation"] + 0.125 * x["gap"]),
    }


def solve(shock):
    start = {"gap": 0.0 * quarters, "inflation": 0.0 * quarters, "rate": np.full(60, 0.01)}
    return gcp.solve_mcp(
        F, start, (shock,), lower={"gap": -np.inf, "inflation": -np.inf, "rate": 0}
    )


shocks = jnp.linspace(0.004, 0.024, 6)
sols = jax.vmap(solve)(shocks)
print(sols)  # with a sparse Jacobian
at_zero = (sols.x["rate"] == 0).sum(1)
assert sols.success.all() and at_zero[0] == 0 < at_zero[-1] and (np.diff(at_zero) >= 0).all()

figure, panels = plt.subplots(1, 3, figsize=(7, 2.4), layout="constrained")
for axes, (name, paths) in zip(panels, sols.x.items(), strict=True):
    axes.set_prop_cycle(color=plt.cm.viridis(np.linspace(0.8, 0, 6)))
    axes.plot(100 * paths[:, :30].T)
    axes.set(title=f"{name}, %", xlabel="quarter")
figure.savefig("zero_lower_bound.png")
