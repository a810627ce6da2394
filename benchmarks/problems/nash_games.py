"""Generalized Nash problems in which every player has constraints, and multipliers, of its own.

They are numbered as in F. Facchinei and C. Kanzow, Penalty methods for the solution of generalized
Nash equilibrium problems (with complete test problems), 2009. The coefficients follow the
transcription in github.com/andrespty/GNEProblems.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gcp_jax as gcp


@dataclasses.dataclass
class Game:
    """Both functions take all the variables as one vector, and return an entry for each player."""

    sizes: list[int]
    costs: Callable
    constraints: Callable  # >= 0
    lower: Any = 0.0
    upper: Any = np.inf

    def split(self, x: Any) -> tuple:
        return tuple(np.split(np.broadcast_to(x, sum(self.sizes)), np.cumsum(self.sizes)[:-1]))

    def solve(self, x0: Any, options: gcp.Options | None = None) -> gcp.Solution:
        return gcp.solve_game(
            lambda x: self.costs(jnp.concatenate(x)),
            x0,
            own_inequalities=lambda x: self.constraints(jnp.concatenate(x)),
            lower=self.split(self.lower),
            upper=self.split(self.upper),
            options=options or gcp.Options(),
        )

    def regret(self, x: np.ndarray) -> float:
        """The worst violation, or relative gain from a best response by SLSQP."""
        values = jax.jit(lambda x: (self.costs(x), self.constraints(x)))
        worst = -min(np.min(c) for c in values(x)[1] if c is not None)
        bounds = zip(self.split(self.lower), self.split(self.upper), strict=True)
        for k, (own, box) in enumerate(zip(self.split(np.arange(len(x))), bounds, strict=True)):

            def of_player(y: np.ndarray, part: int, k: int = k, own: Any = own) -> np.ndarray:
                moved = x.copy()
                moved[own] = y
                value = values(moved)[part][k]
                return np.asarray(1.0 if value is None else value)

            rule = {"type": "ineq", "fun": lambda y: of_player(y, 1) + 1e-6}
            best = scipy.optimize.minimize(
                of_player,
                x[own] + 0.1,
                (0,),
                "SLSQP",
                bounds=np.c_[box],
                constraints=rule,
                tol=1e-9,
            )
            gain = (of_player(x[own], 0) - best.fun) / (1 + abs(best.fun))
            worst = max(worst, abs(gain))
        return float(worst)


def _switching(x: Any) -> Any:
    return -x / x.sum() * (1 - x.sum())


def _three_quadratics(x: Any) -> tuple:
    own = [[20, 5, 3], [5, 5, -5], [3, -5, 15]], [[11, -1], [-1, 9]], [[48, 39], [39, 53]]
    others = (
        [[-6, 10, 11, 20], [10, -4, -17, 9], [15, 8, -22, 21]],
        [[20, 1, -3, 12, 1], [10, -4, 8, 16, 21]],
        [[10, -2, 22, 12, 16], [9, 19, 21, -4, 20]],
    )
    linear, places = ([1, -1, 1], [1, 0], [-1, 2]), np.split(np.arange(7), [3, 5])

    def cost(A: Any, B: Any, b: Any, place: np.ndarray) -> Any:
        A, B, b = (np.array(a, x.dtype) for a in (A, B, b))
        return x[place] @ (A @ x[place] / 2 + B @ x[np.delete(np.arange(7), place)] + b)

    return tuple(map(cost, own, others, linear, places))


def _three_rules(x: Any) -> tuple:
    first = jnp.stack([20 - x[:3].sum(), 5 - x[0] - x[1] + x[2] + x[3] - x[6]])
    return first, 7 - x[3] + x[4] + x[1] + x[2] - x[5], 4 - x[6] + x[0] + x[2] - x[3]


def _river_basin(x: Any) -> Any:
    return x * (np.array([0.1, 0.12, 0.15]) + np.array([0.01, 0.05, 0.01]) * x - 3 + 0.01 * x.sum())


def _generators(x: Any) -> tuple:
    square, linear = np.array([[0.04, 0.035, 0.125, 0.0166, 0.05, 0.05], [2, 1.75, 1, 3.25, 3, 3]])
    each = x * (2 * x.sum() - 378.4 + square * x / 2 + linear)
    return each[0], each[1:3].sum(), each[3:].sum()


def _oligopoly(x: Any) -> Any:
    cost, beta = np.array([[10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8]])
    rising = beta / (beta + 1) * 5 ** (-1 / beta) * x ** (1 + 1 / beta)
    return cost * x + rising - x * (5000 / x.sum()) ** (1 / 1.1)


def _prices(x: Any) -> Any:
    return np.array([40, 35, 32.0]) * (1 - x.reshape(4, 3).sum(0) / np.array([500, 400, 600.0]))


def _grid_rules(x: Any) -> tuple:
    spread = _prices(x) - jnp.roll(_prices(x), 1)
    spare = np.array([100, 50.0]) - x.reshape(2, 2, 3).sum(2)
    return tuple(jnp.concatenate([own, 1 - spread, 1 + spread]) for own in spare)


_POLLUTION = np.array([[6.5, 5, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75]
GAMES = {
    "A.1": Game(
        [1] * 10,
        _switching,
        lambda x: (None, *[1 - x.sum()] * 9),
        [0.3] + [0.01] * 9,
        [0.5] + [1] * 9,
    ),
    "A.3": Game([3, 2, 2], _three_quadratics, _three_rules, -10, 10),
    "A.8": Game(
        [1] * 3,
        lambda x: (-x[0], (x[1] - 0.5) ** 2, (x[2] - 1.5 * x[0]) ** 2),
        lambda x: (*[jnp.stack([1 - x[0] - x[1], x[0] + x[1] - x[2]])] * 2, None),
        upper=[np.inf, np.inf, 2],
    ),
    "A.11": Game([1, 1], lambda x: (x - np.array([1, 0.5])) ** 2, lambda x: (1 - x.sum(),) * 2),
    "A.13": Game([1] * 3, _river_basin, lambda x: (100 - _POLLUTION @ x,) * 3),
    "A.14": Game([1] * 10, _switching, lambda x: (1 - x.sum(),) * 10, 0.01),
    "A.15": Game(
        [1, 2, 3],
        _generators,
        lambda x: jnp.split(np.array([80, 80, 50, 55, 30, 40.0]) - x, [1, 3]),
    ),
    "A.16a": Game([1] * 5, _oligopoly, lambda x: (75 - x.sum(),) * 5),
    "A.16d": Game([1] * 5, _oligopoly, lambda x: (200 - x.sum(),) * 5),
    "A.17": Game(
        [2, 1],
        lambda x: (
            x[:2] @ (x[:2] + x[2] - np.array([25, 38.0])) + x[0] * x[1],
            x[2] * (x.sum() - 25),
        ),
        lambda x: (np.array([14, 30.0]) - np.array([[1, 2, -1], [3, 2, 1.0]]) @ x,) * 2,
    ),
    "A.18": Game([6, 6], lambda x: x.reshape(2, 2, 3).sum(1) @ (15 - _prices(x)), _grid_rules),
}
