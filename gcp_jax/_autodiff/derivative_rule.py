"""Gives values that are already computed a derivative rule that holds to every order.

`jax.custom_jvp` would nearly do, but reverse mode drops it inside `scan`, which breaks Hessians.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# rule(outputs, inputs, {position of an input: its tangent}) -> the tangents of the outputs
Rule = Callable[[Sequence[Array], Sequence[Array], dict[int, Array]], Sequence[Array]]

_attach = Primitive("gcp_jax_derivative_rule")
_attach.multiple_results = True


def with_derivative(rule: Rule, outputs: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
    """`outputs` unchanged, as a function of `inputs` whose derivative is given by `rule`."""
    return _attach.bind(*outputs, *inputs, derivative_rule=rule, count=len(outputs))


def _outputs(*operands: Any, derivative_rule: Rule, count: int) -> Sequence[Any]:
    return operands[:count]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, derivative_rule: Rule, count: int
) -> tuple:
    inputs = [jnp.asarray(a) if np.isscalar(a) else a for a in primals[count:]]
    outputs = with_derivative(derivative_rule, primals[:count], inputs)
    floats = (k for k, a in enumerate(inputs) if jnp.issubdtype(a.dtype, jnp.inexact))
    moving = {k: tangents[count + k] for k in floats if type(tangents[count + k]) is not ad.Zero}
    if not moving:
        return outputs, [jnp.zeros_like(output) for output in outputs]
    return outputs, list(derivative_rule(outputs, inputs, moving))


def _batch(
    operands: Sequence[Array], axes: Sequence[Any], *, derivative_rule: Rule, count: int
) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    outputs = [batching.bdim_at_front(output, axis, size) for output, axis in pairs[:count]]
    batched_rule = functools.partial(_batched, derivative_rule, tuple(axes[count:]))
    return with_derivative(batched_rule, outputs, operands[count:]), [0] * count


def _batched(rule: Rule, axes: tuple, outputs: Any, inputs: Any, moving: dict) -> Sequence[Array]:
    in_axes = 0, axes, {position: axes[position] for position in moving}
    return jax.vmap(rule, in_axes)(outputs, tuple(inputs), moving)


_attach.def_impl(_outputs)
_attach.def_abstract_eval(_outputs)
mlir.register_lowering(_attach, mlir.lower_fun(_outputs, multiple_results=True))
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _batch
