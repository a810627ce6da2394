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
    return aval.manual_axis_type.varying


def typed(aval: Any, axes: frozenset) -> Any:
    if axes and aval.sharding.mesh.empty:
        aval = _moved(aval, jax.sharding.get_abstract_mesh())
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def axes_in(tree: Any) -> frozenset:
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(axes_of(jax.typeof(leaf)) for leaf in tracers))


def widened(value: Any, axes: frozenset) -> Any:
    missing = axes - axes_in(value)
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def marked(value: Any, axes: frozenset) -> Any:
    """`value`, with another mark. Unlike a cast, this never communicates when transposed."""
    return value if axes_in(value) == axes else _retype.bind(value, axes=axes, mesh=None)


def on_mesh(value: Any, mesh: Any) -> Any:
    """`value`, typed as whole on each device of `mesh`."""
    return _retype.bind(value, axes=None, mesh=mesh)


def is_outer(mesh: Any) -> bool:
    """Whether this is the mesh of a whole program, of which one device's share is being traced."""
    is_share = bool(jax.sharding.get_abstract_mesh().manual_axes)
    return is_share and not (mesh.empty or mesh.manual_axes)


def _moved(aval: Any, mesh: Any) -> Any:
    return aval.update(sharding=NamedSharding(mesh, PartitionSpec(*[None] * aval.ndim)))


def _transpose(cotangent: Any, value: Any, axes: Any, mesh: Any) -> list:
    if mesh is None:
        return [marked(cotangent, axes_of(value.aval))]
    return [on_mesh(cotangent, value.aval.sharding.mesh)]


_retype = Primitive("gcp_jax_retype")
_retype.def_impl(lambda value, **_: value)
_retype.def_abstract_eval(lambda a, axes, mesh: typed(a, axes) if mesh is None else _moved(a, mesh))
mlir.register_lowering(_retype, lambda _, value, **__: [value])
batching.defvectorized(_retype)
ad.deflinear2(_retype, _transpose)
