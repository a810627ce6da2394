"""Complementary pivoting, for affine problems that are not monotone, such as bimatrix games.

Each step is one path of Lemke's method. The first starts from the bounds, and each later one with
another variable made basic.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging import farkas
from gcp_jax._judging.progress import RUNNING, Progress, count_step, observe
from gcp_jax._linalg.matrix import Stored, equilibrate_any_units
from gcp_jax._linalg.vectors import indices
from gcp_jax._methods import equation_signs
from gcp_jax._methods.lemke import path
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase

_MOST_PATHS = 12  # enough for the games of `benchmarks.robustness`
_WORK = 2e9  # entries of the tableau that all paths together may update


class State(NamedTuple):
    paths: Array
    is_active: Array


def unmet_need(model: Model) -> str | None:
    if model.g is None and model.is_affine and model.jacobian != "matrix-free":
        return None
    return "an affine F, G(x) = x and a Jacobian that is stored"


def init(task: Task, progress: Progress) -> State:
    return State(jnp.zeros_like(progress.iterations), progress.running)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    size, is_start = task.model.size, progress.evaluations == 0
    limit, needed = 20 * size + 100, progress.running & (progress.merit < jnp.inf)
    count = max(1, min(_MOST_PATHS, size + 1, int(_WORK / (limit * size**2))))

    origin = task.linearize(jnp.clip(jnp.zeros_like(progress.x), task.lower, task.upper))
    jacobians = task.jacobians(origin)
    rows, columns = equilibrate_any_units(cast(Stored, jacobians.f), origin.x)
    rows = rows * equation_signs.signs(task, jacobians, needed)
    M = cast(Stored, jacobians.f.scale_rows(rows).scale_columns(columns)).to_dense()
    lower, upper = ((bound - origin.x) / columns for bound in (task.lower, task.upper))
    chosen = (state.paths > 0) & (indices(rows) == (state.paths - 1) * size // max(count - 1, 1))
    s, ray = path.solve(M, rows * origin.f, lower, upper, chosen, needed, limit)

    x = jnp.where(s >= upper, task.upper, jnp.where(s > lower, origin.x + columns * s, task.lower))
    x = jnp.where(needed & jnp.isfinite(x), jnp.clip(x, task.lower, task.upper), progress.x)
    progress, quality = observe(task, progress, task.linearize(x))
    progress = count_step(task, progress, quality, quality.residual < jnp.inf, Phase.PIVOTING)
    verdict = farkas.verdict(task, rows * farkas.cleaned(ray))
    paths = state.paths + needed
    state = State(paths, is_active=is_start | (needed & (paths < count)))
    return state, progress.stop(needed & (verdict != RUNNING), verdict)
