"""`Options(on_failure=...)`, and the warning for instances that are passed over."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._autodiff.masking import undefined_where_failed
from gcp_jax._batching.job import Batch, Job
from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._linalg.control import Target, only_if, standard_arithmetic
from gcp_jax._problem.model import Data, Model
from gcp_jax._solution import Solution, Status


def handled(on_failure: str, model: Model, data: Data, solution: Solution) -> Solution:
    if on_failure == "status" and not is_traced(data):
        return solution
    if on_failure != "raise":
        return undefined_where_failed(
            solution, data._replace(x0=None), with_values=on_failure == "nan"
        )
    # Every field depends on the check, so that no use of the result can leave it out.
    has_passed = _Check(model, solution.status.dtype)(solution.status)
    return _gated(has_passed, solution)


@jax.jit
@standard_arithmetic()
def _gated(has_passed: Array, solution: Solution) -> Solution:
    return jax.tree.map(lambda a: jnp.where(has_passed, a, jnp.zeros_like(a)), solution)


class _Check(Job):
    """Raises if any instance of the whole batch has failed."""

    @property
    def effects(self) -> frozenset:
        return frozenset()

    def run(self, batch: Batch, target: Target) -> Array:
        is_status = batch.leaves[0].reshape(-1, 1) == np.array(list(Status), np.int32)
        counts = is_status.sum(0, jnp.int32)
        stop = partial(jax.pure_callback, _raise, self.results, counts)
        return jnp.full(batch.size, only_if(jnp.any(counts[1:] > 0), stop, jnp.array(True)))

    def on_host(self, run: Callable[[Job, Any], Array], batch: Batch) -> Array:
        status = batch.arguments
        if status.is_fully_addressable and np.any(np.asarray(status)):
            _raise(np.bincount(np.ravel(status)))
        return run(self, None)


def _raise(counts: Any) -> None:
    first = Status(int(np.flatnonzero(np.asarray(counts)[1:])[0]) + 1)
    raise RuntimeError(f"{_summary(np.asarray(counts))}. {first.message}")


def _summary(counts: np.ndarray) -> str:
    kinds = ", ".join(f"{Status(k).name}: {n:,}" for k, n in enumerate(counts) if k and n)
    return f"{counts[1:].sum():,} of {counts.sum():,} instances failed ({kinds})"


def warn_of_failures(status: np.ndarray) -> None:
    if status.any():
        summary = _summary(np.bincount(status.ravel()))
        warnings.warn(f"{summary}. Their x is no solution: see `success`.", RuntimeWarning, 3)
