"""Samples the posterior of a market's parameters, with an equilibrium in the likelihood."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp

costs, noise, length = np.linspace(1, 6, 6), 0.1, 0.02


def marginal_losses(outputs, theta):
    demand, congestion = jnp.exp(theta)
    return costs + congestion * outputs**2 - (demand - outputs.sum() - outputs)


def outputs_at(theta):
    options = gcp.Options(methods="active_set", on_failure="nan")
    return gcp.solve_ncp(marginal_losses, jnp.ones(6), (theta,), options=options).x


truth = jnp.log(jnp.array([10.0, 0.5]))
observed = outputs_at(truth) + np.random.default_rng(0).normal(0, noise, 6)


@jax.value_and_grad
def log_density(theta):
    return -jnp.sum((outputs_at(theta) - observed) ** 2) / (2 * noise**2) - jnp.sum(theta**2) / 8


def step(state, key):
    """Hamiltonian Monte Carlo. A failed solve gives NaN, which is never accepted."""
    theta, (density, slope) = state
    pushing, accepting = jax.random.split(key)
    momentum = jax.random.normal(pushing, (2,))

    def leapfrog(_, carry):
        p, (theta, (_, slope)) = carry
        p = p + length / 2 * slope
        theta = theta + length * p
        density, slope = log_density(theta)
        return p + length / 2 * slope, (theta, (density, slope))

    p, proposal = jax.lax.fori_loop(0, 12, leapfrog, (momentum, state))
    gain = proposal[1][0] - p @ p / 2 - (density - momentum @ momentum / 2)
    is_accepted = jnp.log(jax.random.uniform(accepting)) < gain
    state = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposal, state)
    return state, (state[0], is_accepted, jnp.isnan(gain))


start, keys = jnp.log(jnp.array([9.5, 0.4])), jax.random.split(jax.random.key(0), 2000)
samples, accepted, failed = jax.lax.scan(step, (start, log_density(start)), keys)[1]
samples = samples[200:]
print(f"{accepted.mean():.0%} accepted, {failed.sum()} failed, mean {np.exp(samples).mean(0)}")
assert accepted.mean() > 0.6 and np.all(abs(samples.mean(0) - truth) < 3 * samples.std(0))

figure, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
axes.plot(*np.exp(samples).T, ".", markersize=3, alpha=0.4, label="samples")
axes.plot(*np.exp(truth), "*", markersize=14, label="truth")
axes.set(xlabel="demand", ylabel="congestion")
axes.legend()
figure.savefig("sampler.png")
