"""One run of `goldfarb_idnani`, for an LCP that is the KKT system of a strictly convex QP.

With few active constraints, that costs about as much as one factorization.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from gcp_jax._boundary.model import Affine, Model
from gcp_jax._linalg.lanes import all_finite
from gcp_jax._linalg.matrix import Stored
from gcp_jax._options import Options
from gcp_jax._solution import Phase
from gcp_jax._stages import goldfarb_idnani
from gcp_jax._stages.bookkeeping import Progress, count_step, observe
from gcp_jax._stages.stage import Task

_LARGEST = 400  # beyond this, the pivots can cost more than an interior-point method


class State(NamedTuple):
    is_active: Array


def applies(model: Model, options: Options) -> bool:
    is_stored = isinstance(model.f, Affine) and model.jacobian == "dense"
    return options.active_set_start and is_stored and model.size <= _LARGEST


def init(task: Task, progress: Progress) -> State:
    return State(progress.merit < jnp.inf)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    origin = task.linearize(jnp.zeros_like(progress.x))
    M = cast(Stored, task.jacobians(origin).f)
    x = goldfarb_idnani.solve(M, origin.f, task.lower, task.upper, progress.running)
    is_found = all_finite(x)
    progress, quality = observe(task, progress, task.linearize(jnp.where(is_found, x, progress.x)))
    progress = count_step(task, progress, quality, is_found, Phase.PIVOTING)
    return State(jnp.zeros_like(is_found)), progress
