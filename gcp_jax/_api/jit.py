"""`jit`."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from gcp_jax._batching.host_driven import prepare
from gcp_jax._inputs.pytrees import is_traced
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

    @functools.cache
    def prepared(closed: Any) -> Callable[..., list]:
        return prepare(closed)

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
