"""Asks XLA to compile a stage as a single CPU kernel, or as few as its operations allow.

On small problems its runtime spends longer between operations than in them, and it compiles each
of them apart.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, cast

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

from gcp_jax._batching.kernel_safety import is_safe
from gcp_jax._boundary.fingerprints import operations
from gcp_jax._boundary.model import Model, Quadratic
from gcp_jax._linalg.lanes import ONE_KERNEL, on_accelerator, tracing_for

_BRANCHING = {"while", "scan", "cond"}
_SHORTEST = 8  # fewer operations are not worth a kernel
_LARGEST_FACTORIZED, _LARGEST_QP = 62, 200  # beyond these, LAPACK gains more than the kernel does


def _hint() -> Callable | None:
    """The experimental API moves about. Without it, programs are compiled as they are."""
    if not (0, 10, 2) <= jax.__version_info__ < (0, 13):  # where `kernel_safety` has been tried
        return None
    try:
        from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
    except ImportError:
        try:
            from jax.experimental.scheduling_groups import xla_metadata_call
        except ImportError:
            return None
    return xla_metadata_call


def _is_small(model: Model) -> bool:
    if isinstance(model.f, Quadratic) and model.size - model.f.twins <= _LARGEST_QP:
        return model.jacobian == "dense" and model.f.primal <= _LARGEST_FACTORIZED
    return model.jacobian == "dense" and model.size <= _LARGEST_FACTORIZED


def fused(model: Model, *ways: Callable[[], Any]) -> Any:
    """The first of several ways to one result that is safe as one kernel.

    The last way is the fallback, which becomes several kernels if need be.
    """
    *wholes, last = ways
    if _hint() is None or on_accelerator():
        return last()
    for way in wholes or [last]:
        with tracing_for(ONE_KERNEL if _is_small(model) else "cpu"):
            closed, shapes = jax.make_jaxpr(lambda way=way: way(), return_shape=True)()
        if all(map(is_safe, closed.jaxpr.eqns)):
            break
    else:
        if not jax.sharding.get_abstract_mesh().empty:  # F may be typed on another mesh
            return last()
        if wholes:
            closed, shapes = jax.make_jaxpr(lambda: last(), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _in_kernels(closed))


def _in_kernels(closed: ClosedJaxpr, *arguments: Any) -> list:
    """Evaluates a program, with each stretch of safe operations as a kernel."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    stretches = [(key, list(eqns)) for key, eqns in itertools.groupby(jaxpr.eqns, is_safe)]
    read = [_variables(atom for eqn in eqns for atom in eqn.invars) for _, eqns in stretches]
    for number, (are_safe, eqns) in enumerate(stretches):
        later = set(_variables(jaxpr.outvars)).union(*read[number + 1 :])
        inputs = [var for var in read[number] if var in known]
        outputs = [var for eqn in eqns for var in eqn.outvars if var in later]
        part = Jaxpr(
            inputs,
            [],
            outputs,
            eqns if are_safe else list(map(_with_kernels_inside, eqns)),
            frozenset() if are_safe else jaxpr.effects,
            jaxpr.debug_info.with_unknown_names(),
        )

        def run(*values: Any, part: Jaxpr = part) -> list:
            return jaxpr_as_fun(ClosedJaxpr(part, values))()

        is_worth_it = are_safe and inputs and sum(1 for _ in operations(part)) >= _SHORTEST
        values = [known[var] for var in inputs]
        known.update(
            zip(outputs, _as_kernel(run, values) if is_worth_it else run(*values), strict=True)
        )
    return [known[atom] if isinstance(atom, Var) else atom.val for atom in jaxpr.outvars]


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, Var)))


def _with_kernels_inside(eqn: Any) -> Any:
    def rewritten(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(rewritten, value))
        if not isinstance(value, ClosedJaxpr):
            return value
        return jax.make_jaxpr(functools.partial(_in_kernels, value))(*value.in_avals)

    if eqn.primitive.name not in _BRANCHING:
        return eqn
    return eqn.replace(params={name: rewritten(value) for name, value in eqn.params.items()})


def _as_kernel(function: Callable[..., list], arguments: list) -> list:
    def run(*arguments: Any) -> tuple[list, list]:
        touched = [lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(1) for a in arguments]
        return function(*arguments), touched

    # XLA can abort on a kernel with an unused argument. So an entry of each is returned, and
    # barriers keep it from folding the arguments in or dropping those entries.
    kernel = cast(Callable, _hint())(run, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(kernel(*lax.optimization_barrier(arguments)))[0]
