"""The derivative of a failed instance: NaN where it is used, and of no harm where it is masked."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gcp_jax._autodiff.derivative_rule import with_derivative
from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._solution import Solution
from gcp_jax._tracing import varying


@custom_vmap
def _stand_in(solved: Array, value: Array) -> tuple[Array, Array, Array]:
    """Whether to keep the value, another to use if not, and whether that one is a solved one's."""
    return solved, value, solved


@_stand_in.def_vmap
def _stand_in_from_batch(size: int, is_batched: list[bool], solved: Array, value: Array) -> tuple:
    if not (is_batched[0] and size):
        return (solved, value, solved), (is_batched[0], is_batched[1], is_batched[0])
    if is_batched[1]:
        return (solved, _of_first_solved(solved, value), jnp.any(solved)), (True, False, False)
    return (jnp.any(solved), value, jnp.any(solved)), (False, False, False)


# Each trace of a `custom_vmap` is a new rule, and so another program. This one is traced once.
_traced_stand_in = jax.jit(_stand_in)


def _of_first_solved(solved: Array, value: Array) -> Array:
    if all(jax.typeof(a).sharding.mesh.empty for a in (solved, value)):
        return value[jnp.argmax(solved)]
    # An index into a sharded batch would gather all of it, and a sum moves one instance.
    places = jnp.where(solved, jnp.arange(len(solved)), len(solved))
    is_first = (solved & (places == jnp.min(places))).reshape(-1, *[1] * (value.ndim - 1))
    return jnp.sum(jnp.where(is_first, value, jnp.zeros_like(value)), axis=0).astype(value.dtype)


def from_solved(solved: Array, value: Array) -> Array:
    """`value`, but in a failed instance that of a solved one, cut off from all derivatives.

    Masking the output is not enough, since 0 * NaN is NaN in a shared parameter's gradient, and
    masking that parameter by instance would copy it for each.
    """
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    keep, other, has_other = _traced_stand_in(solved, lax.stop_gradient(value))
    # Within `shard_map`, the devices are one more level of the batch.
    if shared := tuple(varying.axes_in(solved) - varying.axes_in(value)):
        keep = lax.pmax(keep.astype(jnp.int32), shared) > 0
    if own := tuple(varying.axes_in(solved) & varying.axes_in(value)):
        other = _of_first_device(has_other, other, own, shared)
    axes = varying.axes_in(value)
    return lax.select(varying.widened(keep, axes), value, varying.widened(other, axes))


def _of_first_device(has_value: Array, value: Array, own: tuple, shared: tuple) -> Array:
    """The value of the first device that has a solved instance, if any has."""
    has_value = lax.pmax(has_value.astype(jnp.int32), shared) > 0 if shared else has_value
    place = jnp.where(has_value, lax.axis_index(own), jnp.iinfo(jnp.int32).max)
    is_first = has_value & (place == lax.pmin(place, own))
    return lax.psum(jnp.where(is_first, value, jnp.zeros_like(value)), own).astype(value.dtype)


def guarded(solved: Array, function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`, with no derivative, and so no NaN, where the solve has failed."""
    safe = jax.tree.map(lambda a: from_solved(solved, a), arguments)
    return jnp.where(solved, function(*safe), function(*lax.stop_gradient(arguments)))


# The derivative that does not exist. Forward it is NaN. In reverse it takes a cotangent of zero, as
# from a masked loss, to zero, and any other to NaN.
_undefined = Primitive("gcp_jax_undefined")
_undefined.def_impl(lambda a, is_reverse: jnp.where(is_reverse & (a == 0), a, jnp.nan))
_undefined.def_abstract_eval(lambda a, is_reverse: a)
mlir.register_lowering(_undefined, mlir.lower_fun(_undefined.impl, multiple_results=False))
batching.defvectorized(_undefined)
ad.deflinear2(_undefined, lambda a, _, is_reverse: [_undefined.bind(a, is_reverse=True)])


@standard_arithmetic()
def _tangents(zeros: Sequence[Array], inputs: Sequence[Array], moving: dict[int, Array]) -> list:
    def summed(position: int, tangent: Array) -> Array:
        # A factor of one that depends on the input makes higher derivatives NaN too.
        first = jnp.sum(inputs[position][(slice(1),) * tangent.ndim]).real
        one = 1 + 0 * jnp.where(jnp.isfinite(first), first, 0)
        return (one * jnp.sum(tangent).real).astype(zeros[0].dtype)

    total = sum(summed(*pair) for pair in moving.items())
    spread = (jnp.where(zero == 0, total, 0).astype(zero.dtype) for zero in zeros)
    return [jnp.where(inputs[0], 0, _undefined.bind(t, is_reverse=False)) for t in spread]


@partial(jax.jit, static_argnames="with_values")
@standard_arithmetic()
def undefined_where_failed(
    solution: Solution, parameters: Any, with_values: bool = False
) -> Solution:
    """With NaN for a failure's derivatives in these parameters; `with_values`, for x too."""
    floats = [a for a in jax.tree.leaves(parameters) if jnp.issubdtype(a.dtype, jnp.inexact)]
    names = "x", "f", "g", "multipliers", "objective"
    fields, treedef = jax.tree.flatten({name: getattr(solution, name) for name in names})
    zeros = list(map(jnp.zeros_like, fields))
    zeros = with_derivative(_tangents, zeros, [solution.success, *floats])
    if with_values:
        zeros = [jnp.where(solution.success, 0, jnp.nan).astype(a.dtype) * a for a in zeros]
    return dataclasses.replace(solution, **jax.tree.unflatten(treedef, map(jnp.add, fields, zeros)))
