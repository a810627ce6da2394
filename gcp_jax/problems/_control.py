"""Control problems as HJB quasi-variational inequalities min(F(V), G(V)) = 0, on upwind grids.

V is the value function. F says that waiting is worth no more than V, and G that acting is not.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax.problems._published import Problem

_NODES = 81  # of the starts; F and G take a V of any length


def _grid(V: Array, first: float, last: float) -> Array:
    return jnp.linspace(first, last, len(V), dtype=V.dtype)


def _generator(V: Array, x: Array, drift: Any, sigma: Any) -> Array:
    """μV' + σ²V''/2, reflected at both ends."""
    h = (x[-1] - x[0]) / (len(x) - 1)
    padded = jnp.pad(V, 1, mode="edge")
    down = (padded[:-2] - V) / h
    up = (padded[2:] - V) / h
    return jnp.where(drift > 0, drift * up, -drift * down) + sigma**2 / 2 * (down + up) / h


def _wait_to_invest(V: Array, cost: Any = 1.0) -> Array:
    x = _grid(V, 0, 5)
    return 0.04 * V - _generator(V, x, 0.0, 0.2 * x)


def _invest(V: Array, cost: Any = 1.0) -> Array:
    return V - (_grid(V, 0, 5) - cost)


def _retain(V: Array, profit: Any = 0.5) -> Array:
    x = _grid(V, 0, 8)
    return 0.1 * V - jnp.where(x > 0, _generator(V, x, profit, 1.0), 0)


def _pay_out(V: Array, profit: Any = 0.5) -> Array:
    return jnp.concatenate([jnp.ones_like(V[:1]), jnp.diff(V) * (len(V) - 1) / 8 - 1])


def _steer(V: Array, fee: Any = 0.1) -> Array:
    """The best of nine differences between the two currencies' interest rates."""
    x = _grid(V, -2, 2)
    gaps = np.linspace(0, 0.07, 9).tolist()
    sigma = jnp.full_like(V, 0.3).at[np.array([0, -1])].set(0)  # so that nothing is reflected
    gains = [_generator(V, x, -0.25 * gap, sigma) - x**2 - 3 * gap**2 for gap in gaps]
    return 0.02 * V - jnp.max(jnp.stack(gains), axis=0)


def _intervene(V: Array, fee: Any = 0.1) -> Array:
    x = _grid(V, -2, 2)
    return V - jnp.max(V[None] - jnp.abs(x[None] - x[:, None]), axis=1) + fee


_STARTS = np.outer([0, 10.0], np.ones(_NODES))
investment = Problem(
    "investment",
    _wait_to_invest,
    _invest,
    _STARTS,
    "Optimal stopping: when to pay `cost` for a project whose worth, on [0, 5], is a geometric "
    "Brownian motion. After R. McDonald and D. Siegel, Quarterly Journal of Economics 101 (1986).",
)
dividends = Problem(
    "dividends",
    _retain,
    _pay_out,
    _STARTS,
    "Singular control: when to pay out cash, on [0, 8], that drifts at `profit` until ruin. After "
    "M. Jeanblanc-Picqué and A. N. Shiryaev, Russian Mathematical Surveys 50 (1995).",
)
exchange_rate = Problem(
    "exchange_rate",
    _steer,
    _intervene,
    _STARTS,
    "Impulse control: a central bank steers a log exchange rate, on [-2, 2], and may move it for a "
    "`fee` plus the distance. After G. Mundaca and B. Øksendal, Journal of Mathematical Economics "
    "29 (1998) 225-243, with the parameters of P. Azimzadeh's QuantPDE.",
)
CONTROL = (investment, dividends, exchange_rate)
