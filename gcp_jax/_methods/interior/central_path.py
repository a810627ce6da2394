"""Mehrotra's predictor-corrector step, in equilibrated units.

Each finite bound has a slack s and a multiplier z, which are stacked as (lower, upper) on a first
axis. The path is F = z_lower - z_upper, G - lower = s_lower, upper - G = s_upper and s z = μ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import select
from gcp_jax._linalg.matrix import Jacobians, Linear
from gcp_jax._linalg.vectors import positive_or_one
from gcp_jax._paper.reformulation import Slacks

_TO_BOUNDARY = 0.995
_LONG_ENOUGH = 0.9  # a step of this length needs no further corrector


class Iterate(NamedTuple):
    """A point, or a change of one. Without a bound, s is 1 and z is 0."""

    x: Array
    s: Array
    z: Array


def _net(pair: Array) -> Array:
    return pair[0] - pair[1] if len(pair) == 2 else pair[0]


def _sum(pairs: Array) -> Array:
    return jnp.sum(sum(pairs[1:], pairs[0]))


class Path(NamedTuple):
    """The path's equations at one x."""

    f: Array
    gaps: Array  # G - lower and, if there are upper bounds, upper - G
    fixed: Array

    @classmethod
    def of(cls, slacks: Slacks) -> "Path":
        f, below, above, fixed = slacks
        gaps = below[None] if above is None else jnp.stack([below, above])
        return cls(f, gaps, jnp.zeros(f.shape, bool) if fixed is None else fixed)

    @property
    def is_bounded(self) -> Array:
        return (self.gaps < jnp.inf) & ~self.fixed

    def mean(self, products: Array) -> Array:
        return _sum(products) / jnp.maximum(_sum(self.is_bounded.astype(products.dtype)), 1)

    def slack_errors(self, at: Iterate) -> Array:
        return jnp.where(self.is_bounded, self.gaps - at.s, 0)

    def error(self, at: Iterate) -> Array:
        """How far the iterate is from a solution: its infeasibility, and the root of its gap."""
        of_f = jnp.where(self.fixed, self.gaps[0], self.f - _net(at.z))
        squares = jnp.sum(of_f**2) + _sum(self.slack_errors(at) ** 2)
        return jnp.sqrt(squares) + jnp.sqrt(self.mean(at.s * at.z))


class _Search(NamedTuple):
    """The best step so far from one factorization, and the products s z that the next aims at."""

    change: Iterate
    length: Array
    target: Array
    mu: Array
    solves: Array
    is_open: Any


class System(NamedTuple):
    """Newton's equations (∇Fᵀ + D ∇Gᵀ) dx = b, from which s and z are eliminated."""

    path: Path
    jacobians: Jacobians
    at: Iterate
    held: tuple[Array, Array]  # rows that go to their lower and upper bounds instead
    is_opening: Array  # D = I
    is_central: Array  # D = z / s; otherwise D = 0
    ridge: Array  # added to D; it keeps redundant rows and free directions solvable

    def solve(
        self, correctors: int
    ) -> tuple[Iterate, Array, Callable[[Linear, Array, Array], Array]]:
        """The step, its change of G, and a search for the direction in which x can run away."""
        path = self.path
        at = self.at
        is_held = self.held[0] | self.held[1]
        ridge = self.ridge
        opening = self.is_opening.astype(at.x.dtype)
        d = ridge + jnp.where(self.is_central, (at.z / at.s).sum(0), opening)
        of_f = jnp.where(is_held, 0, 1 / (1 + d))
        matrix = self.jacobians.combine(of_f, jnp.where(is_held, 1, d * of_f))
        inverse = matrix.factorize()
        to_bound = jnp.where(self.held[1], path.gaps[-1], -path.gaps[0])

        def improve(search: _Search) -> _Search:
            """The predictor, then the correctors; off the path, one that takes back the ridge."""
            old = search.change
            target = search.target
            pull = jnp.where(path.is_bounded, (target - at.z * path.slack_errors(at)) / at.s, 0)
            b = jnp.where(self.is_central, _net(pull), ridge * self._along_g(old.x)) - path.f
            dx = old.x + inverse(jnp.where(is_held, to_bound, of_f * b) - matrix @ old.x)
            change = self._completed(dx, target)
            length = jnp.where(self.is_central, _longest(at, change), 1)
            return _next(path, at, search, change, length)

        still, zero = jax.tree.map(jnp.zeros_like, (at, at.x[0]))
        first = _Search(still, zero, still.s, zero, jnp.int32(0), True)
        most = 2 + correctors
        change, length, *_ = lax.while_loop(lambda s: s.is_open & (s.solves < most), improve, first)

        def ray_from(cleaned: Linear, x: Array, from_x: Array) -> Array:
            """Inverse iteration, since the matrix is singular along it but for the ridge.

            From the step it finds the most singular direction. From x, weighted by D, it finds
            the nearest one, which keeps the signs of x where there are many.
            """
            weights = jnp.where(from_x, d * of_f, of_f)
            start = cleaned(jnp.where(from_x, x, change.x))
            return lax.fori_loop(0, 2, lambda _, y: cleaned(inverse(weights * y)), start)

        return jax.tree.map(lambda a: length * a, change), self._along_g(change.x), ray_from

    def _along_g(self, dx: Array) -> Array:
        return dx if self.jacobians.g is None else self.jacobians.g @ dx

    def _completed(self, dx: Array, target: Array) -> Iterate:
        """The whole step towards s z = `target`, given its part in x."""
        at = self.at
        dg = self._along_g(dx)
        ds = jnp.stack([dg, -dg][: len(at.s)]) + self.path.slack_errors(at)
        dz = (target - at.z * ds) / at.s - at.z
        return Iterate(dx, *(jnp.where(self.path.is_bounded, d, 0) for d in (ds, dz)))


def _longest(at: Iterate, change: Iterate) -> Array:
    """The share of a step that keeps s and z positive."""
    shrinkage = jnp.maximum(-change.s / at.s, -change.z / positive_or_one(at.z))
    return 1 / jnp.maximum(jnp.max(jnp.maximum(shrinkage[0], shrinkage[-1])) / _TO_BOUNDARY, 1)


def _next(path: Path, at: Iterate, search: _Search, change: Iterate, length: Array) -> _Search:
    """Keeps a step if it is better, and aims the next: Mehrotra's corrector, then Gondzio's."""
    is_predictor = search.solves == 0
    reach = jnp.where(is_predictor, length, jnp.minimum(1.5 * length + 0.1, 1))
    products = (at.s + reach * change.s) * (at.z + reach * change.z)
    gap = path.mean(at.s * at.z)
    centring = jnp.minimum(path.mean(products) / positive_or_one(gap), 1) ** 3
    mu = jnp.where(is_predictor, centring * gap, search.mu)
    evening = jnp.maximum(jnp.clip(products, mu / 10, 10 * mu) - products, -10 * mu)
    target = jnp.where(is_predictor, mu - change.s * change.z, search.target + evening)

    is_kept = (search.solves < 2) | (length > 1.01 * search.length)
    is_open = is_kept & (is_predictor | (length < _LONG_ENOUGH))
    step = select(is_kept, (change, length), search[:2])
    return _Search(*step, target, mu, search.solves + 1, is_open)
