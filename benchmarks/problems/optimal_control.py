"""Discretized control problems min(F(V), G(V)) = 0, each with Howard's policy iteration in SciPy.

The models are the standard ones of the sources named. The grids, and all parameters but the
exchange rate's, are this benchmark's own. θ scales what an intervention costs or earns.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from scipy.sparse.linalg import spsolve


@dataclasses.dataclass
class Actions:
    """The least over actions of Σ weights · V[columns] + θ offsets."""

    columns: np.ndarray  # by action, entry and row
    weights: np.ndarray
    offsets: np.ndarray  # by action and row

    def __post_init__(self) -> None:
        self.columns, self.weights = np.broadcast_arrays(self.columns, self.weights)
        self.offsets = np.broadcast_to(self.offsets, self.weights[:, 0].shape)

    def __call__(self, V: Any, theta: Any = 1.0) -> Any:
        return jnp.min(jnp.sum(self.weights * V[self.columns], 1) + theta * self.offsets, axis=0)

    def policy(self, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value of each row, and the columns and weights of its best action."""
        values, rows = np.sum(self.weights * V[self.columns], 1) + self.offsets, np.arange(len(V))
        best = values.argmin(0)
        return values[best, rows], self.columns[best, :, rows].T, self.weights[best, :, rows].T


@dataclasses.dataclass
class Impulses:
    """V less its best after a jump, at a fee plus a price for each unit up or down, if allowed."""

    x: np.ndarray
    fee: float
    prices: dict[int, float]  # by the sign of the jump

    def __call__(self, V: Any, theta: Any = 1.0) -> Any:
        if not any(self.prices.values()):
            return V - V.max() + theta * self.fee
        best = [
            lax.cummax(V - sign * price * self.x, reverse=sign > 0) + sign * price * self.x
            for sign, price in self.prices.items()
        ]
        return V - jnp.max(jnp.stack(best), axis=0) + theta * self.fee

    def policy(self, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, targets, values = np.arange(len(V)), [], []
        for sign, price in self.prices.items():
            net = (V - sign * price * self.x)[::-sign]
            latest = np.maximum.accumulate(np.where(net == np.maximum.accumulate(net), rows, 0))
            target = rows[::-sign][latest][::-sign]
            targets.append(target)
            values.append(V - V[target] + price * np.abs(self.x[target] - self.x) + self.fee)
        target = np.choose(np.argmin(values, 0), targets)
        return np.min(values, 0), np.stack([rows, target]), np.array([[1.0], [-1.0]]) + 0 * V


@dataclasses.dataclass
class Control:
    waiting: Actions
    intervening: Actions | Impulses

    def F(self, V: Any, theta: Any) -> Any:
        return self.waiting(V)

    def G(self, V: Any, theta: Any) -> Any:
        return self.intervening(V, theta)

    def howard(self, V: np.ndarray, limit: int = 3000) -> tuple[np.ndarray, int | None]:
        """V, and the number of linear solves; None if they break down or do not end."""
        size, last = len(V), np.inf
        for count in range(limit):
            (f, *of_f), (g, *of_g) = self.waiting.policy(V), self.intervening.policy(V)
            if np.abs(np.minimum(f, g)).max() <= 1e-6 or last <= 1e-9 * np.abs(V).max():
                return V, count
            waits = f / np.abs(of_f[1]).max(0) <= g / np.abs(of_g[1]).max(0)
            columns, entries = np.r_[of_f[0], of_g[0]], np.r_[of_f[1] * waits, of_g[1] * ~waits]
            rows = np.tile(np.arange(size), len(columns))
            matrix = scipy.sparse.csc_array((entries.ravel(), (rows, columns.ravel())), (size,) * 2)
            matrix.eliminate_zeros()
            step = spsolve(matrix, np.where(waits, f, g))
            if not np.abs(step).max() < 1e12:
                break
            V, last = V - step, np.abs(step).max()
        return V, None


def _neighbours(n: int) -> np.ndarray:
    return np.clip(np.arange(n) + np.array([[-1], [0], [1]]), 0, n - 1)


def diffusion(x: np.ndarray, drift: Any, sigma: Any, discount: Any, reward: Any) -> Actions:
    """ρV - μV' - σ²V''/2 - reward, upwind and reflected at both ends. Actions come first."""
    _, drift, sigma, discount, reward = np.broadcast_arrays(x[None], drift, sigma, discount, reward)
    h = x[1] - x[0]
    down, up = (sigma**2 / (2 * h**2) + np.maximum(sign * drift, 0) / h for sign in (-1, 1))
    down[:, 0] = up[:, -1] = 0
    return Actions(_neighbours(len(x)), np.stack([-down, discount + down + up, -up], 1), -reward)


def stopping(payoff: np.ndarray) -> Actions:
    return Actions(np.arange(len(payoff)), np.ones((1, 1, 1)), -payoff)


def moving_to(targets: Any, costs: Any) -> Actions:
    """V - V[target] + cost, for each action's targets."""
    targets = np.atleast_2d(targets)
    columns = np.stack(np.broadcast_arrays(np.arange(targets.shape[1]), targets), axis=1)
    return Actions(columns, np.array([[1.0], [-1.0]]), costs)


def pushing(x: np.ndarray, prices: dict[int, float]) -> Actions:
    """Singular control: a bound on the slope of V, towards each sign."""
    h, targets = x[1] - x[0], _neighbours(len(x))[[1 + sign for sign in prices]]
    moves = moving_to(targets, 0)
    costs = np.where(targets == np.arange(len(x)), 1, np.array([*prices.values()])[:, None])
    return Actions(moves.columns, moves.weights / h, costs)


def regimes(*parts: Actions) -> Actions:
    """Independent copies of the state, end to end."""
    shifted = [part.columns + k * part.columns.shape[-1] for k, part in enumerate(parts)]
    fields = shifted, [part.weights for part in parts], [part.offsets for part in parts]
    return Actions(*(np.concatenate(field, axis=-1) for field in fields))


def american_put(n: int) -> Control:
    x = np.linspace(0, 4, n)
    return Control(diffusion(x, 0.05 * x, 0.3 * x, 0.05, 0), stopping(np.maximum(1 - x, 0)))


def investment(n: int) -> Control:
    """McDonald and Siegel, Quarterly Journal of Economics 101 (1986)."""
    x = np.linspace(0, 5, n)
    return Control(diffusion(x, 0 * x, 0.2 * x, 0.04, 0), stopping(x - 1))


def put_on_two_assets(n: int) -> Control:
    side = round(n**0.5)
    x, places = np.linspace(0, 3, side), np.arange(side**2).reshape(side, side)
    one = diffusion(x, 0.05 * x, 0.3 * x, 0.05 / 2, 0)
    columns = np.r_[places[one.columns[0]], places[:, one.columns[0]].swapaxes(0, 1)]
    weights = np.r_[one.weights[0][:, :, None] + 0 * places, one.weights[0][:, None] + 0 * places]
    waiting = Actions(columns.reshape(1, 6, -1), weights.reshape(1, 6, -1), np.zeros(1))
    return Control(waiting, stopping(np.maximum(1 - np.add.outer(x, x) / 2, 0).ravel()))


def exchange_rate(n: int, price: float = 1.0) -> Control:
    """Mundaca and Øksendal, Journal of Mathematical Economics 29 (1998), with QuantPDE's values."""
    x, spread = np.linspace(-2, 2, n), np.linspace(0, 0.07, 9)[:, None]
    waiting = diffusion(x, -0.25 * spread, 0.3, 0.02, -(x**2) - 3 * spread**2)
    return Control(waiting, Impulses(x, 0.1, {1: price, -1: price}))


def exchange_rate_at_a_fee(n: int) -> Control:
    return exchange_rate(n, price=0.0)


def inventory(n: int) -> Control:
    """An (s, S) policy under Brownian demand."""
    x = np.linspace(-5, 7, n)
    return Control(diffusion(x, -1, 0.8, 0.1, -np.maximum(x, -3 * x)), Impulses(x, 0.5, {1: 0.7}))


def cash_management(n: int) -> Control:
    x = np.linspace(-3, 5, n)
    waiting = diffusion(x, 0.1, 1, 0.05, -np.maximum(0.5 * x, -2 * x))
    return Control(waiting, Impulses(x, 0.3, {1: 0.2, -1: 0.1}))


def forest_rotation(n: int) -> Control:
    x = np.linspace(0, 10, n)
    return Control(diffusion(x, x, x, 2, 0), moving_to(np.full(n, n // 10), 2 - 0.9 * x))


def _until_ruin(x: np.ndarray) -> Actions:
    return diffusion(x, 0.5 * (x > 0), 1.0 * (x > 0), 0.1, 0)


def dividends(n: int) -> Control:
    """Jeanblanc-Picqué and Shiryaev, Russian Mathematical Surveys 50 (1995)."""
    x = np.linspace(0, 8, n)
    return Control(_until_ruin(x), pushing(x, {-1: -1.0}))


def dividends_at_a_fee(n: int) -> Control:
    x = np.linspace(0, 8, n)
    return Control(_until_ruin(x), Impulses(x, 0.2, {-1: -1.0}))


def follower(n: int) -> Control:
    """Singular control from both sides."""
    x = np.linspace(-3, 3, n)
    return Control(diffusion(x, 0.2, 1, 0.5, -(x**2)), pushing(x, {1: 1.0, -1: 0.5}))


def entry_and_exit(n: int) -> Control:
    """Dixit, Journal of Political Economy 97 (1989)."""
    x = np.linspace(0, 4, n // 2)
    waiting = regimes(*(diffusion(x, 0, 0.2 * x, 0.05, reward) for reward in (0, x - 1)))
    other = np.roll(np.arange(2 * len(x)), len(x))
    return Control(waiting, moving_to(other, np.repeat([3.0, 0.5], len(x))))


def three_modes(n: int) -> Control:
    """A plant that is off, at half power or at full power, under a mean-reverting price."""
    x = np.linspace(0, 4, n // 3)
    waiting = regimes(*(diffusion(x, 2 - x, 0.8, 0.1, k * (x - 1.6 - 0.3 * k)) for k in range(3)))
    others = [np.roll(np.arange(3 * len(x)), k * len(x)) for k in (1, 2)]
    return Control(
        waiting, moving_to(others, 0.1 + 0.1 * np.abs(others - np.arange(3 * len(x))) / len(x))
    )


def transaction_costs(n: int) -> Control:
    """Davis and Norman, Mathematics of Operations Research 15 (1990), for logarithmic utility.

    The value is log(wealth) / ρ + V(x), with x the share in stock. Consumption is a share c.
    """
    x, c, rho, excess, sigma = (
        np.linspace(0, 1, n),
        np.linspace(0.06, 0.14, 9)[:, None],
        0.1,
        0.05,
        0.4,
    )
    growth = 0.03 + excess * x - c - (sigma * x) ** 2 / 2
    drift = x * (1 - x) * (excess - sigma**2 * x) + c * x
    waiting = diffusion(x, drift, sigma * x * (1 - x), rho, np.log(c) + growth / rho)
    return Control(waiting, pushing(x, {1: 0.01 / rho, -1: 0.01 / rho}))


def savings(n: int) -> Control:
    """A Bellman equation with 41 saving rates, interpolation, and the choice to sell up."""
    x, rate = np.linspace(0.05, 4, n), np.linspace(0.1, 0.9, 41)[:, None]
    output = 2 * x**0.4
    place = np.clip((rate * output - x[0]) / (x[1] - x[0]), 0, n - 1.001)
    below, share = place.astype(int), place % 1
    columns = np.stack(np.broadcast_arrays(np.arange(n), below, below + 1), axis=1)
    weights = np.stack([1 + 0 * share, -0.95 * (1 - share), -0.95 * share], axis=1)
    return Control(Actions(columns, weights, -np.log((1 - rate) * output)), stopping(x - 1))


MODELS: list[Callable[[int], Control]] = [
    *(american_put, investment, put_on_two_assets, exchange_rate, exchange_rate_at_a_fee),
    *(inventory, cash_management, forest_rotation, dividends, dividends_at_a_fee, follower),
    *(entry_and_exit, three_modes, transaction_costs, savings),
]
