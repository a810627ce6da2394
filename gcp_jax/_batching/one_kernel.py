"""Asks XLA to compile a loop as a single CPU kernel.

On small problems its runtime spends longer between operations than in them. A region with this
hint fails to compile if it holds an operation that needs the runtime, so the hint is given only to
programs made of operations known to be safe.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from gcp_jax._boundary.fingerprints import operations
from gcp_jax._boundary.model import Model, Quadratic
from gcp_jax._linalg.lanes import ONE_KERNEL, on_accelerator, tracing_for

_SAFE = {
    *("jit", "closed_call", "custom_jvp_call", "while", "scan", "cond", "stop_gradient"),
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "exp2", "expm1", "log", "log1p"),
    *("sin", "cos", "tan", "tanh", "logistic", "erf", "atan", "atan2", "floor", "ceil", "round"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "is_finite", "select_n"),
    *("convert_element_type", "copy", "iota", "broadcast_in_dim", "reshape", "squeeze", "rev"),
    *("transpose", "slice", "pad", "concatenate", "split", "stack", "unstack", "tile", "gather"),
    *("dynamic_slice", "dynamic_update_slice", "cumsum", "argmax", "argmin", "reduce", "empty"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "reduce_prod", "empty2"),
}
_SAFE_TYPES = {"bool", "int32", "int64", "uint32", "float32", "float64"}
_LARGEST_REDUCED = 4000  # XLA hands larger sums to a library
_LARGEST_MULTIPLIED = 40_000
_LARGEST_FACTORIZED, _LARGEST_QP = 62, 200  # beyond these, LAPACK gains more than the kernel does


def _hint() -> Callable | None:
    """The experimental API moves about. Without it, programs are compiled as they are."""
    if not (0, 10, 2) <= jax.__version_info__ < (0, 13):  # where `_SAFE` has been tried
        return None
    try:
        from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
    except ImportError:
        try:
            from jax.experimental.scheduling_groups import xla_metadata_call
        except ImportError:
            return None
    return xla_metadata_call


def _is_safe(eqn: Any) -> bool:
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if not all(str(getattr(aval, "dtype", None)) in _SAFE_TYPES for aval in avals):
        return False
    name, size = eqn.primitive.name, max((aval.size for aval in avals), default=0)
    if name == "dot_general":  # with a vector
        return min(aval.ndim for aval in avals[:2]) <= 1 and size <= _LARGEST_MULTIPLIED
    if name.startswith(("reduce", "cum", "arg")):
        return name in _SAFE and size <= _LARGEST_REDUCED
    return name in _SAFE


def is_small(model: Model) -> bool:
    if isinstance(model.f, Quadratic) and model.size - model.f.twins <= _LARGEST_QP:
        return model.jacobian == "dense" and model.f.primal <= _LARGEST_FACTORIZED
    return model.jacobian == "dense" and model.size <= _LARGEST_FACTORIZED


def fused(
    model: Model, function: Callable[[], Any], otherwise: Callable[[], Any] | None = None
) -> Any:
    """`function()` as one kernel. Where that is not safe, `otherwise()`, or the function as is."""
    hint = _hint()
    if hint is None or on_accelerator() or not is_small(model):
        return (otherwise or function)()
    with tracing_for(ONE_KERNEL):
        closed, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    is_static = all(isinstance(a.size, int) and a.size for a in closed.consts)
    if not is_static or closed.effects or not all(map(_is_safe, operations(closed.jaxpr))):
        return (otherwise or function)()

    def run(*constants: Any) -> tuple[list, list]:
        touched = [lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(1) for a in constants]
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(), touched

    # XLA can abort on a kernel with an unused argument. So an entry of each is returned, and
    # barriers keep it from folding the arguments in or dropping those entries.
    kernel = hint(run, xla_cpu_small_call="true", inlineable="false")
    results = lax.optimization_barrier(kernel(*lax.optimization_barrier(closed.consts)))[0]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
