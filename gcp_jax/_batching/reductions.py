"""Rewrites the solver's sums, maxima and products in the forms that XLA compiles best for a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from gcp_jax._linalg.control import FROM_USER, RARE, USUAL, Target
from gcp_jax._tracing import jaxprs

# These were tuned on `benchmarks.throughput` and `benchmarks.banded`.
_LONGEST_PLAIN = 32  # XLA makes three kernels of a longer reduction, but not of two in one loop
_LONGEST_IN_ONE_LOOP = 512  # longer sums are more accurate, and quicker, in parts
_SHORTEST_STORED = 100  # or what computes the terms is fused in, and is not vectorized
# XLA hands a plain sum to a library, which is slow at these sizes. It does not know a - -b.
_COMBINATIONS = {"reduce_sum": lambda a, b: a - -b, "reduce_max": lax.max, "reduce_min": lax.min}
_COMBINATIONS |= {"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or}


def rewritten(function: Callable[[Target], Any], target: Target) -> Any:
    """`function(target)`."""
    if target is Target.ACCELERATOR:
        return function(target)
    closed, shapes = jax.make_jaxpr(lambda: function(target), return_shape=True)()
    results = jaxprs.rewritten(partial(_rule, target), closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rule(target: Target, eqn: Any) -> Callable | None:
    name = eqn.primitive.name
    params = eqn.params
    if name == "jit" and params["name"] == FROM_USER:  # whose arithmetic stays as it is
        if not jax.sharding.get_abstract_mesh().empty:  # F may be typed on another mesh
            return partial(jaxprs.bind, eqn)
        return partial(jaxprs.rewritten, _plain_product, params["jaxpr"])
    if name == "jit" and params["name"] in (USUAL, RARE):
        return partial(jaxprs.rewritten, partial(_rule, target), params["jaxpr"])
    if name in _COMBINATIONS and len(params["axes"]) == 1:
        return partial(_reduced, name, *params["axes"])
    is_dot = name == "dot_general" and eqn.invars[0].aval.ndim == 1 and not eqn.outvars[0].aval.ndim
    if is_dot and target is Target.KERNEL:
        return lambda a, b: _reduced("reduce_sum", 0, a * b)
    return _plain_product(eqn)


def _plain_product(eqn: Any) -> Callable | None:
    """A CPU has only full precision. Asking for it makes JAX 0.12.2 ten times slower."""
    highest = (lax.Precision.HIGHEST,) * 2
    if eqn.primitive.name != "dot_general" or eqn.params["precision"] != highest:
        return None
    return partial(jaxprs.bind, eqn.replace(params=eqn.params | {"precision": None}))


def _reduced(name: str, axis: int, a: Array) -> list[Array]:
    info = np.iinfo(a.dtype) if a.dtype.kind in "iu" else None
    low, high = (info.min, info.max) if info else (-np.inf, np.inf)
    start = np.asarray({"max": low, "min": high, "and": 1}.get(name[7:], 0), a.dtype)
    combine = _COMBINATIONS[name]
    length = a.shape[axis] if isinstance(a.shape[axis], int) else 0
    if axis == 0 and a.ndim <= 2 and length >= _SHORTEST_STORED:
        a = lax.optimization_barrier(a)
    if axis < a.ndim - 1 or not _LONGEST_PLAIN < length <= _LONGEST_IN_ONE_LOOP:
        return [lax.reduce(a, start, combine, (axis,))]
    twice = lambda p, q: (combine(p[0], q[1]), combine(p[1], q[0]))  # noqa: E731
    return [lax.reduce((a, a), (start, start), twice, (axis,))[0]]
