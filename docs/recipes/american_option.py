"""Prices an American put by implicit time steps of the Black-Scholes equation."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import gcp_jax as gcp

jax.config.update("jax_enable_x64", True)
strike, rate, volatility, steps = 100.0, 0.05, 0.2, 400
spot, dt = np.linspace(0, 300, 601), 1 / steps
payoff = np.maximum(strike - spot, 0)
diffusion, drift = (volatility * np.arange(601)) ** 2 / 2, rate * np.arange(601) / 2
bands = [(drift - diffusion)[1:], 2 * diffusion + rate, -(drift + diffusion)[:-1]]
M = scipy.sparse.eye_array(601) + dt * scipy.sparse.diags_array(bands, offsets=[-1, 0, 1])


def step_back(value, _):
    sol = gcp.solve_lcp(M, -value, value, lower=payoff)
    return sol.x, (sol.x, sol.success)


value, (values, solved) = jax.lax.scan(step_back, payoff, length=steps)
price = np.interp(100, spot, value)

# As a check, the same option on a binomial tree.
levels = 2000
up, growth = np.exp(volatility / levels**0.5), np.exp(rate / levels)
chance, tree = (growth - 1 / up) / (up - 1 / up), np.zeros(levels + 2)
for level in range(levels, -1, -1):
    hold = (chance * tree[1:] + (1 - chance) * tree[:-1]) / growth
    tree = np.maximum(hold, strike - 100 * up ** np.arange(-level, level + 1, 2))
print(f"price {price:.3f}, and by the tree {tree[0]:.3f}")
assert solved.all() and abs(price - tree[0]) < 0.01

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(spot, value, label="value, a year from expiry")
left.plot(spot, payoff, "--", label="payoff")
left.set(xlabel="share price", xlim=(60, 140), ylim=(-1, 40))
left.legend()
boundary = np.where((values == payoff) & (payoff > 0), spot, 0).max(axis=1)
right.fill_between(dt * np.arange(1, steps + 1), boundary, color="lightgray", label="exercise")
right.set(xlabel="years to expiry", ylabel="share price", xlim=(0, 1), ylim=(70, 100))
right.legend()
figure.savefig("american_option.png")
