"""What every phase of a solve shares: the best point, the counts, the status and the log."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax import _reformulation
from gcp_jax._lanes import all_finite, indices, select
from gcp_jax._model import Instances, Point
from gcp_jax._options import Options, tolerance
from gcp_jax._solution import History, Phase, Status

RUNNING = -1


class Progress(NamedTuple):
    """The fields of a `Solution`, flat, for the best point so far."""

    x: Array
    f: Array
    g: Array
    merit: Array
    residual: Array
    iterations: Array
    evaluations: Array
    status: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def stop(self, where: Array, status: Status | Array) -> "Progress":
        status = jnp.where(self.running & where, jnp.int32(status), self.status)
        return self._replace(status=status)


class Quality(NamedTuple):
    """Φ and the residual of the user's own problem; infinite where F or G is not finite."""

    merit: Array
    residual: Array
    is_solution: Array


def starting_point(instances: Instances, options: Options) -> Array:
    x0, lower, upper = instances.x0, instances.lower, instances.upper
    if not instances.g_is_x:
        return x0
    moves = jnp.isfinite(x0) & (options.stay_inside | (lower == upper))
    return jnp.where(moves, jnp.clip(x0, lower, upper), x0)


def init(instances: Instances, options: Options) -> Progress:
    x = starting_point(instances, options)
    worst, count = jnp.full(x.shape[1:], jnp.inf, x.dtype), jnp.zeros(x.shape[1:], jnp.int32)
    history = None
    if options.history:
        blank = jnp.full((options.max_iterations + 1, *x.shape[1:]), jnp.nan, x.dtype)
        history = History(blank, blank, blank, blank, jnp.full(blank.shape, -1, jnp.int32))
    return Progress(x, x, x, worst, worst, count, count, count + RUNNING, history)


def without_variables(instances: Instances, options: Options) -> Progress:
    """The end of a solve with n = 0, which has nothing to violate."""
    progress, zero = init(instances, options), jnp.zeros((), instances.x0.dtype)
    progress = progress._replace(merit=zero, residual=zero, evaluations=jnp.int32(1))
    yes = jnp.array(True)
    progress = progress.stop(yes, Status.SUCCESS)
    return count_step(options, progress, Quality(zero, zero, yes), yes, Phase.START)


def observe(
    instances: Instances, options: Options, progress: Progress, point: Point
) -> tuple[Progress, Quality]:
    """Counts an evaluation and keeps the best point. Only here is success declared."""
    slacks = instances.slacks(point.f, point.g)
    finite = jnp.isfinite(point.x) & jnp.isfinite(point.f) & jnp.isfinite(point.g)
    residual = jnp.max(jnp.where(finite, jnp.abs(_reformulation.violations(slacks)), jnp.inf), 0)
    merit = jnp.where(residual < jnp.inf, _reformulation.merit(slacks), jnp.inf)
    is_solution = residual <= tolerance(options, point.x.dtype)
    is_best = (
        is_solution
        | (merit < progress.merit)
        | (progress.residual == jnp.inf) & ((progress.evaluations == 0) | (residual < jnp.inf))
    )
    best = progress._replace(x=point.x, f=point.f, g=point.g, merit=merit, residual=residual)
    progress = select(is_best, best, progress)._replace(evaluations=progress.evaluations + 1)

    lower, upper = instances.lower, instances.upper
    has_room = jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf), axis=0)
    progress = progress.stop(~has_room, Status.INVALID_BOUNDS)
    progress = progress.stop(~all_finite(instances.x0), Status.INVALID_START)
    return progress.stop(is_solution, Status.SUCCESS), Quality(merit, residual, is_solution)


def count_step(
    options: Options,
    progress: Progress,
    quality: Quality,
    accepted: Array,
    phase: Phase | Array,
    radius: Array | float = jnp.nan,
    ratio: Array | float = jnp.nan,
) -> Progress:
    """Counts and logs the step to the point just observed, if it was accepted or is the start."""
    is_start = progress.evaluations == 1
    accepted = accepted & ~is_start
    progress = progress._replace(iterations=progress.iterations + accepted)
    if options.history or options.verbose:
        entry = History(
            quality.merit,
            quality.residual,
            jnp.where(is_start, jnp.nan, radius).astype(quality.merit.dtype),
            jnp.where(is_start, jnp.nan, ratio).astype(quality.merit.dtype),
            jnp.where(is_start, jnp.int32(Phase.START), jnp.int32(phase)),
        )
        progress = _log(options, progress, entry, accepted | is_start)
    return progress.stop(progress.iterations >= options.max_iterations, Status.MAX_ITERATIONS)


def _log(options: Options, progress: Progress, entry: History, is_logged: Array) -> Progress:
    if options.verbose:
        jax.debug.callback(_print, is_logged, progress.iterations, progress.evaluations, entry)
    if progress.history is None:
        return progress
    is_row = is_logged & (indices(progress.history.merit) == progress.iterations)
    return progress._replace(history=select(is_row, entry, progress.history))


def _print(is_logged: Array, iteration: Array, evaluations: Array, entry: History) -> None:
    if not is_logged:
        return
    if iteration == 0:
        titles = "".join(f"{title:>11}" for title in History._fields[:-1])
        print(f"{'iter':>5}{'evals':>6}{titles}  phase")
    values = (np.asarray(value) for value in entry[:-1])
    cells = "".join(f"{'-':>11}" if np.isnan(value) else f"{value:11.2e}" for value in values)
    phase = Phase(int(entry.phase)).name.lower().replace("_", " ")
    print(f"{int(iteration):5}{int(evaluations):6}{cells}  {phase}", flush=True)
