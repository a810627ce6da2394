"""Complementary pivoting, for affine problems that are not monotone, such as bimatrix games.

Each step is one path of Lemke's method. The first starts from the bounds, and each later one with
another variable made basic.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from gcp_jax._boundary.model import Model
from gcp_jax._linalg.lanes import indices
from gcp_jax._linalg.matrix import Stored, equilibrate
from gcp_jax._options import Options
from gcp_jax._solution import Phase
from gcp_jax._stages import farkas, lemke, orientation
from gcp_jax._stages.bookkeeping import RUNNING, Progress, count_step, observe
from gcp_jax._stages.stage import Task

_LARGEST = 512  # the tableau is dense
_MOST_PATHS = 12
_WORK = 2e9  # entries of the tableau that all paths together may update


class State(NamedTuple):
    paths: Array
    is_active: Array


def applies(model: Model, options: Options) -> bool:
    is_stored = model.jacobian != "matrix-free" and model.size <= _LARGEST
    return options.active_set_start and model.g is None and is_stored and model.is_affine


def init(task: Task, progress: Progress) -> State:
    return State(jnp.zeros_like(progress.iterations), progress.merit < jnp.inf)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    size, needed = task.model.size, progress.running
    limit = 20 * size + 100
    count = max(1, min(_MOST_PATHS, size + 1, int(_WORK / (limit * size**2))))

    origin = task.linearize(jnp.clip(jnp.zeros_like(progress.x), task.lower, task.upper))
    jacobians = task.jacobians(origin)
    rows, columns = equilibrate(jacobians.f, like=origin.x)
    rows = rows * orientation.signs(task, jacobians, needed)
    M = cast(Stored, jacobians.f.scale_rows(rows).scale_columns(columns)).to_dense()
    lower, upper = ((bound - origin.x) / columns for bound in (task.lower, task.upper))
    chosen = (state.paths > 0) & (indices(rows) == (state.paths - 1) * size // max(count - 1, 1))
    s, ray = lemke.solve(M, rows * origin.f, lower, upper, chosen, needed, limit)

    x = jnp.where(s >= upper, task.upper, jnp.where(s > lower, origin.x + columns * s, task.lower))
    x = jnp.where(jnp.isfinite(x), jnp.clip(x, task.lower, task.upper), progress.x)
    progress, quality = observe(task, progress, task.linearize(x))
    progress = count_step(task, progress, quality, quality.residual < jnp.inf, Phase.PIVOTING)
    verdict = farkas.verdict(task, rows * farkas.cleaned(ray))
    paths = state.paths + 1
    return State(paths, paths < count), progress.stop(verdict != RUNNING, verdict)
