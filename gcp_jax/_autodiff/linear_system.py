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
from gcp_jax._batching.driver import sharing, with_shared_set_up
from gcp_jax._batching.job import Batch, Job
from gcp_jax._batching.one_kernel import fused
from gcp_jax._batching.table import widths
from gcp_jax._linalg import checked
from gcp_jax._linalg.control import Target, for_each, only_if
from gcp_jax._linalg.matrix import Jacobians, Matrix
from gcp_jax._linalg.vectors import finite_or_zero, positive_or_one, take
from gcp_jax._problem.model import Data
from gcp_jax._problem.task import Task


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
        unknown = jacobians.f.scale_columns((~self.known).astype(self.of_f.dtype))
        return Jacobians(unknown, None).combine(self.of_f, self.of_g)


@dataclasses.dataclass(frozen=True)
class LinearSolve(Job):
    moving: tuple[int, ...]  # the leaves of `Data` that the derivative is taken in
    has_x64: bool  # JAX's setting, under which the user's functions are evaluated
    is_transposed: bool = False
    is_quick: bool = False  # whether it makes only its first attempt, and gives NaN if that fails

    @property
    def uses_float64(self) -> bool:
        return self.model.has_entries or self.model.is_given_as_data

    @property
    def results(self) -> Any:
        return jax.ShapeDtypeStruct((self.model.size,), self.dtype)

    @property
    def has_rare_work(self) -> bool:
        return self.model.has_entries

    def on_host(self, run: Callable[[Job, Any], Array], batch: Batch) -> Array:
        if self.has_rare_work:
            x = run(dataclasses.replace(self, is_quick=True), None)
            if x.is_fully_addressable and not np.isnan(np.asarray(x)).any():
                return x
        return run(self, None)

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
        """By the dual method's set-up, if the matrix has one; and by its own factors otherwise."""
        batch = batch.widened() if self.model.is_given_as_data else batch
        first = Task(self.model, batch.take(0)[0].data, target, given_type=self.dtype)
        # A factorization needs many times the memory of a step, so it fills a device sooner.
        lanes = widths(first, is_whole=target is not Target.ACCELERATOR)[-1]

        def each(function: Callable, lanes: int | None, target: Target) -> Any:
            def one(number: Array) -> Any:
                system, b = batch.take(number)
                task = dataclasses.replace(first, data=system.data, target=target)
                return function(task, system, b, number)

            return batch.map(one, lanes, target)

        def by_factors(earlier: Any, task: Task, system: System, b: Array, number: Array) -> Array:
            x = jnp.zeros(b.shape, self.dtype)
            is_open = system.solved
            if earlier is not None:
                x, is_open = (take(part, number) for part in earlier)
            return only_if(is_open, lambda: self._factorized(task, system, b).astype(self.dtype), x)

        varies = batch.varying[0].data
        is_smoothed = first.data.smoothing is not None
        if is_smoothed or not self.model.has_range_space(sharing(batch, varies)):
            return reductions.rewritten(partial(each, partial(by_factors, None), lanes), target)
        if sharing(batch, varies) > 1:
            first = with_shared_set_up(first, batch.arguments[0].data)
        choices = widths(first, True, batch.size) if batch.shape else [None]
        x, is_open = fused(first, partial(each, self._by_range_space), choices)
        if self.is_quick:
            return jnp.where(is_open[:, None, None], jnp.nan, x)
        lanes = lanes if target is Target.ACCELERATOR else None  # few are left
        rest = partial(each, partial(by_factors, (x, is_open)), lanes)
        return only_if(is_open.any(), lambda: reductions.rewritten(rest, target), x)

    @property
    def _precision(self) -> checked.Precision:
        return checked.Precision(self.dtype, self.model.is_given_as_data)

    def _by_range_space(
        self, task: Task, system: System, b: Array, _: Array
    ) -> tuple[Array, Array]:
        """The answers, and whether they are still to be found."""
        pivots = task.pivots()
        M = task.affine_parts()[0]
        space = pivots.space
        inverse = partial(pivots.inverse, system.known)
        # M's transpose is M with the multipliers' signs changed.
        signs = jnp.where(space.is_variable | (not self.is_transposed), 1, -jnp.ones_like(b[0]))
        units = jnp.where(space.is_variable | space.is_eliminated, space.units, 1 / space.units)
        solve = partial(checked.estimated, M, inverse, precision=self._precision, units=units)
        x, is_right = for_each(solve, signs * b)
        x = jnp.where(system.solved, jnp.where(system.known, b, signs * x), 0)
        return x.astype(self.dtype), system.solved & ~is_right.all()

    def _factorized(self, task: Task, system: System, b: Array) -> Array:
        wide = jnp.result_type(float) if self.uses_float64 else self.dtype
        users_setting = partial(jax.enable_x64, self.has_x64 or task.x0.dtype == jnp.float64)
        with users_setting():
            point = task.linearize(system.x)
            is_pattern_wrong = task.missed_entries(point).any()

        def widened(tree: Any) -> Any:
            return jax.tree.map(lambda a: a.astype(wide) if a.dtype.kind == "f" else a, tree)

        def witness(seed: Array) -> Array:
            with users_setting():
                return self._generic_right_side(task, system, seed)

        is_reverse_only = any(function.has_reverse_rule for function in self.model.functions)
        weights = system._replace(of_f=widened(system.of_f), of_g=widened(system.of_g))
        jacobians = task.jacobians(point._replace(entries=widened(point.entries)))
        matrix = weights.matrix(jacobians)
        whole = jacobians.f if task.g_is_x else matrix
        matrices = (matrix.T, whole.T) if self.is_transposed else (matrix, whole)
        primal = self.model.kind.primal
        other = witness if self.is_transposed and not is_reverse_only else None
        precision = self._precision
        if self.model.kind.is_regularized:
            precision = precision._replace(given=wide)
        x = checked.solve(*matrices, widened(b), precision, primal, other, self.is_quick)
        return jnp.where(is_pattern_wrong, jnp.nan, x)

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
