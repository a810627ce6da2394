"""From a flat problem to its `Solution`.

On a tiny problem, the cost of a plain call is that of entering compiled programs. So outside `jit`
the set-up, the first method and the result are one program, usually the only one that runs.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, cast

import jax.numpy as jnp
from jax import lax

from gcp_jax._api import failures
from gcp_jax._autodiff import implicit
from gcp_jax._batching.driver import Solve, waiting_stages
from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._judging.progress import (
    PROVED_UNBOUNDED,
    Progress,
    final_status,
    residual_of,
    without_variables,
)
from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._method import Method
from gcp_jax._methods import custom
from gcp_jax._methods.defaults import methods_for
from gcp_jax._options import Options
from gcp_jax._problem import intake, sparsity
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import JACOBIANS, Solution, Status
from gcp_jax._tracing.compiled import cached_jit, is_eager

Build = Callable[[Any, Any, Options], intake.Problem]  # from a static form, arrays and the options


def solve_problem(problem: intake.Problem, options: Options) -> Solution:
    sparsity.check_given(problem.model, problem.data)
    return solve_built(_assembled, problem._replace(data=cast(Data, None)), problem.data, options)


def _assembled(form: intake.Problem, data: Data, _: Options) -> intake.Problem:
    return form._replace(data=data)


def solve_built(build: Build, form: Hashable, arrays: Any, options: Options) -> Solution:
    """Solves `build(form, arrays, options)`. The arrays include `intake.schedules`."""
    earlier = None
    has_own_method = any(isinstance(one, Method) for one in cast(tuple, options.methods or ()))
    is_plain_call = options.on_failure == "status" and not is_traced(arrays) and is_eager()
    if is_plain_call and not has_own_method:  # which must be traced anew at each call
        earlier, solution = _by_first_method(build, form, intake.static_part(options), arrays)
        if earlier is None or not len(waiting_stages(earlier)):
            return solution
    problem = build(form, arrays, options)
    return solution_of(problem, options, search(problem, options, earlier))


@partial(cached_jit, static=3)
def _by_first_method(build: Build, form: Hashable, options: Options, arrays: Any) -> tuple:
    """The progress, or None if there are no variables; and the solution if it has ended."""
    problem = build(form, arrays, options)
    progress = search(problem, options, stage=0)
    return progress, solution_of(problem, options, progress)


def search(
    problem: intake.Problem,
    options: Options,
    earlier: Progress | None = None,
    stage: int | None = None,
) -> Progress | None:
    """By all the methods, or by that at `stage`; from the start, or from an `earlier` progress."""
    model = problem.model
    data = problem.data
    options = intake.static_part(options)
    if not model.size:
        return None
    own = [method for method in methods_for(model, options) if isinstance(method, Method)]
    traces = tuple(custom.traced(method, Task(model, data)) for method in own)
    return Solve(model, data.x0.dtype, options, traces, stage)((data, earlier))


def solution_of(problem: intake.Problem, options: Options, progress: Progress | None) -> Solution:
    model, data, *layouts = problem
    # Models are told apart by the first derivatives of their custom rules, not by higher ones.
    is_uncertain = is_traced(data) and any(program.has_custom_rule for program in model.programs)
    finish: Any = _solution if is_uncertain else _cached_solution
    solution = finish(model, intake.static_part(options), tuple(layouts), data, progress)
    return failures.handled(options.on_failure, model, data, solution)


@standard_arithmetic()
def _solution(
    model: Model, options: Options, layouts: tuple, data: Data, result: Progress | None
) -> Solution:
    task = Task(model, lax.stop_gradient(data), options=options)
    result = result or without_variables(task)
    vectors = result.x, result.f, result.x if result.g is None else result.g
    residual = residual_of(task, *vectors)
    status = final_status(task, result.status, residual)
    success = status == int(Status.SUCCESS)
    if model.size:
        vectors = implicit.differentiable(model, data, vectors, result.sides, success)
    x, f, g = (layout.unflatten(flat) for layout, flat in zip(layouts, vectors, strict=True))
    is_unbounded = (result.status == PROVED_UNBOUNDED) | (status == int(Status.UNBOUNDED))
    solution = Solution(
        *(x, f, g, success, status, residual, result.merit, result.iterations, result.evaluations),
        history=result.history,
        is_unbounded=is_unbounded if model.kind.minimizes else None,
        is_local_minimum=None if result.is_minimum is None else result.is_minimum & success,
        resolution=None if result.resolution is None else layouts[0].unflatten(result.resolution),
        method=result.method if model.size else None,
        jacobian=None if model.is_dense else jnp.int32(JACOBIANS.index(model.storage.name)),
    )
    return model.kind.restore(model, data, solution)


_cached_solution = cached_jit(_solution, static=3)
