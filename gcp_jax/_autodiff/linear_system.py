"""The linear solve of a derivative: once for each instance, however many directions are asked."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._batching import driver, table
from gcp_jax._batching.job import Batch, Job, in_blocks, one_by_one
from gcp_jax._batching.one_kernel import fused
from gcp_jax._linalg import checked, shortcuts
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.dense.solves import LARGEST_ELIMINATED
from gcp_jax._linalg.kkt import Kkt
from gcp_jax._linalg.matrix import Jacobians, Matrix
from gcp_jax._linalg.vectors import finite_or_zero, on_accelerator, positive_or_one, where_needed
from gcp_jax._problem.model import NOTHING_SHARED, Affine, Data, Instances, Quadratic, Shared


class System(NamedTuple):
    """(diag(of_f) ∇Fᵀ + diag(of_g) ∇Gᵀ) dx = b, without the columns of the `known` variables."""

    data: Data
    x: Array
    of_f: Array
    of_g: Array
    known: Array
    solved: Array
    right_side: Array  # within the solver, any number of them along a first axis

    def matrix(self, jacobians: Jacobians) -> Matrix:
        if jacobians.g is not None:
            return jacobians.combine(self.of_f, self.of_g)
        unknown = jacobians.f.scale_columns((~self.known).astype(self.x.dtype))
        return Jacobians(unknown, None).combine(self.of_f, self.of_g)


@dataclasses.dataclass(frozen=True)
class LinearSolve(Job):
    moving: tuple[int, ...]  # the leaves of `Data` that the derivative is taken in
    has_dual: bool  # whether the dual method is listed, and so its factorization worth trying
    is_transposed: bool = False

    @property
    def results(self) -> Any:
        return jax.ShapeDtypeStruct((self.model.size,), self.dtype)

    def one(self, system: System) -> Array:
        leaves, treedef = jax.tree.flatten(system._replace(right_side=system.right_side[None]))
        return self._each_instance(Batch(treedef, tuple(leaves), (), ((),) * len(leaves)))[0]

    def many(self, batch: Batch) -> Array:
        """Levels of `vmap` that vary only the right side are directions, and share the factors."""
        levels = range(len(batch.shape))
        own = [k for k in levels if any(flags[k] for flags in batch.varies[:-1])]
        directions = [k for k in levels if k not in own]
        order, shape = own + directions, tuple(batch.shape[k] for k in own)
        spread = [
            length if flag else 1
            for length, flag in zip(batch.shape, batch.varies[-1], strict=True)
        ]
        b = jnp.broadcast_to(batch.leaves[-1].reshape(*spread, -1), (*batch.shape, self.model.size))
        b = b.transpose(*order, -1).reshape(
            *shape, math.prod(batch.shape[k] for k in directions), -1
        )
        varies = [tuple(flags[k] for k in own) for flags in batch.varies[:-1]]
        instances = Batch(
            batch.treedef, (*batch.leaves[:-1], b), shape, (*varies, (True,) * len(own))
        )
        x = self._each_instance(instances)
        x = x.reshape(*(batch.shape[k] for k in order), -1)
        return x.transpose(*map(order.index, levels), -1)

    def _each_instance(self, batch: Batch) -> Array:
        """The last two leaves of a `System` are `solved` and the right sides."""
        lanes = driver.lane_count(self.model)
        if not self._has_shortcut(batch):
            return self._over(batch, self._solve, lanes)
        shared = NOTHING_SHARED
        if batch.shape and isinstance(self.model.f, Quadratic):
            shared = driver.shared_by(batch, self.model, factorizes=True)
        ways = [
            functools.partial(self._over, batch, self._shortcut, width, shared)
            for width in table.first_widths(self.model, lanes)
        ]
        x, is_right = fused(self.model, *ways)
        numbers = jnp.arange(batch.size, dtype=jnp.int32).reshape(is_right.shape)
        is_open = (batch.take(numbers).solved if batch.shape else batch.leaves[-2]) & ~is_right
        rest = dataclasses.replace(
            batch,
            leaves=(*batch.leaves[:-2], is_open.reshape(batch.shape), batch.leaves[-1]),
            varies=(*batch.varies[:-2], batch.varies[-1], batch.varies[-1]),
        )
        x = jnp.where(is_right[..., None, None], x, 0)
        lanes = lanes if on_accelerator() else None  # the few that are left
        return lax.cond(
            jnp.any(is_open), lambda: x + self._over(rest, self._solve, lanes), lambda: x
        )

    def _over(
        self, batch: Batch, function: Callable, lanes: int | None, shared: Shared = NOTHING_SHARED
    ) -> Any:
        """`function(instances, system)` for all of a batch, in that many lanes or one by one."""

        def alone(system: System) -> Any:
            return function(Instances(self.model, system.data, shared=shared), system)

        def block(first: Array, size: int) -> Any:
            taken, axes = batch.take(first + jnp.arange(size, dtype=jnp.int32)), batch.axes
            arrays = jax.vmap(lambda *a: a, axes[1:], -1, axis_size=size)(*taken[1:])
            instances = Instances(self.model, taken.data, axes.data, size, shared)
            results = function(instances, System(taken.data, *arrays))
            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results)

        if not batch.shape:
            return alone(batch.treedef.unflatten(batch.leaves))
        return one_by_one(alone, batch) if lanes is None else in_blocks(block, batch.size, lanes)

    def _has_shortcut(self, batch: Batch) -> bool:
        """For QPs and LCPs, whose solves cost much less than `checked` does."""
        model, data = self.model, batch.treedef.unflatten(batch.leaves).data
        if model.jacobian != "dense" or data.smoothing is not None:
            return False
        if isinstance(model.f, Quadratic):
            return self.has_dual
        is_reduced = model.size > LARGEST_ELIMINATED and not on_accelerator()
        return isinstance(model.f, Affine) and is_reduced

    def _shortcut(self, instances: Instances, system: System) -> tuple[Array, Array]:
        M = instances.affine_parts()[0]
        given = system.known, system.right_side, system.solved, self.is_transposed
        if isinstance(M, Kkt):
            return shortcuts.of_qp(M, instances.range_space(), *given)
        return shortcuts.of_lcp(cast(Dense, M), *given)

    def _solve(self, instances: Instances, system: System) -> Array:
        def compute() -> Array:
            point = instances.linearize(system.x)
            matrix, witness = system.matrix(instances.jacobians(point)), None
            if self.is_transposed:
                matrix = matrix.T
                if not any(function.has_reverse_rule for function in self.model.functions):
                    witness = functools.partial(self._generic_right_side, instances, system)
            x = checked.solve(matrix, system.right_side, system.solved, witness, self.model.primal)
            return jnp.where(jnp.any(instances.missed_entries(point), axis=0), jnp.nan, x)

        return where_needed(system.solved, compute, jnp.zeros_like(system.right_side))

    def _generic_right_side(self, instances: Instances, system: System, seed: Array) -> Array:
        """The b of a generic change of the parameters. If that has an answer, they all have."""
        leaves, treedef = jax.tree.flatten(instances.data)
        g = instances.values(system.x)[1]
        is_upper = instances.upper - g < g - instances.lower

        def rows(moved: dict[int, Any]) -> Array:
            data = jax.tree.unflatten(treedef, [moved.get(k, a) for k, a in enumerate(leaves)])
            changed = dataclasses.replace(instances, data=data)
            bound = jnp.where(system.of_g > 0, jnp.where(is_upper, changed.upper, changed.lower), 0)
            f, g = changed.values(
                jnp.where(system.known, system.x + bound - jax.lax.stop_gradient(bound), system.x)
            )
            return jnp.where(system.known, 0, system.of_f * f + system.of_g * (g - bound))

        at_rest = {k: jnp.asarray(leaves[k]) for k in self.moving}
        tangents = {k: _irregular_like(leaf, k + 0.37 * seed) for k, leaf in at_rest.items()}
        return jax.jvp(rows, (at_rest,), (tangents,))[1]


def _irregular_like(array: Array, seed: Array) -> Array:
    """In the units of each entry. It is computed, not stored, since a parameter may be large."""
    sizes = finite_or_zero(jnp.abs(array))
    sizes = jnp.where(sizes > 0, sizes, positive_or_one(jnp.max(sizes, initial=0)))
    numbers = jnp.arange(array.size, dtype=array.real.dtype).reshape(array.shape)
    angles = (1 + seed.astype(numbers.dtype)) * (1 + 12.9898 * numbers) + 3 * jnp.sin(numbers)
    return sizes * (jnp.exp(1j * angles) if jnp.iscomplexobj(array) else jnp.sin(angles))
