"""Hands a sparse matrix to NumPy code. The matrix outlives the call, and so do its factors."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from gcp_jax._linalg.control import Target

buffer_callback: Callable | None
try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None

_REMEMBERED = 2  # a derivative may need a matrix and its regularized form by turns


class HostMatrix:
    """In coordinate form. The arrays are kept as bytes, which are quick to compare."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, size: int):
        self.positions = (size, rows.tobytes(), columns.tobytes())
        self.values = entries.tobytes()
        self.rows, self.columns = (np.frombuffer(a, rows.dtype) for a in self.positions[1:])
        self.entries = np.frombuffer(self.values, entries.dtype)
        self.size = size
        self.lu: Callable[[np.ndarray], np.ndarray] | None = None

    @functools.cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.entries).all())

    @functools.cached_property
    def csr(self) -> Any:
        coordinates = self.entries.astype(np.float64), (self.rows, self.columns)
        matrix = scipy.sparse.csr_array(coordinates, (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix


_recent: list[HostMatrix] = []


def _recall(matrix: HostMatrix) -> HostMatrix:
    """A callback cannot return a factorization, so one for an equal matrix is used again."""
    known = list(_recent)  # other threads may call too
    for other in known:
        if other.values == matrix.values and other.positions == matrix.positions:
            matrix = other
    _recent[:] = [matrix, *(other for other in known if other is not matrix)][:_REMEMBERED]
    return matrix


@dataclasses.dataclass(frozen=True)
class _Callback:
    """`routine(matrix, *vectors)`, on floats sent as 32-bit words. A breakdown gives NaN."""

    routine: Callable[..., np.ndarray]
    size: int
    dtype: np.dtype

    @np.errstate(all="ignore")
    def __call__(self, rows: Any, columns: Any, *words: Any) -> np.ndarray:
        entries, *vectors = (np.asarray(a).ravel().view(self.dtype) for a in words)
        matrix = _recall(HostMatrix(np.asarray(rows), np.asarray(columns), entries, self.size))
        x = np.full_like(vectors[-1], np.nan)
        if matrix.is_finite and np.isfinite(vectors[-1]).all():
            with contextlib.suppress(RuntimeError):  # SuperLU's report of a singular matrix
                x[:] = self.routine(matrix, *(a.astype(float) for a in vectors))
        return x.view(np.uint32).reshape(words[-1].shape)


class _InPlace(_Callback):
    def __call__(self, _: Any, result: Any, *operands: Any) -> Any:
        np.asarray(result)[...] = super().__call__(*operands)


def call(routine: Callable[..., np.ndarray], matrix: Any, *vectors: Array) -> Array:
    """`routine(matrix, *vectors)`, which is pure, and whose result is shaped like the last vector.

    Floats travel as 32-bit words, since the callback's thread may not have x64 enabled.
    `pure_callback` copies large operands on the thread pool that is running the program, and on
    one core then waits for ever. So the CPU reads the program's own buffers, which is faster too.
    """
    words = [lax.bitcast_convert_type(a, jnp.uint32) for a in (matrix.entries, *vectors)]
    like = jax.ShapeDtypeStruct(words[-1].shape, jnp.uint32)
    job = (routine, matrix.size, vectors[-1].dtype)
    is_cpu = matrix.target is not Target.ACCELERATOR
    if buffer_callback and is_cpu and jax.default_backend() == "cpu":
        run = buffer_callback(_InPlace(*job), like, vmap_method="sequential")
    else:
        run = partial(jax.pure_callback, _Callback(*job), like, vmap_method="sequential")
    return lax.bitcast_convert_type(run(matrix.rows, matrix.columns, *words), vectors[-1].dtype)
