"""Like `jax.jit`, but the host still drives each solve, and so compiles only the methods it needs.

What lies between the solves is compiled. A loop or a branch that holds one runs on the host.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr

from gcp_jax._batching.driver import Solve
from gcp_jax._tracing import jaxprs


def host_driven(function: Callable) -> Callable:
    @functools.cache
    def prepared(treedef: Any, types: tuple) -> tuple[Callable, Any]:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*treedef.unflatten(types))
        return _prepare(closed), jax.tree.structure(shapes)

    def call(*arguments: Any) -> Any:
        leaves, treedef = jax.tree.flatten(arguments)
        run, structure = prepared(treedef, tuple(map(jax.typeof, leaves)))
        return structure.unflatten(run(*leaves))

    return call


def _prepare(closed: Any) -> Callable[..., list]:
    run = jaxprs.in_stretches(closed.jaxpr, lambda e: _leads_to_solve(e) and id(e), _stretch)
    return functools.partial(run, *closed.consts)


def _is_solve(eqn: Any) -> bool:
    return isinstance(eqn.params.get("job"), Solve)


def _leads_to_solve(eqn: Any) -> bool:
    is_open = eqn.primitive.name in ("jit", "while", "cond")
    return _is_solve(eqn) or (is_open and any(map(_is_solve, jaxprs.within(eqn))))


def _stretch(leads_to_solve: Any, stretch: Jaxpr) -> Callable[..., list]:
    run, eqn = functools.partial(jaxprs.evaluate, stretch), stretch.eqns[0]
    if not leads_to_solve:
        return jax.jit(run)
    if _is_solve(eqn):
        return run
    if eqn.primitive.name == "jit":
        return jaxprs.as_stretch(stretch, _prepare(eqn.params["jaxpr"]))
    if eqn.primitive.name == "cond":
        branches = list(map(_prepare, eqn.params["branches"]))
        return jaxprs.as_stretch(stretch, lambda index, *values: branches[int(index)](*values))
    test, body = (_prepare(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    split = eqn.params["cond_nconsts"]
    end = split + eqn.params["body_nconsts"]

    def loop(*values: Any) -> list:
        state = list(values[end:])
        while test(*values[:split], *state)[0]:
            state = body(*values[split:end], *state)
        return state

    is_batched = eqn.params["cond_jaxpr"].out_avals[0].shape
    return jax.jit(run) if is_batched else jaxprs.as_stretch(stretch, loop)
