"""From a flat problem to its `Solution`."""

import functools
import math

import jax
import jax.numpy as jnp

from gcp_jax._autodiff import implicit
from gcp_jax._batching import driver
from gcp_jax._boundary import intake
from gcp_jax._boundary.closures import Program
from gcp_jax._boundary.model import Data, Model, Quadratic
from gcp_jax._boundary.pytrees import Layout, is_traced
from gcp_jax._linalg.lanes import lane_arithmetic
from gcp_jax._options import Options
from gcp_jax._solution import Solution, Status
from gcp_jax._stages import bookkeeping
from gcp_jax._stages.bookkeeping import Progress
from gcp_jax._stages.chain import stages_for
from gcp_jax._stages.stage import Stage, Task

_TRIFLE = 10_000  # operations in a step


def solve_problem(problem: intake.Problem, options: Options) -> Solution:
    model, data, *layouts = problem
    static = model, intake.static_part(options), tuple(layouts)
    if is_traced(data) or not model.size:
        return _solve_differentiably(*static, None, data)
    # The host can see the status, so a stage is compiled only once an instance needs it.
    progress = None
    for stage in stages_for(*static[:2]):
        is_quick = progress is None and _is_trifling(model) and _takes_compiler_options()
        run = _run_unoptimized if is_quick else _run_optimized
        progress, solution = run(*static, stage, data, progress)
        if not is_traced(solution.status) and int(solution.status) != bookkeeping.RUNNING:
            break
    return solution


def first_stage(problem: intake.Problem, options: Options) -> Solution:
    """The solve as far as its first stage goes, which may leave it running."""
    model, data, *layouts = problem
    return _solve_differentiably(model, intake.static_part(options), tuple(layouts), 1, data)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve_differentiably(
    model: Model, options: Options, layouts: tuple[Layout, ...], count: int | None, data: Data
) -> Solution:
    if not model.size:
        with lane_arithmetic():
            return _packed(
                model, layouts, bookkeeping.without_variables(Task(model, data, options=options))
            )
    result = driver.solve(model, options, data, list(stages_for(model, options))[:count])
    return _packed(model, layouts, implicit.differentiable(model, data, result))


def _solve_stage(
    model: Model,
    options: Options,
    layouts: tuple[Layout, ...],
    stage: Stage,
    data: Data,
    progress: Progress | None,
) -> tuple[Progress, Solution]:
    progress = driver.solve(model, options, data, [stage], progress)
    return progress, _packed(model, layouts, progress)


_run_optimized = jax.jit(_solve_stage, static_argnums=(0, 1, 2, 3))
_run_unoptimized = jax.jit(
    _solve_stage,
    static_argnums=(0, 1, 2, 3),
    compiler_options={"xla_backend_optimization_level": 0},
)


@functools.lru_cache(maxsize=32)
def _is_trifling(model: Model) -> bool:
    """Whether a plain call spends longer tracing F than its first stage can take, unoptimized."""
    works = (f.work if isinstance(f, Program) else math.inf for f in model.functions)
    return model.size * (model.size**2 + sum(works)) <= _TRIFLE


def _takes_compiler_options() -> bool:
    """Only an outermost `jit` does. Within another, even a constant is traced."""
    return jax.default_backend() == "cpu" and not is_traced(jax.device_put(0))


def _packed(model: Model, layouts: tuple[Layout, ...], result: Progress) -> Solution:
    x, f, g = (layout.unflatten(flat) for layout, flat in zip(layouts, result[:3], strict=True))
    is_unbounded = result.status == bookkeeping.UNBOUNDED
    return Solution(
        x=x,
        f=f,
        g=g,
        success=result.status == jnp.int32(Status.SUCCESS),
        status=jnp.where(is_unbounded, jnp.int32(Status.INFEASIBLE), result.status),
        residual=result.residual,
        merit=result.merit,
        iterations=result.iterations,
        evaluations=result.evaluations,
        history=result.history,
        is_unbounded=is_unbounded if isinstance(model.f, Quadratic) and model.primal else None,
    )
