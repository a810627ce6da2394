"""Like `jax.jit`, but the host still drives each solve, and so compiles only the methods it needs.

What lies between the solves is compiled. A loop or a branch that holds one runs on the host.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend.core import Jaxpr

from gcp_jax._tracing import jaxprs


def host_driven(function: Callable) -> Callable:
    @functools.cache
    def prepared(treedef: Any, types: tuple) -> tuple[Callable, Any]:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*treedef.unflatten(types))
        return prepare(closed), jax.tree.structure(shapes)

    def call(*arguments: Any) -> Any:
        leaves, treedef = jax.tree.flatten(arguments)
        run, structure = prepared(treedef, tuple(map(jax.typeof, leaves)))
        return structure.unflatten(run(*leaves))

    return call


def prepare(closed: Any) -> Callable[..., list]:
    return jaxprs.in_stretches(closed, lambda eqn: _leads_to_solve(eqn) and id(eqn), _stretch)


def _is_solve(eqn: Any) -> bool:
    return "job" in eqn.params and eqn.params["job"].has_rare_work


def _parts(eqn: Any) -> list:
    """The programs of an equation that the host can run in its place."""
    name, params = eqn.primitive.name, eqn.params
    if name == "while" and not jaxprs.is_mapped_loop(eqn):
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "custom_linear_solve":
        return [params["jaxprs"].solve]
    if name == "cond" and not params.get("branches_platforms"):
        return list(params["branches"])
    return [params["jaxpr"]] if name == "jit" else []


def _leads_to_solve(eqn: Any) -> bool:
    return _is_solve(eqn) or any(
        _leads_to_solve(inner) for part in _parts(eqn) for inner in part.eqns
    )


def _stretch(leads_to_solve: Any, stretch: Jaxpr) -> Callable[..., list]:
    if not leads_to_solve:
        return jax.jit(partial(jaxprs.evaluate, stretch))
    parts = list(map(prepare, _parts(stretch.eqns[0])))

    def on_host(eqn: Any, *operands: Any) -> list:
        if _is_solve(eqn):
            return eqn.primitive.bind(*operands, **eqn.params)
        if eqn.primitive.name == "custom_linear_solve":
            lengths = eqn.params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            return parts[0](*operands[first : first + lengths.solve], *operands[sum(lengths) :])
        if eqn.primitive.name == "jit":
            return parts[0](*operands)
        if eqn.primitive.name == "cond":
            return parts[int(operands[0])](*operands[1:])
        (test, body), (of_test, of_body, state) = parts, jaxprs.while_parts(eqn, operands)
        while test(*of_test, *state)[0]:
            state = body(*of_body, *state)
        return state

    return lambda *inputs: jaxprs.walk(stretch, inputs, on_host)
