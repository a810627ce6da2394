"""Finds when a firm should reorder stock, and up to what level."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp

jax.config.update("jax_enable_x64", True)
stock, h = np.linspace(-5, 7, 601, retstep=True)
PRICE = 0.7


def wait(V, fee):
    """Discounting, less the drift and the noise of demand, plus the cost of holding or owing."""
    padded = jnp.pad(V, 1, mode="edge")
    down, up = (padded[:-2] - V) / h, (padded[2:] - V) / h
    return 0.1 * V - down - 0.3 * (down + up) / h + np.maximum(stock, -3 * stock)


def reorder(V, fee):
    """V, less the value of ordering up to the best higher level."""
    return V - (jax.lax.cummax(V - PRICE * stock, reverse=True) + PRICE * stock - fee)


def solve(fee):
    return gcp.solve(wait, reorder, np.zeros(601), (fee,), options=gcp.Options(jacobian="sparse"))


sol = solve(0.5)
trigger, target = stock[sol.g < sol.f].max(), stock[np.argmax(sol.x - PRICE * stock)]
slope = jax.grad(lambda fee: solve(fee).x.mean())(0.5)
print(f"below {trigger:.2f}, order up to {target:.2f}; d(mean value)/d(fee) = {slope:.2f}")
assert sol.success and trigger < 0 < target
np.testing.assert_allclose(slope, (solve(0.5001).x - solve(0.4999).x).mean() / 2e-4, rtol=1e-2)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(stock, sol.x)
left.axvspan(stock[0], trigger, color="lightgray", label="reorder")
left.axvline(target, color="C1", linestyle="--", label="up to here")
left.set(xlabel="stock", ylabel="value V")
left.legend()
right.plot(stock, sol.f, label="F: loss from waiting")
right.plot(stock, sol.g, label="G: loss from ordering")
right.set(xlabel="stock", xlim=(-1.5, 3), ylim=(-0.1, 1.5))
right.legend()
figure.savefig("impulse_control.png")
