"""Learns the constraints of a QP layer from examples of its output."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import gcp_jax as gcp


def polygon(turn, distance):
    angles = turn + 2 * np.pi * np.arange(5) / 5
    return {"A": jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1), "u": distance * jnp.ones(5)}


def project(params, points, smoothing=0.0):
    """The nearest x with Ax <= u, for each point. The batch shares P and A."""
    options = gcp.Options(derivative_smoothing=smoothing)

    def layer(point):
        return gcp.solve_qp(np.eye(2), -point, params["A"], u=params["u"], options=options)

    return jax.vmap(layer)(points)


points = jax.random.uniform(jax.random.key(0), (256, 2), minval=-2, maxval=2)
targets = project(polygon(0.4, 1.0), points).x
optimizer = optax.adam(optax.cosine_decay_schedule(0.08, 300))


def loss(params, smoothing):
    sols = project(params, points, smoothing)
    errors = jnp.sum((sols.x - targets) ** 2, axis=1)
    return jnp.mean(errors, where=sols.success), jnp.sum(~sols.success)


@gcp.jit
def step(params, state, smoothing):
    (value, failures), gradient = jax.value_and_grad(loss, has_aux=True)(params, smoothing)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state, value, failures


def train(params, smoothings):
    state, log = optimizer.init(params), []
    for smoothing in smoothings:
        params, state, *record = step(params, state, smoothing)
        log.append(record)
    return params, *np.transpose(log)


start = polygon(0.0, 4.0)  # so large that it holds every point: the exact gradient is zero
_, exact_losses, _ = train(start, np.zeros(300))
learned, losses, failures = train(start, np.geomspace(1, 1e-6, 300))
print(f"loss {losses[0]:.2f} -> {losses[-1]:.1e}, with {failures.sum():.0f} failed solves")
assert losses[-1] < 1e-3 < exact_losses[-1] and not failures.any()

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.semilogy(exact_losses, label="exact derivative")
left.semilogy(losses, label="smoothed derivative")
left.set(xlabel="step", ylabel="loss")
left.legend()
right.scatter(*targets.T, s=30, color="lightgray", label="examples")
right.scatter(*project(learned, points).x.T, s=4, color="C1", label="learned layer")
right.set(aspect="equal", xlim=(-1.4, 2.9))
right.legend()
figure.savefig("qp_layer.png")
