"""Sparsity patterns: given or detected, and coloured with asdex."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.extend.core
import numpy as np

from gcp_jax._extras import require
from gcp_jax._pattern import Pattern


class Colouring(NamedTuple):
    """Columns of one colour share no row, so one product J @ seed yields them all.

    `rows` and `columns` place the entries of those products, laid end to end. A row without a
    column of some colour has a zero there, which is put on the diagonal.
    """

    rows: Any
    columns: Any
    seeds: Any  # (colours, n), True where a column has that colour


def _asdex() -> ModuleType:
    # asdex 0.5.2 imports this class from a private module of JAX, which has lost it by 0.12.1.
    private = getattr(sys.modules.get("jax._src.core"), "__dict__", {})
    is_lent = "ClosedJaxpr" not in private
    private.setdefault("ClosedJaxpr", jax.extend.core.ClosedJaxpr)
    try:
        return require("asdex", extra="sparse", purpose="Options(jacobian='sparse')")
    finally:
        if is_lent:
            del private["ClosedJaxpr"]


@functools.lru_cache(maxsize=8)
def colour(pattern: Pattern) -> Colouring:
    asdex, size = _asdex(), pattern.size
    positions = np.frombuffer(pattern.positions, np.int64)
    rows, columns = (index.astype(np.int32) for index in np.divmod(positions, size))
    colours, count = asdex.color_cols(asdex.SparsityPattern.from_coo(rows, columns, (size, size)))
    colours = np.maximum(colours, 0).astype(np.int32)  # an empty column has none
    seeds = np.arange(max(count, 1))[:, None] == colours
    all_rows = np.tile(np.arange(size, dtype=np.int32), len(seeds))
    all_columns = all_rows.copy()
    all_columns[colours[columns].astype(np.int64) * size + rows] = columns
    return Colouring(all_rows, all_columns, seeds)


@dataclasses.dataclass(frozen=True)
class Probe:
    """`function(x, *unknowns)`, hashable by a `key` that settles its pattern."""

    key: Hashable
    function: Callable[..., jax.Array] = dataclasses.field(compare=False)
    arguments: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=8)
def detect(probe: Probe) -> Pattern:
    """The pattern of a function whose output is one or more stacked vectors of x's size."""
    asdex, size = _asdex(), probe.arguments[0].size
    samples = [np.zeros(argument.shape, argument.dtype) for argument in probe.arguments]
    try:
        found = asdex.jacobian_sparsity(probe.function, *samples)
    except NotImplementedError as error:
        raise ValueError(
            f"The Jacobian's pattern could not be detected ({str(error).splitlines()[0]}). "
            "Give it as Options(jacobian='sparse', sparsity=matrix), or use "
            "Options(jacobian='matrix-free')."
        ) from error
    return Pattern.at(np.asarray(found.rows) % size, found.cols, size)
