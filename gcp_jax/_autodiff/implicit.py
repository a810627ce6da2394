"""Derivatives of a solution, by the implicit function theorem.

Near a solution each row obeys one smooth equation: F_i = 0, G_i = lower_i or G_i = upper_i. Their
linearization gives dx. The rule is made of differentiable operations, so it nests to any order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._autodiff.derivative_rule import with_derivative
from gcp_jax._autodiff.masking import harmless
from gcp_jax._batching import driver
from gcp_jax._batching.vmap_rule import Batch, batchable, in_blocks, one_by_one
from gcp_jax._boundary.model import Data, Instances, Model
from gcp_jax._linalg.lanes import epsilon, lane_arithmetic, where_needed
from gcp_jax._method.reformulation import Slacks, on_bounds
from gcp_jax._options import Options
from gcp_jax._solution import Status
from gcp_jax._stages.bookkeeping import Progress


class _Weights(NamedTuple):
    """The linearized rows: f dF + lower d(G - lower) + upper d(G - upper) = 0."""

    f: Array
    lower: Array
    upper: Array


def _smoothed_min(slack: Array, other: Array, smoothing: float) -> tuple[Array, Array]:
    """½(a + b - √((a - b)² + 4μ)), which is zero where ab = μ, and its slope in the slack a."""
    is_bounded = slack < jnp.inf
    gap = jnp.where(is_bounded, slack, other) - other
    root = jnp.sqrt(gap * gap + 4 * smoothing)
    excess = 2 * smoothing / (root + jnp.where(gap > 0, gap, -gap))  # ½(root - |gap|)
    shortfall = jnp.where(gap > 0, excess, excess - gap)
    return other - jnp.where(is_bounded, shortfall, 0), jnp.where(is_bounded, shortfall / root, 0)


def _weights(slacks: Slacks, smoothing: float) -> _Weights:
    if not smoothing:
        at_lower, at_upper = (side.astype(slacks.f.dtype) for side in on_bounds(slacks))
        return _Weights(1 - at_lower - at_upper, at_lower, at_upper)
    if slacks.above is None or slacks.fixed is None:
        of_lower = _smoothed_min(slacks.below, slacks.f, smoothing)[1]
        return _Weights(1 - of_lower, of_lower, jnp.zeros_like(of_lower))
    minus_part, of_upper = _smoothed_min(slacks.above, -slacks.f, smoothing)
    of_lower = _smoothed_min(slacks.below, -minus_part, smoothing)[1]
    smooth = _Weights((1 - of_lower) * (1 - of_upper), of_lower, (1 - of_lower) * of_upper)
    return jax.tree.map(functools.partial(jnp.where, slacks.fixed), _weights(slacks, 0), smooth)


def _just_inside(instances: Instances, x: Array) -> Array:
    """x, off its bounds by a rounding error: the slope of √x times dx = 0 must not be NaN."""
    if not instances.g_is_x:
        return x
    value = lax.stop_gradient(x)
    gap = jnp.maximum(epsilon(x) * jnp.abs(value), epsilon(x) ** 2)
    return x + jnp.where(x <= instances.lower, gap, jnp.where(x >= instances.upper, -gap, 0))


class _System(NamedTuple):
    data: Data
    x: Array
    of_f: Array
    of_g: Array
    solved: Array
    right_side: Array


def _linear_solver(model: Model, system: _System, transposed: bool) -> Callable:
    """Solves with diag(of_f) ∇Fᵀ + diag(of_g) ∇Gᵀ, through the same lanes as the iteration."""

    def solve(instances: Instances, system: _System) -> Array:
        def compute() -> Array:
            jacobians = instances.jacobians(instances.linearize(system.x))
            matrix = jacobians.combine(system.of_f, system.of_g)
            matrix = matrix.T if transposed else matrix
            held = (system.of_f == 0) & (system.of_g == 1) if instances.g_is_x else None
            return matrix.pseudo_solve(system.right_side, system.solved, held)

        return where_needed(system.solved, compute, jnp.zeros_like(system.x))

    def single(system: _System) -> Array:
        return solve(Instances(model, system.data), system)

    def many(batch: Batch) -> Array:
        lanes = driver.lane_count(model)
        if lanes is None:
            return one_by_one(single, batch)

        def block(first: Array, size: int) -> Array:
            taken, axes = batch.take(first + jnp.arange(size, dtype=jnp.int32)), batch.axes
            arrays = jax.vmap(lambda *a: a, axes[1:], -1, axis_size=size)(*taken[1:])
            instances = Instances(model, taken.data, axes.data, size)
            return solve(instances, _System(taken.data, *arrays)).T

        return in_blocks(block, batch.size, lanes)

    return lambda _, right_side: batchable(single, many, system._replace(right_side=right_side))


def solve(model: Model, options: Options, data: Data) -> Progress:
    """`driver.solve`, with x, f and g differentiable in everything but x0."""
    result = driver.solve(model, options, lax.stop_gradient(data))
    data = data._replace(x0=lax.stop_gradient(data.x0))
    inputs, treedef = jax.tree.flatten((data, result.status == jnp.int32(Status.SUCCESS)))
    rule = functools.partial(_tangents, model, options.derivative_smoothing, treedef)
    x, f, g = with_derivative(rule, (result.x, result.f, result.g), inputs)
    return result._replace(x=x, f=f, g=g)


@lane_arithmetic()
def _tangents(
    model: Model,
    smoothing: float,
    treedef: Any,
    outputs: Sequence[Array],
    inputs: Sequence[Array],
    moving: dict[int, Array],
) -> list[Array]:
    data, solved = jax.tree.unflatten(treedef, inputs)
    safe = functools.partial(harmless, solved)
    instances = Instances(model, jax.tree.map(safe, data))
    x, f, g = map(safe, outputs)
    x, slacks = _just_inside(instances, x), instances.slacks(f, g)
    weights = _weights(slacks, smoothing)

    def f_and_g(x: Array, data: Data) -> tuple[Array, Array]:
        return model.f(x, data.f), x if model.g is None else model.g(x, data.g)

    def values(moved: dict[int, Any]) -> tuple[Array, ...]:
        merged = [safe(moved.get(position, leaf)) for position, leaf in enumerate(inputs)]
        changed = Instances(model, jax.tree.unflatten(treedef, merged)[0])
        return *f_and_g(x, changed.data), changed.lower, changed.upper

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: f_and_g(x, instances.data), (x,), (direction,))[1]

    def rows(f_dot: Array, g_dot: Array) -> Array:
        of_g = weights.lower + weights.upper
        return weights.f * f_dot + of_g * g_dot

    at_rest = {position: inputs[position] for position in moving}
    f_dot, g_dot, lower_dot, upper_dot = jax.jvp(values, (at_rest,), (moving,))[1]
    right_side = weights.lower * lower_dot + weights.upper * upper_dot - rows(f_dot, g_dot)
    system = _System(data, x, weights.f, weights.lower + weights.upper, solved, x)
    x_dot = lax.custom_linear_solve(
        lambda direction: rows(*along(direction)),
        right_side,
        _linear_solver(model, system, transposed=False),
        _linear_solver(model, system, transposed=True),
    )
    f_by_x, g_by_x = along(x_dot)
    return [jnp.where(solved, t, 0) for t in (x_dot, f_dot + f_by_x, g_dot + g_by_x)]
