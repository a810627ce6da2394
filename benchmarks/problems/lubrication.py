"""Elastohydrodynamic lubrication of a line contact, with its load balance.

The model is that of M. M. Kostreva, International Journal for Numerical Methods in Fluids 4 (1984)
377-397. Viscosity grows as exp(alpha p), so a start with high pressures is all but flat.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

INLET, OUTLET = -3.0, 2.0


def F(z: Array, alpha: float = 2.832, speed: float = 6.057) -> Array:
    """z holds the film's offset, which is free, and then the pressures, which are nonnegative."""
    offset, p, count = z[0], z[1:], len(z) - 1
    width, nodes = (OUTLET - INLET) / count, np.arange(count + 1)
    weights = np.where(nodes % count == 0, 0.5, 1)
    padded = jnp.pad(p, (2, 1))  # nodes -1 to count + 1
    gaps = (nodes - (nodes[:, None] + 0.5)) * width
    bending = (weights * gaps * np.log(np.abs(gaps))) @ (padded[2:] - padded[:-2]) / np.pi
    film = (INLET + (nodes + 0.5) * width) ** 2 + offset + 1 + bending
    left, right = padded[1:-1], padded[2:]
    flow = speed * film - film**3 * (right - left) / width * jnp.exp(-alpha * (left + right) / 2)
    return jnp.append(1 - 2 / np.pi * width * weights[1:] @ p, jnp.diff(flow) / width)


def lower(count: int) -> np.ndarray:
    return np.append(-np.inf, np.zeros(count))


def start(count: int) -> np.ndarray:
    x = np.linspace(INLET, OUTLET, count + 1)[1:]
    return np.append(1.6, np.maximum(0, 1 - np.abs(x + 1) / 2))
