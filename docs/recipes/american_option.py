"""Prices American puts at many volatilities, by implicit time steps of Black and Scholes."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp

jax.config.update("jax_enable_x64", True)
strike, rate, steps, nodes = 100.0, 0.05, 200, np.arange(601)
spot, payoff = nodes / 2, np.maximum(strike - nodes / 2, 0)


def price(volatility):
    """At a spot of 100; and the values at every step, and whether all were solved."""

    def F(value, later):
        padded = jnp.pad(value, 1)
        curvature, slope = jnp.diff(padded, 2), (padded[2:] - padded[:-2]) / 2
        change = (volatility * nodes) ** 2 / 2 * curvature + rate * (nodes * slope - value)
        return value - later - change / steps

    def step_back(later, _):
        sol = gcp.solve_mcp(F, later, (later,), lower=payoff)
        return sol.x, (sol.x, sol.success)

    value, (values, solved) = jax.lax.scan(step_back, payoff, length=steps)
    return value[200], (values, solved.all())


def by_tree(volatility, levels=2000):
    """As a check, the same option on a binomial tree."""
    up, growth = np.exp(volatility / levels**0.5), np.exp(rate / levels)
    chance, tree = (growth - 1 / up) / (up - 1 / up), np.zeros(levels + 2)
    for level in range(levels, -1, -1):
        hold = (chance * tree[1:] + (1 - chance) * tree[:-1]) / growth
        tree = np.maximum(hold, strike - 100 * up ** np.arange(-level, level + 1, 2))
    return tree[0]


volatilities = np.linspace(0.1, 0.4, 4)
both = jax.jit(jax.vmap(jax.value_and_grad(price, has_aux=True)))
(prices, (values, solved)), vegas = both(volatilities)
print("prices:", prices.round(3), "vegas:", vegas.round(2))
assert solved.all() and np.allclose(prices, [by_tree(a) for a in volatilities], atol=0.02)
slopes = [(by_tree(a + 0.005) - by_tree(a - 0.005)) / 0.01 for a in volatilities]
assert np.allclose(vegas, slopes, rtol=0.01)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for volatility, own in zip(volatilities, values, strict=True):
    left.plot(spot, own[-1], label=f"volatility {volatility:.1f}")
    boundary = np.where((own == payoff) & (payoff > 0), spot, 0).max(axis=1)
    right.plot(np.arange(1, steps + 1) / steps, boundary)
left.plot(spot, payoff, "k--", label="payoff")
left.set(xlabel="share price", ylabel="value", xlim=(60, 140), ylim=(-1, 40))
left.legend()
right.set(xlabel="years to expiry", ylabel="exercise below this price", xlim=(0, 1))
figure.savefig("american_option.png")
