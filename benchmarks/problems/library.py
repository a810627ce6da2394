"""Reads a folder of published problems, one NAME.json each, and checks them against `models`."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from jax import Array

import gcp_jax as gcp
from benchmarks.problems.models import MODELS

LARGEST_DENSE = 1000


@dataclass(frozen=True)
class Published:
    name: str
    data: SimpleNamespace
    lower: np.ndarray
    upper: np.ndarray
    starts: np.ndarray
    reconstructed: bool

    @property
    def size(self) -> int:
        return len(self.lower)

    def F(self, x: Array) -> Array:
        return MODELS[self.name](x, self.data)

    def adapt(self, options: gcp.Options) -> gcp.Options:
        return replace(options, jacobian="sparse") if self.size > LARGEST_DENSE else options

    def solve(self, x0: Array, options: gcp.Options) -> gcp.Solution:
        options = self.adapt(options)
        return gcp.solve_mcp(self.F, x0, lower=self.lower, upper=self.upper, options=options)

    def scattered_starts(self, count: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng([seed, *self.name.encode()])
        shape = (count, self.size)
        starts = self.starts[0] * rng.lognormal(0, 1, shape) + rng.uniform(0, 1, shape)
        return np.clip(starts, self.lower, self.upper)


def read_bounds(record: dict) -> tuple[np.ndarray, np.ndarray]:
    lower = np.array([-np.inf if value is None else value for value in record["lower"]], float)
    upper = np.array([np.inf if value is None else value for value in record["upper"]], float)
    return lower, upper


def load(folder: Path, only: list[str] | None = None) -> list[Published]:
    """Every problem in `folder` or those named, after checking F at its probes."""
    problems = []
    for path in sorted(folder.glob("*.json")):
        if path.stem == "obstacle" or only and path.stem not in only:  # which has no fixed size
            continue
        record = json.loads(path.read_text())
        if path.stem not in MODELS:
            print(f"skipped {path.stem}: benchmarks/models.py has no formula for it")
            continue
        data = SimpleNamespace(**{key: np.array(value) for key, value in record["data"].items()})
        starts = np.array(record["starts"], float)
        reconstructed = record["fidelity"] != "exact"
        problem = Published(path.stem, data, *read_bounds(record), starts, reconstructed)
        values = jax.jit(jax.vmap(problem.F))(np.array([p["x"] for p in record["probes"]]))
        expected = [probe["F"] for probe in record["probes"]]
        np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-9, err_msg=path.stem)
        problems.append(problem)
    if not problems and not only:
        raise SystemExit(f"no problem files (NAME.json) in {folder}")
    return problems
