"""Keeps each instance of a sharded batch on its own device.

The drivers take instances in any order, which XLA could only partition by gathering them. So they
run under `shard_map`, each on its device's share, and see no sharding at all.
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding

from gcp_jax._tracing import varying


def _by_level(
    operands: Sequence[Any], varies: tuple, read: Callable[[Any], Sequence]
) -> list[list]:
    """For each level of `vmap`, what `read` says of that axis in each operand that has it."""
    levels: list[list] = [[] for _ in varies[0]]
    for operand, flags in zip(operands, varies, strict=True):
        own = [level for level, flag in zip(levels, flags, strict=True) if flag]
        for level, value in zip(own, read(operand) if own else (), strict=False):
            level.append(value)
    return levels


def grid(operands: Sequence[Any], varies: tuple) -> tuple[int, ...]:
    return tuple(lengths[0] for lengths in _by_level(operands, varies, lambda a: a.shape))


def _mesh(types: Sequence[Any]) -> Any:
    return next((a.sharding.mesh for a in types if not a.sharding.mesh.empty), None)


def _explicit_axes(types: Sequence[Any], varies: tuple) -> list[Any]:
    levels = _by_level(types, varies, lambda a: (*a.sharding.spec, *[None] * a.ndim))
    return [next((name for name in names if name), None) for names in levels]


def result_type(one: Any, types: Sequence[Any], varies: tuple) -> Any:
    """A result is sharded as the batch is, and differs between devices wherever an operand does."""
    mesh = _mesh(types)
    sharding = None
    if mesh is not None:
        spec = jax.P(*_explicit_axes(types, varies), *[None] * len(one.shape))
        sharding = NamedSharding(mesh, spec)
    result = jax.core.ShapedArray(grid(types, varies) + one.shape, one.dtype, sharding=sharding)
    return varying.typed(result, frozenset().union(*map(varying.axes_of, types)))


def plain(context: Any) -> Any:
    """A lowering context in which no value is marked as differing between devices."""
    inputs = [varying.typed(a, frozenset()) for a in context.avals_in]
    outputs = [varying.typed(a, frozenset()) for a in context.avals_out]
    return context.replace(avals_in=inputs, avals_out=outputs)


def on_each_device(run: Callable, context: Any, varies: tuple) -> Callable:
    types = context.avals_in
    mesh = _mesh(types)
    if mesh is None:
        return run
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    names = {name for name, kind in kinds.items() if kind != AxisType.Manual}
    if not names:
        return run
    # Types do not show how an automatic axis is used, so it is given to the first level it divides.
    explicit = _explicit_axes(types, varies)
    lengths = grid(types, varies)
    axes = list(explicit)
    automatic = tuple(n for n, kind in kinds.items() if kind == AxisType.Auto)
    count = math.prod(mesh.shape[name] for name in automatic)
    for level, length in enumerate(lengths):
        if automatic and axes[level] is None and isinstance(length, int) and length % count == 0:
            axes[level] = automatic
            automatic = ()

    def placed(operand: Any, flags: tuple) -> Any:
        if AxisType.Explicit not in mesh.axis_types:
            return operand
        return jax.sharding.reshard(operand, NamedSharding(mesh, jax.P(*compress(explicit, flags))))

    specs = tuple(jax.P(*compress(axes, flags)) for flags in varies)
    sharded = jax.shard_map(
        run, mesh=mesh, in_specs=specs, out_specs=jax.P(*axes), axis_names=names, check_vma=False
    )
    return lambda *operands: sharded(*map(placed, operands, varies))
