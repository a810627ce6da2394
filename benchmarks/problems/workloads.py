"""Four seeded batches of NCPs: two small nonlinear families and two sizes of dense LCP."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import residuals
from gcp_jax import problems

COURNOT_COSTS = np.array([5.0, 3, 8, 5, 1, 3, 7, 4, 6, 3])
NAMES = ("kojshin", "cournot", "lcp32", "lcp128")


def _affine(x: Any, matrix: Any, offset: Any) -> Any:
    return matrix @ x + offset


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    F: Callable
    starts: np.ndarray
    args: tuple[np.ndarray, ...]

    @property
    def count(self) -> int:
        return len(self.starts)

    @property
    def is_lcp(self) -> bool:
        return self.F is _affine

    @property
    def inputs(self) -> tuple[np.ndarray, ...]:
        return self.starts, *self.args

    def solver(self, options: gcp.Options | None = None) -> Callable[..., gcp.Solution]:
        """Solves one instance, given its `inputs`."""
        options = options or gcp.Options()
        if self.is_lcp:
            return lambda x0, matrix, offset: gcp.solve_lcp(matrix, offset, x0, options=options)
        return lambda x0, *args: gcp.solve_ncp(self.F, x0, args, options=options)

    def transformed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Workload":
        starts, *args = map(change, self.inputs)
        return dataclasses.replace(self, starts=starts, args=tuple(args))

    def head(self, count: int) -> "Workload":
        return self.transformed(lambda array: array[:count])

    def in_float32(self) -> "Workload":
        return self.transformed(lambda array: array.astype(np.float32))

    def values(self, x: Any) -> np.ndarray:
        """F at one point for each instance, in float64, outside any solver."""
        inputs = (np.asarray(array, float) for array in (x, *self.args))
        return np.asarray(jax.jit(jax.vmap(self.F))(*inputs))

    def share_solved(self, x: Any, tol: float = 1e-6) -> float:
        return float(np.mean(residuals(self.values(x), x) <= tol))


def make(name: str, count: int | None = None, seed: int = 0) -> Workload:
    rng = np.random.default_rng(seed)
    count = count or dict(zip(NAMES, (65536, 16384, 2048, 128), strict=True))[name]
    if name == "kojshin":
        constants = rng.uniform(0.8, 1.2, (count, 4)) * [6, 2, 9, 3]
        return Workload(name, problems.kojshin.F, rng.uniform(0, 3, (count, 4)), (constants,))
    if name == "cournot":
        costs = rng.uniform(0.5, 1.5, (count, 10)) * COURNOT_COSTS
        return Workload(name, problems.nash.F, np.ones((count, 10)), (costs,))
    size = int(name.removeprefix("lcp"))
    root, twist = rng.normal(size=(2, count, size, size)) / size**0.5
    monotone = root.mT @ root + (twist - twist.mT) / 2 + np.eye(size) / 10
    return Workload(
        name, _affine, np.zeros((count, size)), (monotone, rng.normal(size=(count, size)))
    )
