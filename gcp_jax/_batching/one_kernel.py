"""Asks XLA to compile a method as a single CPU kernel, or as few as its operations allow.

On small problems its runtime spends longer between operations than in them. But a long kernel
takes up to twice as long to compile as its parts.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from gcp_jax._batching import reductions
from gcp_jax._batching.kernel_safety import is_safe
from gcp_jax._linalg.control import Target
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
        from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined, unused-ignore]
    except ImportError:
        try:
            from jax.experimental.scheduling_groups import xla_metadata_call
        except ImportError:
            return None
    return xla_metadata_call


def fused(task: Task, work: Callable[[Any, Target], Any], widths: Sequence = (None,)) -> Any:
    """`work(lanes, target)`, with the first of these numbers of lanes that is safe as one kernel.

    None is for one instance at a time. The last is the fallback, which may become several kernels.
    """
    model = task.model
    target = task.target
    if _hint() is None or target is Target.ACCELERATOR:
        return reductions.rewritten(partial(work, widths[-1]), target)
    for place, lanes in enumerate(widths, 1):
        # Work on many lanes outweighs the runtime's, except in short loops.
        only_loops = lanes is not None and place == len(widths)
        is_whole = model.is_small and not (task.shared or only_loops)
        own = Target.KERNEL if is_whole else target
        run = partial(reductions.rewritten, partial(work, lanes), own)
        closed, shapes = jax.make_jaxpr(run, return_shape=True)()
        if all(map(is_safe, closed.eqns)):
            break

    def fits(eqn: Any) -> bool:
        names = [inner.primitive.name for inner in jaxprs.within(eqn)]
        if only_loops and names[0] not in jaxprs.BRANCHING:
            return False
        return (model.size <= _LARGE or len(names) <= _LONGEST_IF_LARGE) and is_safe(eqn)

    return jax.tree.unflatten(jax.tree.structure(shapes), _in_kernels(fits, closed))


def _in_kernels(fits: Callable[[Any], bool], closed: ClosedJaxpr, *arguments: Any) -> list:
    """Evaluates a program, with each stretch of operations that fit as a kernel."""

    def prepare(do_fit: bool, stretch: Jaxpr) -> Callable[..., list]:
        if not do_fit:
            eqns = [jaxprs.with_bodies_run_by(partial(_in_kernels, fits), e) for e in stretch.eqns]
            stretch = stretch.replace(eqns=eqns)
        run = partial(jaxprs.evaluate, stretch)
        is_long = sum(1 for _ in jaxprs.operations(stretch)) >= _SHORTEST
        return partial(_as_kernel, run) if do_fit and stretch.invars and is_long else run

    return jaxprs.in_stretches(closed, fits, prepare)(*arguments)


def _as_kernel(function: Callable[..., list], *arguments: Any) -> list:
    def run(*arguments: Any) -> tuple[list, Any]:
        firsts = (lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(1) for a in arguments)
        return function(*arguments), sum(first.astype("float32") for first in firsts)

    # XLA can abort on a kernel with an unused argument. So an entry of each is added up, and
    # barriers keep it from folding the arguments in or dropping that sum.
    kernel = cast(Callable, _hint())(run, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(kernel(*lax.optimization_barrier(arguments)))[0]
