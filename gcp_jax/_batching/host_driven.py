"""`jit`, under which the host still drives each solve, and so compiles only what is needed.

What lies between the solves is compiled. A loop or a branch that holds a solve runs on the host.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._tracing import jaxprs
from gcp_jax._tracing.compiled import is_eager


def jit(
    function: Callable | None = None,
    *,
    static_argnums: int | Iterable[int] | None = None,
    static_argnames: str | Iterable[str] | None = None,
) -> Callable:
    """Like `jax.jit`, but a solver's later methods are compiled only once an instance needs them.

    Most batches need only the first method, so the first call is much quicker. What lies between
    the solves is compiled as usual, and the host looks at the status of each solve. A solve inside
    `lax.scan`, `jax.checkpoint` or `shard_map` is out of its sight, and compiles whole. Inside
    another transformation, it is `jax.jit`.

    Args:
        function: Any function that `jax.jit` takes. Without one, this returns a decorator.
        static_argnums: As for `jax.jit`.
        static_argnames: Likewise.

    Returns:
        A function with the same results.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> import gcp_jax as gcp
        >>> root = lambda c: gcp.solve_ncp(lambda x: x**2 - c, 1.0).x
        >>> print(gcp.jit(jax.vmap(jax.grad(root)))(jnp.array([1.0, 4.0])).round(3))
        [0.5  0.25]
    """
    static: Any = {"static_argnums": static_argnums, "static_argnames": static_argnames}
    if function is None:
        return functools.partial(jit, **static)
    whole = jax.jit(function, **static)
    numbers, names = _static_arguments(function, static_argnums, static_argnames)
    prepared = functools.cache(_prepare)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        positions = {number % len(args) for number in numbers if -len(args) <= number < len(args)}
        dynamic = [a for k, a in enumerate(args) if k not in positions]
        leaves = jax.tree.leaves((dynamic, {k: a for k, a in kwargs.items() if k not in names}))
        if is_traced(leaves) or not is_eager():
            return whole(*args, **kwargs)
        traced = whole.trace(*args, **kwargs)  # which JAX remembers, and keys on its settings too
        if len(traced.jaxpr.in_avals) != len(leaves):  # it closes over a traced value
            return whole(*args, **kwargs)
        results = prepared(traced.jaxpr)(*leaves)
        return traced.out_tree.unflatten(
            a if isinstance(a, jax.Array) else jnp.asarray(a) for a in results
        )

    return call


def _static_arguments(function: Callable, numbers: Any, names: Any) -> tuple[set[int], set[str]]:
    """As in `jax.jit`, either of the two is inferred from the other if it is not given."""
    positions = {numbers} if isinstance(numbers, int) else set(numbers or ())
    keywords = {names} if isinstance(names, str) else set(names or ())
    if (numbers is None) == (names is None):
        return positions, keywords
    parameters = enumerate(inspect.signature(function).parameters.values())
    either = {k: p.name for k, p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD}
    chosen = {k: name for k, name in either.items() if k in positions or name in keywords}
    return positions | set(chosen), keywords | set(chosen.values())


def _prepare(closed: Any) -> Callable[..., list]:
    return jaxprs.in_stretches(closed, lambda eqn: _leads_to_solve(eqn) and id(eqn), _stretch)


def _is_solve(eqn: Any) -> bool:
    return "job" in eqn.params and eqn.params["job"].has_rare_work


def _parts(eqn: Any) -> list:
    """The programs of an equation that the host can run in its place."""
    name = eqn.primitive.name
    params = eqn.params
    if name == "while" and not jaxprs.is_mapped_loop(eqn):
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "custom_linear_solve":
        return [params["jaxprs"].solve]
    if name == "cond" and not params.get("branches_platforms"):
        return list(params["branches"])
    return [params["jaxpr"]] if name == "jit" else []


def _leads_to_solve(eqn: Any) -> bool:
    inner = (each for part in _parts(eqn) for each in part.eqns)
    return _is_solve(eqn) or any(map(_leads_to_solve, inner))


def _stretch(leads_to_solve: Any, stretch: Jaxpr) -> Callable[..., list]:
    if not leads_to_solve:
        return jax.jit(partial(jaxprs.evaluate, stretch))
    parts = list(map(_prepare, _parts(stretch.eqns[0])))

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
        test, body = parts
        of_test, of_body, state = jaxprs.while_parts(eqn, operands)
        while test(*of_test, *state)[0]:
            state = body(*of_body, *state)
        return state

    return lambda *inputs: jaxprs.walk(stretch, inputs, on_host)
