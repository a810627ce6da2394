"""Types that name a mesh, and within `shard_map` the axes along which a value differs by device.

The solver never communicates, so it runs without these marks, and F and G get theirs back.
"""

from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec


def axes_of(aval: Any) -> frozenset:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def typed(aval: Any, axes: frozenset) -> Any:
    if axes and aval.sharding.mesh.empty:
        aval = _moved(aval, jax.sharding.get_abstract_mesh())
    if hasattr(aval, "manual_axis_type"):
        return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
    return aval.update(vma=axes)


def axes_in(tree: Any) -> frozenset:
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(axes_of(jax.typeof(leaf)) for leaf in tracers))


def widened(value: Any, axes: frozenset) -> Any:
    missing = axes - axes_in(value)
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def marked(value: Any, axes: frozenset) -> Any:
    """`value`, with another mark. Unlike a cast, this never communicates when transposed."""
    return value if axes_in(value) == axes else _mark.bind(value, axes=axes)


_mark = Primitive("gcp_jax_mark")
_mark.def_impl(lambda value, axes: value)
_mark.def_abstract_eval(typed)
mlir.register_lowering(_mark, lambda _, value, axes: [value])
batching.defvectorized(_mark)
ad.deflinear2(_mark, lambda cotangent, value, axes: [marked(cotangent, axes_of(value.aval))])


def is_outer(mesh: Any) -> bool:
    """Whether this is the mesh of a whole program, of which one device's share is being traced."""
    return not (mesh.empty or mesh.manual_axes) and bool(
        jax.sharding.get_abstract_mesh().manual_axes
    )


def on_mesh(value: Any, mesh: Any) -> Any:
    """`value`, typed as whole on each device of `mesh`."""
    return _move.bind(value, mesh=mesh)


def _moved(aval: Any, mesh: Any) -> Any:
    return aval.update(sharding=NamedSharding(mesh, PartitionSpec(*[None] * aval.ndim)))


_move = Primitive("gcp_jax_on_mesh")
_move.def_abstract_eval(_moved)
mlir.register_lowering(_move, lambda _, value, mesh: [value])
batching.defvectorized(_move)
ad.deflinear2(_move, lambda cotangent, value, mesh: [on_mesh(cotangent, value.aval.sharding.mesh)])
