"""From a flat problem to its `Solution`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from gcp_jax._api import failures
from gcp_jax._autodiff import implicit
from gcp_jax._batching.driver import Solve
from gcp_jax._inputs.pytrees import Layout, is_traced
from gcp_jax._judging.progress import (
    PROVED_UNBOUNDED,
    Progress,
    final_status,
    residual_of,
    without_variables,
)
from gcp_jax._linalg.vectors import lane_arithmetic
from gcp_jax._methods.defaults import methods_for
from gcp_jax._options import Options
from gcp_jax._problem import intake
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import JACOBIANS, Solution, Status
from gcp_jax._tracing.compiled import cached_jit

# A front end's way from the flat problem's solution to the user's. Equal ones share a program.
Restore = Callable[[Model, Data, Solution], Solution]


def solve_problem(
    problem: intake.Problem, options: Options, restore: Restore | None = None
) -> Solution:
    return solution_of(problem, options, search(problem, options), restore)


def search(
    problem: intake.Problem, options: Options, earlier: Progress | None = None
) -> Progress | None:
    """`earlier` is the progress of the first method, if that has run."""
    model, data, options = problem.model, problem.data, intake.static_part(options)
    if not model.size:
        return None
    methods = methods_for(model, options)[earlier is not None :]
    return Solve(model, data.x0.dtype, options, methods)((data, earlier))


def solution_of(
    problem: intake.Problem,
    options: Options,
    progress: Progress | None,
    restore: Restore | None = None,
) -> Solution:
    model, data, *layouts = problem
    on_failure, options = options.on_failure, intake.static_part(options)
    # Models are told apart by the first derivatives of their custom rules, not by higher ones.
    is_uncertain = is_traced(data) and any(program.has_custom_rule for program in model.programs)
    finish: Any = _solution if is_uncertain else _cached_solution
    solution = finish(model, options, tuple(layouts), restore, data, progress)
    return failures.handled(on_failure, model, data, solution)


def _solution(
    model: Model,
    options: Options,
    layouts: tuple[Layout, ...],
    restore: Restore | None,
    data: Data,
    result: Progress | None,
) -> Solution:
    with lane_arithmetic():
        task = Task(model, data, options=options)
        result = result or without_variables(task)
        vectors = result.x, result.f, result.x if result.g is None else result.g
        residual = residual_of(dataclasses.replace(task, data=lax.stop_gradient(data)), *vectors)
        status = final_status(task, result.status, residual)
        success = status == int(Status.SUCCESS)
    if model.size:
        has_dual = any(method.name == "dual" for method in methods_for(model, options))
        vectors = implicit.differentiable(model, data, vectors, result.sides, success, has_dual)
    x, f, g = (layout.unflatten(flat) for layout, flat in zip(layouts, vectors, strict=True))
    is_unbounded = (result.status == PROVED_UNBOUNDED) | (status == int(Status.UNBOUNDED))
    solution = Solution(
        x=x,
        f=f,
        g=g,
        success=success,
        status=status,
        residual=residual,
        merit=result.merit,
        iterations=result.iterations,
        evaluations=result.evaluations,
        history=result.history,
        is_unbounded=is_unbounded if model.is_program else None,
        method=result.method,
        jacobian=None if model.jacobian == "dense" else jnp.int32(JACOBIANS.index(model.jacobian)),
    )
    return solution if restore is None else restore(model, data, solution)


_cached_solution = cached_jit(_solution, static=4)
