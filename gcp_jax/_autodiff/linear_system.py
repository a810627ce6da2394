"""The linear solve of a derivative: once for each instance, however many directions are asked."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._batching import reductions
from gcp_jax._batching.job import Batch, Job
from gcp_jax._batching.one_kernel import fused
from gcp_jax._batching.table import widths
from gcp_jax._linalg import checked
from gcp_jax._linalg.control import Target, only_if
from gcp_jax._linalg.matrix import Jacobians, Matrix
from gcp_jax._linalg.vectors import finite_or_zero, positive_or_one, take
from gcp_jax._problem.model import Data
from gcp_jax._problem.task import Shared, Task


class System(NamedTuple):
    """(diag(of_f) ∇Fᵀ + diag(of_g) ∇Gᵀ) dx = b, without the columns of the `known` variables."""

    data: Data
    x: Array
    of_f: Array
    of_g: Array
    known: Array
    solved: Array

    def matrix(self, jacobians: Jacobians) -> Matrix:
        if jacobians.g is not None:
            return jacobians.combine(self.of_f, self.of_g)
        unknown = jacobians.f.scale_columns((~self.known).astype(self.x.dtype))
        return Jacobians(unknown, None).combine(self.of_f, self.of_g)


@dataclasses.dataclass(frozen=True)
class LinearSolve(Job):
    moving: tuple[int, ...]  # the leaves of `Data` that the derivative is taken in
    is_transposed: bool = False

    @property
    def results(self) -> Any:
        return jax.ShapeDtypeStruct((self.model.size,), self.dtype)

    def run(self, batch: Batch, target: Target) -> Array:
        """It takes a `System` and b. Levels of `vmap` that vary only b share the factors."""
        *parts, b = batch.leaves
        *varies, b_varies = batch.varies
        is_own = [any(flags) for flags in zip(*varies, strict=True)]
        order = sorted(range(len(is_own)), key=lambda level: not is_own[level])
        own = lambda levels: tuple(itertools.compress(levels, is_own))  # noqa: E731
        b = jnp.expand_dims(b, [level for level, flag in enumerate(b_varies) if not flag])
        b = jnp.broadcast_to(b, (*batch.shape, self.model.size)).transpose(*order, -1)
        leaves = *parts, b.reshape(*own(batch.shape), -1, self.model.size)
        instances = Batch(batch.treedef, leaves, own(batch.shape), (*map(own, varies), own(is_own)))
        return self._solve(instances, target).reshape(b.shape).transpose(*np.argsort(order), -1)

    def _solve(self, batch: Batch, target: Target) -> Array:
        """By a shortcut, if the matrix has one; and by `checked` where that is in doubt."""
        first = Task(self.model, batch.take(0)[0].data, target)
        choices, is_cpu = widths(self.model, target), target is not Target.ACCELERATOR
        # A checked solve needs many times the memory of a step, so it fills a device sooner.
        lanes = widths(self.model, target, is_whole=is_cpu)[-1]

        def quickly(number: Array, target: Target) -> tuple[Array, Array]:
            system, b = batch.take(number)
            task = Task(self.model, system.data, target, shared=shared)
            x, is_right = task.shortcut(system.known, b, self.is_transposed)
            return jnp.where(system.solved, x, 0), system.solved & ~is_right

        def fully(earlier: Any, number: Array, target: Target) -> Array:
            system, b = batch.take(number)
            solve = partial(self._checked, Task(self.model, system.data, target), system, b)
            if earlier is None:
                return only_if(system.solved, solve, jnp.zeros_like(b))
            return only_if(take(earlier[1], number), solve, take(earlier[0], number))

        def each(function: Callable, lanes: int | None, target: Target) -> Any:
            return batch.map(partial(function, target=target), lanes, target)

        if not first.has_shortcut:
            return reductions.rewritten(partial(each, partial(fully, None), lanes), target)
        shared = first.for_batch(batch.varying[0].data) if batch.shape else Shared()
        x, is_open = fused(self.model, target, *(partial(each, quickly, w) for w in choices))
        rest = partial(each, partial(fully, (x, is_open)), None if is_cpu else lanes)
        return only_if(is_open.any(), lambda: reductions.rewritten(rest, target), x)

    def _checked(self, task: Task, system: System, b: Array) -> Array:
        point = task.linearize(system.x)
        matrix, witness = system.matrix(task.jacobians(point)), None
        if self.is_transposed and not any(f.has_reverse_rule for f in self.model.functions):
            witness = partial(self._generic_right_side, task, system)
        matrix = matrix.T if self.is_transposed else matrix
        x = checked.solve(matrix, b, self.model.kind.primal, witness)
        return jnp.where(task.missed_entries(point).any(), jnp.nan, x)

    def _generic_right_side(self, task: Task, system: System, seed: Array) -> Array:
        """The b of a generic change of the parameters. If that has an answer, they all have."""
        g = task.values(system.x)[1]
        is_upper = task.upper - g < g - task.lower

        def rows(moved: dict[int, Any]) -> Array:
            changed = dataclasses.replace(task, data=with_leaves(task.data, moved))
            bound = jnp.where(system.of_g > 0, jnp.where(is_upper, changed.upper, changed.lower), 0)
            x = jnp.where(system.known, system.x + bound - lax.stop_gradient(bound), system.x)
            f, g = changed.values(x)
            return jnp.where(system.known, 0, system.of_f * f + system.of_g * (g - bound))

        at_rest = {k: jnp.asarray(jax.tree.leaves(task.data)[k]) for k in self.moving}
        tangents = {k: _irregular_like(leaf, k + 0.37 * seed) for k, leaf in at_rest.items()}
        return jax.jvp(rows, (at_rest,), (tangents,))[1]


def with_leaves(tree: Any, new: dict[int, Any]) -> Any:
    """With those leaves replaced, by their numbers."""
    leaves, treedef = jax.tree.flatten(tree)
    return jax.tree.unflatten(treedef, [new.get(k, leaf) for k, leaf in enumerate(leaves)])


def _irregular_like(array: Array, seed: Array) -> Array:
    """In the units of each entry. It is computed, not stored, since a parameter may be large."""
    sizes = finite_or_zero(jnp.abs(array))
    sizes = jnp.where(sizes > 0, sizes, positive_or_one(jnp.max(sizes, initial=0)))
    numbers = jnp.arange(array.size, dtype=array.real.dtype).reshape(array.shape)
    angles = (1 + seed.astype(numbers.dtype)) * (1 + 12.9898 * numbers) + 3 * jnp.sin(numbers)
    return sizes * (jnp.exp(1j * angles) if jnp.iscomplexobj(array) else jnp.sin(angles))
