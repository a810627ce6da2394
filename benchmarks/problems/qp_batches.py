"""Seeded batches of QPs: minimize ½xᵀPx + qᵀx with Ax <= u."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import nnls

import gcp_jax as gcp

RANDOM = {"layer": (50, 25, True), "own4": (4, 6, False), "own10": (10, 15, False)}
PUBLISHED = ("LIPMWALK0", "LIPMWALK7", "WHLIPBAL0", "WHLIPBAL7")


class Batch(NamedTuple):
    """An array with a leading axis differs between the instances."""

    P: Any
    q: Any
    A: Any
    u: Any

    @property
    def axes(self) -> tuple:
        return tuple(
            0 if a.ndim > rank else None for a, rank in zip(self, (2, 1, 2, 1), strict=True)
        )

    @property
    def count(self) -> int:
        return len(self.q if self.q.ndim == 2 else self.u)

    def instance(self, k: int) -> "Batch":
        return Batch(
            *(a if axis is None else a[k] for a, axis in zip(self, self.axes, strict=True))
        )

    def astype(self, dtype: type) -> "Batch":
        return Batch(*(a.astype(dtype) for a in self))

    def mapped(self, solve: Callable) -> Callable:
        return jax.vmap(solve, self.axes)

    def with_gradient(self, solve: Callable) -> Callable:
        """Gives the gradient of Σx² in q and in u, and x."""

        def loss(*arrays: Any) -> tuple[Any, Any]:
            x = self.mapped(solve)(*arrays)
            return (x**2).sum(), x

        return jax.grad(loss, (1, 3), has_aux=True)

    def gradient_errors(self, gradient: tuple) -> np.ndarray:
        """Of each instance, against central differences of DAQP's answers."""
        import daqp

        exact, key = self.astype(float), "q" if self.q.ndim == 2 else "u"
        array, gradient = getattr(exact, key), np.asarray(gradient["qu".index(key)], float)
        direction = np.random.default_rng(0).normal(size=array.shape)

        def losses(step: float) -> np.ndarray:
            moved = exact._replace(**{key: array + step * direction})
            instances = (map(np.array, moved.instance(k)) for k in range(self.count))
            return np.array(
                [np.sum(daqp.solve(*one, primal_tol=1e-11)[0] ** 2) for one in instances]
            )

        expected = (losses(1e-7) - losses(-1e-7)) / 2e-7
        errors = np.abs(np.sum(gradient * direction, axis=1) - expected)
        return errors / max(np.abs(expected).mean(), 1e-3)

    def share_solved(self, x: Any, tol: float) -> float:
        """By the KKT conditions, with multipliers that are fitted outside the solver."""

        def is_solved(one: Batch, x: np.ndarray) -> bool:
            slack, gradient = one.u - one.A @ x, one.P @ x + one.q
            tight = np.column_stack([one.A[slack < 100 * tol].T, 0 * x])
            scale = max(1, np.abs(one.q).max())
            return slack.min() > -tol and nnls(tight, -gradient)[1] < 10 * tol * scale

        exact, points = self.astype(float), enumerate(np.asarray(x, float))
        return np.mean(
            [np.isfinite(x).all() and is_solved(exact.instance(k), x) for k, x in points]
        )


def solve(P: Any, q: Any, A: Any, u: Any) -> jax.Array:
    return gcp.solve_qp(P, q, A, u=u).x


def random(name: str, count: int = 1024) -> Batch:
    """A third to a half of the rows are active. A layer's instances share P, A and u."""
    (n, m, is_shared), rng = RANDOM[name], np.random.default_rng(0)
    own = () if is_shared else (count,)
    root, A = rng.normal(size=(*own, n, n)), rng.normal(size=(*own, m, n))
    P = root @ root.mT / n + np.eye(n)
    return Batch(P, 3 * rng.normal(size=(count, n)), A, rng.uniform(0.5, 1.5, (*own, m)))


def published(folder: Path, name: str, count: int = 256) -> Batch:
    """A robot-control QP whose sides are loosened at random, so that it stays feasible."""
    d, rng = np.load(folder / "mpc" / f"{name}.npz"), np.random.default_rng(0)
    sides = d["u"] + rng.uniform(0, 0.01, (count, len(d["u"]))) * np.abs(d["u"]).mean()
    return Batch(d["P"], d["c"], d["A"], sides)
