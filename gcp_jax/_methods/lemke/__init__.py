"""Complementary pivoting, for affine problems that are not monotone, such as bimatrix games.

Each step is one path of Lemke's method. The first starts from the bounds, and each later one with
another variable made basic.
"""

import jax.numpy as jnp
from jax import Array

from gcp_jax._judging import farkas
from gcp_jax._judging.progress import RUNNING, Progress, count_step, observe
from gcp_jax._linalg.matrix import equilibrate, typical_units
from gcp_jax._linalg.vectors import indices
from gcp_jax._methods import equation_signs
from gcp_jax._methods.lemke import path
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase

_MOST_PATHS = 12  # enough for the games of `benchmarks.robustness`
_WORK = 2e9  # entries of the tableau that all paths together may update


def init(task: Task, progress: Progress) -> Array:
    """The state is the number of paths so far."""
    return jnp.int32(0)


def step(task: Task, paths: Array, progress: Progress) -> tuple[Array, Progress, Array]:
    size = task.model.size
    is_start = progress.evaluations == 0
    limit = 20 * size + 100
    has_point = progress.running & (progress.merit < jnp.inf)
    count = max(1, min(_MOST_PATHS, size + 1, int(_WORK / (limit * size**2))))

    origin = task.linearize(task.clip(jnp.zeros_like(progress.x)))
    jacobians = task.jacobians(origin)
    rows, columns = equilibrate(jacobians.f, origin.x, typical_units(jacobians.f, origin.x))
    rows = rows * equation_signs.signs(task, jacobians)
    M = jacobians.f.scale_rows(rows).scale_columns(columns).explicit().to_dense()
    lower, upper = ((bound - origin.x) / columns for bound in (task.lower, task.upper))
    chosen = (paths > 0) & (indices(rows) == (paths - 1) * size // max(count - 1, 1))
    s, ray = path.solve(M, rows * origin.f, lower, upper, chosen, has_point, limit)

    x = jnp.where(s >= upper, task.upper, jnp.where(s > lower, origin.x + columns * s, task.lower))
    x = jnp.where(has_point & jnp.isfinite(x), task.clip(x), progress.x)
    progress, quality = observe(task, progress, task.linearize(x))
    progress = count_step(task, progress, quality, quality.residual < jnp.inf, Phase.PIVOTING)
    verdict = farkas.verdict(task, rows * farkas.cleaned(ray))
    progress = progress.stop(has_point & (verdict != RUNNING), verdict)
    return paths + has_point, progress, ~is_start & ~(has_point & (paths + 1 < count))
