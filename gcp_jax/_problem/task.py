"""One instance, as the methods, the judge and the derivative see it."""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._linalg.control import FROM_USER, Target, marked
from gcp_jax._linalg.kkt.pivoting import Pivots
from gcp_jax._linalg.kkt.range_space import RangeSpace
from gcp_jax._linalg.matrix import Jacobians, Linear, Matrix, equilibrate
from gcp_jax._linalg.matrix_free import MatrixFree
from gcp_jax._linalg.vectors import all_finite, generic, indices
from gcp_jax._options import DEFAULT, Options
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks, slacks_of
from gcp_jax._problem.affine import Affine, Quadratic
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.storage import Storage
from gcp_jax._tolerances import epsilon, half_precision
from gcp_jax._tracing.closures import Program


@functools.lru_cache(maxsize=16)
def _differentiator(storage: Storage, function: Program) -> Callable:
    """Traced once, however many methods call it."""
    differentiate = partial(storage.differentiate, function)
    return marked(FROM_USER, differentiate) if isinstance(function, Program) else differentiate


@dataclasses.dataclass(frozen=True)
class Task:
    model: Model
    data: Data
    target: Target = Target.CPU
    options: Options = DEFAULT
    shared: RangeSpace | None = None  # the dual method's set-up, if a whole batch has the same
    given_type: Any = None  # of the user's data, if the task's own may be wider
    had_value: Any = None  # the rows of F that count as undefined where they fade away

    @property
    def x0(self) -> Array:
        return self.data.x0

    @property
    def tol(self) -> Array:
        return self.data.tol

    @property
    def has_given_tol(self) -> Array:
        """Whether `tol` alone decides what is solved."""
        return ~self.data.has_default_tol if self.options.scaling else jnp.array(True)

    @property
    def precision(self) -> np.dtype:
        """The type of the user's data, which decides what is consistent or dependent."""
        return self.given_type or self.x0.dtype

    @property
    def data_epsilon(self) -> float:
        return float(np.finfo(self.precision).eps)

    @property
    def is_widened(self) -> bool:
        return self.precision != self.x0.dtype

    def as_given(self, tree: Any) -> Any:
        """With its floats in the user's precision."""
        is_wide = lambda a: a.dtype == self.x0.dtype  # noqa: E731
        return jax.tree.map(lambda a: a.astype(self.precision) if is_wide(a) else a, tree)

    def accuracy(self, dtype: Any) -> float:
        """The share of its terms by which a row of a success may miss, in this precision."""
        if dtype != jnp.float64:
            return 1e-5
        return 1e-11 if self.model.is_affine and self.model.has_entries else 1e-7

    @property
    def goal(self) -> float:
        """The share at which a method has nothing more to gain."""
        is_exact = self.model.is_affine and self.model.has_entries
        if self.x0.dtype != jnp.float64 or is_exact and not self.is_widened:
            return 16 * epsilon(self.x0)
        # The forces of a contact problem rest on a compliance that is far below its accuracy.
        if self.model.is_given_as_data and self.model.has_entries:
            return 1e-9 if self.is_widened and not is_exact else 1e-12
        return 1e-8

    @property
    def lower(self) -> Array:
        return jnp.broadcast_to(self.data.lower, self.x0.shape)

    @property
    def upper(self) -> Array:
        return jnp.full_like(self.x0, jnp.inf if self.data.upper is None else self.data.upper)

    @property
    def g_is_x(self) -> bool:
        return self.model.g is None

    @property
    def is_equation(self) -> Array:
        return (self.lower == -jnp.inf) & (self.upper == jnp.inf)

    @property
    def is_primal(self) -> Array:
        return indices(self.x0) < self.model.kind.primal

    @property
    def has_hidden_terms(self) -> bool:
        """Whether terms may cancel inside F, where no slope shows them."""
        return isinstance(self.model.f, Program)

    def clip(self, values: Array) -> Array:
        return jnp.clip(values, self.lower, self.upper)

    def slacks(self, f: Array, g: Array) -> Slacks:
        return slacks_of(f, g, self.lower, None if self.data.upper is None else self.upper)

    def nearer_bound(self, g: Array) -> Array:
        if self.data.upper is None:
            return self.lower
        return jnp.where(self.upper - g < g - self.lower, self.upper, self.lower)

    def _value(self, function: Any, constants: tuple, x: Array) -> Array:
        if isinstance(function, Program):
            return marked(FROM_USER, function)(x, constants)
        return x if function is None else function(x, constants)

    def values(self, x: Array) -> tuple[Array, Array]:
        return self._value(self.model.f, self.data.f, x), self._value(self.model.g, self.data.g, x)

    def _differentiate(self, function: Any, constants: tuple, x: Array) -> tuple[Array, Any]:
        if function is None or isinstance(function, Affine) or not self.model.has_entries:
            return self._value(function, constants, x), None
        return _differentiator(self.model.storage, function)(x, constants, self.data.storage)

    def linearize(self, x: Array) -> Point:
        f, of_f = self._differentiate(self.model.f, self.data.f, x)
        g, of_g = self._differentiate(self.model.g, self.data.g, x)
        if isinstance(of_f, Array):
            # A row of F that a bound makes irrelevant may have an infinite slope, like √x at 0.
            idle = jnp.where(f > 0, g <= self.lower, g >= self.upper)
            idle = self.model.storage.by_entry(idle, self.data.storage)
            of_f = jnp.where(idle & ~jnp.isfinite(of_f), 0, of_f)
        point = Point(x, f, g, (of_f, of_g))
        return point if self.had_value is None else point._replace(f=self._unless_faded(point))

    def _unless_faded(self, point: Point) -> Array:
        """F, but NaN in a row that has lost both its value and its slopes, as by underflow.

        Methods then back away from it, and find the edge if it is a true plateau. A row whose own
        variable is zero is more likely a product with that, or its power.
        """
        slopes = self.jacobians(point).f.term_sizes(jnp.ones_like(point.x))
        is_gone = (point.f == 0) & (slopes < jnp.finfo(slopes.dtype).tiny / epsilon(slopes))
        may_fade = self.had_value & (point.x != 0) & (self.lower < self.upper)
        return jnp.where(is_gone & may_fade, jnp.nan, point.f)

    def blank_point(self) -> Point:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(self.linearize, self.x0))

    def _matrix(self, function: Any, constants: tuple, x: Array, entries: Any) -> Any:
        storage = self.model.storage
        arrays = self.data.storage
        if not self.model.has_entries:
            program = storage.preconditioner if function is self.model.f else None
            inverse = partial(program, constants=arrays) if program else None
            return MatrixFree.of(_product(function, constants, x), x, inverse)
        if entries is not None:
            return storage.matrix(entries, arrays, self.target)
        return function.matrix(constants, self.target)

    def jacobians(self, point: Point) -> Jacobians:
        of_f, of_g = point.entries or self.linearize(point.x).entries
        x = point.x
        of_g = self.model.g and self._matrix(self.model.g, self.data.g, x, of_g)
        return Jacobians(self._matrix(self.model.f, self.data.f, x, of_f), of_g)

    def linearize_g(self, x: Array) -> tuple[Array, Matrix]:
        g, entries = self._differentiate(self.model.g, self.data.g, x)
        return g, self._matrix(self.model.g, self.data.g, x, entries)

    def is_smooth_at(self, point: Point) -> Array:
        """Whether F, G and their Jacobians are finite."""
        f_norms, g_norms = self.jacobians(point).row_norms()
        return all_finite(jnp.abs(point.f) + jnp.abs(point.g) + f_norms + g_norms)

    def missed_entries(self, point: Point) -> Array:
        """The rows in which coloured Jacobians differ from true products: the pattern is wrong."""
        missed = jnp.zeros(point.x.shape, bool)
        x = point.x
        for k, function in enumerate(self.model.functions * self.model.storage.is_given):
            matrix = self.jacobians(point)[k]
            constants = (self.data.f, self.data.g)[k]
            # Every variable moves F by about as much, so that none is lost in rounding.
            direction = generic(x) * equilibrate(matrix, x)[1]
            error = jnp.abs(matrix @ direction - function.along(x, constants, direction)[1])
            allowed = 4 * half_precision(x) * matrix.term_sizes(direction)
            missed |= (error > allowed) & (error < jnp.inf)
        return missed

    def affine_parts(self) -> tuple[Any, Array]:
        """M and q, if F = Mx + q."""
        if isinstance(self.model.f, Affine):
            return self._matrix(self.model.f, self.data.f, self.x0, None), self.data.f[-1]
        origin = self.linearize(jnp.zeros_like(self.x0))
        return self.jacobians(origin).f, origin.f

    def pivots(self) -> Pivots:
        most_held = self.model.f.primal if isinstance(self.model.f, Quadratic) else self.model.size
        space = self.shared or self.range_space(self.is_equation)
        return Pivots(space, most_held, self.precision, self.target)

    def range_space(self, is_equality: Array) -> RangeSpace:
        """The dual method's set-up, with these rows eliminated."""
        f = self.model.f
        M = self.affine_parts()[0]
        if not isinstance(f, Quadratic):
            return RangeSpace.of(M, 0, None, self.precision)
        first = 0 if f.has_bounds else f.primal
        return RangeSpace.of(M, first, is_equality if f.has_equalities else None, self.precision)


def _product(function: Any, constants: tuple, x: Array) -> Linear:
    """v -> Jv."""
    if function.has_reverse_rule:
        return lambda v: function.along(x, constants, v)[1]
    return jax.linearize(lambda x: function(x, constants), x)[1]
