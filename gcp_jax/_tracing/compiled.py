"""The compiled programs that the package keeps: the most recently used, and no more."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

# Each holds memory maps, of which a process may have some 65,000, and whatever its key refers to.
_MOST_KEPT = 256


@functools.lru_cache(maxsize=_MOST_KEPT)
def _jitted(function: Callable, *static: Any) -> Callable:
    return jax.jit(functools.partial(function, *static))


def cached_jit(function: Callable, static: int) -> Callable:
    """`jax.jit`, with that many static arguments first."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return _jitted(function, *arguments[:static])(*arguments[static:])
        except KeyboardInterrupt:  # after which JAX would compile this program anew at every call
            _jitted.cache_clear()
            raise

    return call


_probe = Primitive("gcp_jax_probe")
_probe.def_impl(lambda: True)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: False, multiple_results=False))


def is_eager() -> bool:
    """Whether operations run at once, rather than go into a program that is being traced."""
    return _probe.bind() is True
