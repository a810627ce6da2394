"""Derivatives of a solution, by the implicit function theorem.

Near a solution each row obeys one smooth equation: F_i = 0, G_i = lower_i or G_i = upper_i. Their
linearization gives dx. The rule is made of differentiable operations, so it nests to any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._autodiff import active_rows
from gcp_jax._autodiff.derivative_rule import with_derivative
from gcp_jax._autodiff.linear_system import LinearSolve, System, with_leaves
from gcp_jax._autodiff.masking import from_solved
from gcp_jax._linalg.control import marked, standard_arithmetic
from gcp_jax._linalg.vectors import all_finite
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import epsilon
from gcp_jax._tracing import jaxprs
from gcp_jax._tracing.closures import LARGEST_FORMED, Program

_SMOOTHING = "derivative_smoothing"
_marked_smoothing = marked(_SMOOTHING, lambda mu: 1 * mu)


def differentiable(
    model: Model, data: Data, vectors: Sequence[Array], sides: Array, solved: Array
) -> Any:
    """x, f and g, differentiable in everything but x0."""
    data = data._replace(x0=lax.stop_gradient(data.x0))
    if data.smoothing is not None:
        data = data._replace(smoothing=_marked_smoothing(data.smoothing))
    inputs, treedef = jax.tree.flatten((data, sides, solved))
    return with_derivative(functools.partial(_tangents, model, treedef), vectors, inputs)


def without_smoothing(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, in which every solve has its exact derivative."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def rule(eqn: Any) -> Callable | None:
        return (lambda mu: [0 * mu]) if eqn.params.get("name") == _SMOOTHING else None

    results = jaxprs.rewritten(rule, closed, *jax.tree.leaves(argument))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@standard_arithmetic()
def _tangents(model: Model, treedef: Any, outputs: Any, inputs: Any, moving: dict) -> list[Array]:
    """The tangents of x, f and g, given those of the `moving` inputs."""
    data, sides, solved = jax.tree.unflatten(treedef, inputs)
    safe = functools.partial(from_solved, solved)

    def task_at(moved: dict[int, Array]) -> Task:
        return Task(model, jax.tree.map(safe, with_leaves(data, moved)))

    task = task_at({})
    x, f, g = map(safe, outputs)
    x = _just_inside(task, x)
    along = _products(task, x)
    upper = None if data.upper is None else task.upper
    weights = active_rows.weights(f, g, task.lower, upper, safe(sides), task.data.smoothing)
    known = (weights.f == 0) & task.g_is_x
    system = System(data, x, weights.f, weights.lower + weights.upper, known, solved)

    def at_fixed_x(moved: dict[int, Array]) -> tuple[Array, ...]:
        changed = task_at(moved)
        return *_values(changed, x), changed.lower, changed.upper

    at_rest = {position: inputs[position] for position in moving}
    f_dot, g_dot, lower_dot, upper_dot = jax.jvp(at_fixed_x, (at_rest,), (moving,))[1]
    bound_dot = weights.lower * lower_dot + weights.upper * upper_dot
    job = LinearSolve(model, x.dtype, tuple(moving), jnp.result_type(float) == jnp.float64)
    x_dot = _solve(job, system, along, bound_dot - _rows(system, f_dot, g_dot))
    f_by_x, g_by_x = along(x_dot)
    f_dot = jnp.where(system.of_g == 0, 0, f_dot + f_by_x)  # which is exact, and its sum is not
    return [jnp.where(solved, t, 0) for t in (x_dot, f_dot, g_dot + g_by_x)]


def _rows(system: System, f_dot: Array, g_dot: Array) -> Array:
    return jnp.where(system.of_f == 0, 0, system.of_f * f_dot) + system.of_g * g_dot


def _solve(job: LinearSolve, system: System, along: Callable, b: Array) -> Array:
    """Variables on a bound move with it. Their columns, which may be huge, go to the right side."""
    known = system.known
    given = jnp.where(known, b, 0)
    b = jnp.where(known, 0, b - _rows(system, *along(given))) if job.model.g is None else b

    # JAX fails on a solver with a tangent unless the product has one too, so it holds x.
    ones = 1 + 0 * system.x

    def product(v: Array) -> Array:
        return jnp.where(known, ones * v, _rows(system, *along(jnp.where(known, 0, v))))

    fixed = lax.stop_gradient(system)  # higher derivatives pass through `product` alone

    def solver(is_transposed: bool) -> Callable:
        solve = dataclasses.replace(job, is_transposed=is_transposed)
        return lambda _, b: solve((fixed, b))

    free = lax.custom_linear_solve(product, b, solver(False), solver(True))
    return jnp.where(known, given, free)


def _products(task: Task, x: Array) -> Callable[[Array], tuple[Array, Array]]:
    """v -> (∇Fᵀv, ∇Gᵀv), in a form that can be transposed."""

    def of(function: Any, constants: tuple) -> Callable[[Array], Array]:
        if function is None:
            return lambda v: v
        if isinstance(function, Program) and function.has_loop and len(x) <= LARGEST_FORMED:
            jacobian = function.jacobian(x, constants)[1]
            return lambda v: jacobian @ v
        return lambda v: function.along(x, constants, v)[1]

    of_f = of(task.model.f, task.data.f)
    of_g = of(task.model.g, task.data.g)
    return lambda v: (of_f(v), of_g(v))


def _just_inside(task: Task, x: Array) -> Array:
    """x, off its bounds by a rounding error: the slope of √x times dx = 0 must not be NaN."""
    if not task.g_is_x or task.model.is_affine:
        return x
    value, lower, upper = lax.stop_gradient((x, task.lower, task.upper))
    gap = jnp.maximum(epsilon(x) * jnp.abs(value), epsilon(x) ** 2)
    move = jnp.where(value <= lower, gap, jnp.where(value >= upper, -gap, 0))
    if task.data.upper is None:
        return x + move
    # A fixed variable has no inside. It moves only if F is defined there.
    still = dataclasses.replace(task, data=lax.stop_gradient(task.data))
    is_defined = all_finite(_values(still, value + move)[0])
    return x + jnp.where(is_defined | (upper - lower > gap), move, 0)


def _values(task: Task, x: Array) -> tuple[Array, Array]:
    """Unlike `Task.values`, this compiles nothing when it runs outside `jit`."""
    return task.model.f(x, task.data.f), x if task.model.g is None else task.model.g(x, task.data.g)
