"""Calls NumPy code from a compiled program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gcp_jax._linalg.vectors import on_accelerator

buffer_callback: Callable | None
try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None


@dataclasses.dataclass(frozen=True)
class _InPlace:
    function: Callable[..., np.ndarray]

    def __call__(self, _: Any, result: Any, *operands: Any) -> None:
        np.asarray(result)[...] = self.function(*map(np.asarray, operands))


def call(function: Callable[..., np.ndarray], *operands: Array) -> Array:
    """`function(*operands)`, which is pure, and whose result is shaped like its last operand.

    `pure_callback` copies large operands on the thread pool that is running the program, and on
    one core then waits for ever. So the CPU reads the program's own buffers, which is faster too.
    """
    like = jax.ShapeDtypeStruct(operands[-1].shape, operands[-1].dtype)
    if buffer_callback is None or on_accelerator() or jax.default_backend() != "cpu":
        return jax.pure_callback(function, like, *operands, vmap_method="sequential")
    return buffer_callback(_InPlace(function), like, vmap_method="sequential")(*operands)
