"""Asks XLA to compile a method as a single CPU kernel, or as few as its operations allow.

On small problems its runtime spends longer between operations than in them, and it compiles each
of them apart.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from gcp_jax._batching import reductions
from gcp_jax._batching.kernel_safety import is_safe
from gcp_jax._linalg.control import Target
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._tracing import jaxprs

_SHORTEST = 8  # fewer operations are not worth a kernel
# LLVM takes far longer for one long kernel than for its parts, and a large problem gains nothing by
# it. Without this limit, GOULDQP2 of `benchmarks.large_qps` compiles four times as long.
_LARGE, _LONGEST_IF_LARGE = 1000, 200  # variables, and operations in one loop or branch


def _hint() -> Callable | None:
    """The experimental API moves about. Without it, programs are compiled as they are."""
    if jax.__version_info__ >= (0, 13):  # on which `kernel_safety` has not been tried
        return None
    try:
        from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
    except ImportError:
        try:
            from jax.experimental.scheduling_groups import xla_metadata_call
        except ImportError:
            return None
    return xla_metadata_call


def fused(task: Task, *ways: Callable[[Target], Any]) -> Any:
    """The first of several ways to one result that is safe as one kernel.

    The last way is the fallback, which becomes several kernels if need be.
    """
    model, target = task.model, task.target
    is_small = model.is_small and not task.shared.space
    if _hint() is None or target is Target.ACCELERATOR:
        return reductions.rewritten(ways[-1], target)
    for way in ways:
        is_whole = is_small and (way is not ways[-1] or len(ways) == 1)
        run = partial(reductions.rewritten, way, Target.KERNEL if is_whole else target)
        closed, shapes = jax.make_jaxpr(run, return_shape=True)()
        if all(map(is_safe, closed.eqns)):
            break
    return jax.tree.unflatten(jax.tree.structure(shapes), _in_kernels(model, closed))


def _in_kernels(model: Model, closed: ClosedJaxpr, *arguments: Any) -> list:
    """Evaluates a program, with each stretch of safe operations as a kernel."""

    def fits(eqn: Any) -> bool:
        is_short = model.size <= _LARGE or len([*jaxprs.within(eqn)]) <= _LONGEST_IF_LARGE
        return is_short and is_safe(eqn)

    def prepare(are_safe: bool, stretch: Jaxpr) -> Callable[..., list]:
        if not are_safe:
            eqns = [jaxprs.with_bodies_run_by(partial(_in_kernels, model), e) for e in stretch.eqns]
            stretch = stretch.replace(eqns=eqns)
        run = partial(jaxprs.evaluate, stretch)
        is_long = sum(1 for _ in jaxprs.operations(stretch)) >= _SHORTEST
        return partial(_as_kernel, run) if are_safe and stretch.invars and is_long else run

    return jaxprs.in_stretches(closed, fits, prepare)(*arguments)


def _as_kernel(function: Callable[..., list], *arguments: Any) -> list:
    def run(*arguments: Any) -> tuple[list, Any]:
        firsts = (lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(1) for a in arguments)
        return function(*arguments), sum(first.astype("float32") for first in firsts)

    # XLA can abort on a kernel with an unused argument. So an entry of each is added up, and
    # barriers keep it from folding the arguments in or dropping that sum.
    kernel = cast(Callable, _hint())(run, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(kernel(*lax.optimization_barrier(arguments)))[0]
