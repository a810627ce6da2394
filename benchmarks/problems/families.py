"""Seeded families that are hard in different ways: flat LPs, games, and far starts on a steep F."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import residuals
from benchmarks.problems import lubrication


@dataclasses.dataclass(frozen=True)
class Family:
    name: str
    F: Callable
    lower: np.ndarray
    starts: np.ndarray
    args: tuple[np.ndarray, ...] = ()

    def solve(self, options: gcp.Options) -> tuple[gcp.Solution, np.ndarray]:
        """The solutions, and their residuals as computed outside the solver."""

        def one(x0: Any, *args: Any) -> gcp.Solution:
            return gcp.solve_mcp(self.F, x0, args, lower=self.lower, options=options)

        sols = jax.vmap(one)(self.starts, *self.args)
        return sols, residuals(jax.jit(jax.vmap(self.F))(sols.x, *self.args), sols.x, self.lower)


def _lcps(name: str, M: np.ndarray, q: np.ndarray) -> Family:
    return Family(name, lambda x, M, q: M @ x + q, np.zeros(q.shape[1]), 0 * q, (M, q))


def _off_diagonal(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    count, rows, columns = above.shape
    zeros = np.zeros((count, rows, rows)), np.zeros((count, columns, columns))
    return np.block([[zeros[0], above], [below, zeros[1]]])


def linear_programs(count: int, rows: int, columns: int, seed: int) -> Family:
    """min cᵀx with Ax <= b, planted: x from 10 to 10,000 and multipliers from 0.001 to 0.1."""
    rng = np.random.default_rng([seed, rows, columns])
    A = rng.normal(size=(count, rows, columns)) * (rng.random((count, rows, columns)) < 0.7)
    is_basic, is_tight = rng.random((count, columns)) < 0.6, rng.random((count, rows)) < 0.6
    x, slack = (10 ** rng.uniform(1, 4, (count, size)) for size in (columns, rows))
    reduced, y = (10 ** rng.uniform(-3, -1, (count, size)) for size in (columns, rows))
    b = np.einsum("bij,bj->bi", A, x * is_basic) + slack * ~is_tight
    c = reduced * ~is_basic - np.einsum("bij,bi->bj", A, y * is_tight)
    return _lcps("small LPs", _off_diagonal(A.mT, -A), np.hstack([c, b]))


def _payoffs(count: int, rows: int, columns: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, rows, columns])
    return rng.integers(0, 10, (2, count, rows, columns)).astype(float)


def games_as_lcps(count: int, rows: int, columns: int, seed: int) -> Family:
    A, B = 10 - _payoffs(count, rows, columns, seed)
    return _lcps("games as LCPs", _off_diagonal(A, B.mT), -np.ones((count, rows + columns)))


def games_on_simplices(count: int, rows: int, columns: int, seed: int) -> Family:
    """Each equation is written in a random sign."""

    def F(z: Any, A: Any, B: Any, signs: Any) -> Any:
        x, y, values = jnp.split(z, [rows, rows + columns])
        sums = signs * jnp.stack([x.sum() - 1, y.sum() - 1])
        return jnp.concatenate([values[0] - A @ y, values[1] - x @ B, sums])

    start = np.r_[np.full(rows, 1 / rows), np.full(columns, 1 / columns), 0, 0]
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (count, 2))
    lower, args = np.where(start > 0, 0, -np.inf), (*_payoffs(count, rows, columns, seed), signs)
    return Family("games on simplices", F, lower, np.tile(start, (count, 1)), args)


def indefinite_lcps(count: int, size: int, seed: int) -> Family:
    """With a planted solution, and no structure that any method could rely on."""
    rng = np.random.default_rng([seed, size])
    M, values = rng.normal(size=(count, size, size)), rng.normal(size=(count, size))
    return _lcps("indefinite LCPs", M, np.maximum(-values, 0) - np.matvec(M, np.maximum(values, 0)))


def lubricated_contacts(count: int, size: int, seed: int) -> Family:
    rng, shape, lower = (
        np.random.default_rng([seed, size]),
        (count, size + 1),
        lubrication.lower(size),
    )
    starts = lubrication.start(size) * rng.lognormal(0, 1, shape) + rng.uniform(0, 1, shape)
    return Family("lubrication", lubrication.F, lower, starts)


def all_families(seed: int) -> Iterator[Family]:
    yield from (linear_programs(500, *shape, seed) for shape in [(3, 3), (8, 6)])
    for make in (games_as_lcps, games_on_simplices):
        yield from (make(500, *shape, seed) for shape in [(7, 3), (10, 10)])
    yield indefinite_lcps(500, 6, seed)
    yield lubricated_contacts(100, 100, seed)
