"""Like `jax.jit`, but the host still drives each solve, and so compiles only the methods it needs.

What lies between the solves is compiled. A loop or a branch that holds one runs on the host.
"""

import functools
from collections.abc import Callable
from functools import partial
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
    return jaxprs.in_stretches(closed, lambda eqn: _leads_to_solve(eqn) and id(eqn), _stretch)


def _is_solve(eqn: Any) -> bool:
    return isinstance(eqn.params.get("job"), Solve)


def _leads_to_solve(eqn: Any) -> bool:
    is_open = eqn.primitive.name in ("jit", "while", "cond") and not jaxprs.is_mapped_loop(eqn)
    return any(map(_is_solve, jaxprs.within(eqn) if is_open else [eqn]))


def _stretch(leads_to_solve: Any, stretch: Jaxpr) -> Callable[..., list]:
    run, eqn = partial(jaxprs.evaluate, stretch), stretch.eqns[0]
    if not leads_to_solve or _is_solve(eqn):
        return run if leads_to_solve else jax.jit(run)
    names = "jaxpr", "cond_jaxpr", "body_jaxpr"
    parts = eqn.params.get("branches") or [eqn.params[n] for n in names if n in eqn.params]
    parts = list(map(_prepare, parts))

    def on_host(eqn: Any, *operands: Any) -> list:
        if eqn.primitive.name == "jit":
            return parts[0](*operands)
        if eqn.primitive.name == "cond":
            return parts[int(operands[0])](*operands[1:])
        (test, body), (of_test, of_body, state) = parts, jaxprs.while_parts(eqn, operands)
        while test(*of_test, *state)[0]:
            state = body(*of_body, *state)
        return state

    return lambda *inputs: jaxprs.walk(stretch, inputs, on_host)
