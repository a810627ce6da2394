"""One run of `goldfarb_idnani`, for an LCP that is the KKT system of a strictly convex QP.

With few active constraints, that costs about as much as one factorization.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging.progress import Progress, count_step, observe
from gcp_jax._linalg.vectors import all_finite, where_needed
from gcp_jax._methods.dual import goldfarb_idnani
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase


class State(NamedTuple):
    is_active: Array


def unmet_need(model: Model) -> str | None:
    if model.g is None and model.is_affine and model.jacobian != "matrix-free":
        return None
    return "an affine F, G(x) = x and a Jacobian that is stored"


def init(task: Task, progress: Progress) -> State:
    return State(progress.running)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    is_start, needed = progress.evaluations == 0, progress.running & (progress.merit < jnp.inf)

    def pivot() -> tuple[Array, Array]:
        M, q = task.affine_parts()
        return goldfarb_idnani.solve(M, task.range_space(), q, task.lower, task.upper, needed)

    x, newton_step = where_needed(needed, pivot, (jnp.full_like(progress.x, jnp.nan),) * 2)
    is_found = all_finite(x)
    point = task.linearize(jnp.where(is_found, x, progress.x))
    progress, quality = observe(task, progress, point, newton_step)
    return State(is_start), count_step(task, progress, quality, is_found, Phase.PIVOTING)
