"""One flat problem as the iteration sees it: values, Jacobians and bounds, for one lane or many."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.host import Sparse
from gcp_jax._linalg.kkt import Blocks, Kkt
from gcp_jax._linalg.kkt.range_space import RangeSpace
from gcp_jax._linalg.matrix import Jacobians, Matrix, Stored, equilibrate
from gcp_jax._linalg.matrix_free import MatrixFree
from gcp_jax._linalg.sparse import Fixed
from gcp_jax._linalg.sparse.colouring import Colouring, Colours
from gcp_jax._linalg.sparse.structure import Structure, taken
from gcp_jax._linalg.vectors import all_finite, dot, epsilon, generic, indices
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import Slacks, slacks_of
from gcp_jax._tracing import moving_entries
from gcp_jax._tracing.closures import Program


@dataclasses.dataclass(frozen=True)
class Affine:
    """F = Mx + q. Its constants are (M, q), or (rows, columns, entries, q) for a sparse M.

    With a structure, they are its table of entries and q.
    """

    is_sparse: bool
    structure: Structure | None = dataclasses.field(default=None, kw_only=True)
    is_affine, has_loop, has_reverse_rule = True, False, False
    effects = frozenset[Any]()

    def matrix(self, constants: tuple) -> Matrix:
        if self.structure:
            return Fixed(self.structure, constants[0])
        if self.is_sparse:
            rows, columns, entries, q = constants
            return Sparse(rows, columns, entries, len(q))
        return Dense(constants[0])

    def __call__(self, x: Array, constants: tuple) -> Array:
        return self.matrix(constants) @ x + constants[-1]

    def along(self, x: Array, constants: tuple, direction: Array) -> tuple[Array, Array]:
        return self(x, constants), self.matrix(constants) @ direction


@dataclasses.dataclass(frozen=True)
class Quadratic(Affine):
    """A QP's KKT system. Its constants are an `Affine`'s without twins; if A is tall, (P, A, q)."""

    primal: int
    twins: int
    has_bounds: bool = True  # whether x may have any

    def matrix(self, constants: tuple) -> Matrix:
        *parts, q = constants
        if self.structure:
            core: Any = Fixed(self.structure, parts[0])
        elif self.is_sparse:
            core = Sparse(parts[0], parts[1], parts[2], len(q) - self.twins)
        else:
            core = Dense(parts[0]) if len(parts) == 1 else Blocks(*parts)
        ones = jnp.ones_like(q)
        return Kkt(core, self.primal, self.twins, ones, ones, jnp.zeros_like(q), is_plain=True)


@dataclasses.dataclass(frozen=True)
class Model:
    """The static half of a problem, on which compiled programs are keyed."""

    f: Program | Affine
    g: Program | None  # None for G(x) = x
    size: int
    jacobian: str
    has_equations: bool  # whether a row may be unbounded, and so be written in either sign
    preconditioner: Program | None = None
    players: tuple[tuple[int, int], ...] = ()  # of a KKT system: where each one's variables lie
    objective: Program | None = None  # of a program: what its solutions are to be minima of
    may_be_system: bool = False  # whether every row may be an equation or fixed
    is_convex: bool = False  # of a QP: whether P is known to be positive semidefinite
    may_be_definite: bool = True  # of a QP: whether P may be positive definite
    has_start: bool = True  # of a QP: whether the user gave x0
    is_contact: bool = False  # whether the variables are forces, which need not be unique
    own_rows: tuple[tuple[int, int, int], ...] = ()  # of a game: a player, and rows of its own
    row_lengths: tuple[int, int] = (0, 0)  # of F's and G's sparse Jacobians, if their columns move
    colours: Colours | None = None  # of sparse Jacobians that are factorized in the program
    has_given_pattern: bool = False  # which may lack an entry

    @property
    def structure(self) -> Structure | None:
        owner = self.f if isinstance(self.f, Affine) else self.colours
        return None if owner is None else owner.structure

    @property
    def primal(self) -> int:
        """How many variables of a KKT system come before the multipliers."""
        return self.players[-1][1] if self.players else 0

    @property
    def is_qp(self) -> bool:
        return isinstance(self.f, Quadratic) and self.primal > 0

    @property
    def is_program(self) -> bool:
        return len(self.players) == 1

    @property
    def programs(self) -> list[Program]:
        parts = self.f, self.g, self.preconditioner, self.objective
        return [part for part in parts if isinstance(part, Program)]

    @property
    def is_affine(self) -> bool:
        return all(function.is_affine for function in self.functions)

    @property
    def functions(self) -> list[Program | Affine]:
        return [self.f] if self.g is None else [self.f, self.g]


class Data(NamedTuple):
    """The arrays of a problem."""

    x0: Any
    lower: Any  # a scalar or a vector
    upper: Any  # likewise, or None if it is known to be infinite everywhere
    f: tuple  # the constants of `Model.f`
    g: tuple
    tol: Any
    has_default_tol: Any
    rtol: Any  # None if it is known to be zero
    smoothing: Any  # likewise
    colouring: Colouring | None = None
    preconditioner: tuple = ()
    objective: tuple = ()


class Shared(NamedTuple):
    """What is worked out once for a batch whose instances have the same M in F = Mx + q."""

    space: RangeSpace | None = None
    powers: tuple = ()  # of a `Kkt`


NOTHING_SHARED = Shared()


@dataclasses.dataclass(frozen=True)
class Instances:
    """One instance, or `lanes` of them: then the arrays with axis 0 in `axes` differ by lane."""

    model: Model
    data: Data
    axes: Any = None
    lanes: int | None = None
    shared: Shared = NOTHING_SHARED

    def _lanes_last(self, array: Array, axis: int | None) -> Array:
        if self.lanes is None:
            return array
        return array[..., None] if axis is None else jnp.moveaxis(array, 0, -1)

    def _axes(self, field: str) -> Any:
        return None if self.axes is None else getattr(self.axes, field)

    def _field(self, field: str) -> Array:
        return self._lanes_last(getattr(self.data, field), self._axes(field))

    @property
    def tol(self) -> Array:
        return self._field("tol")

    @property
    def has_default_tol(self) -> Array:
        return self._field("has_default_tol")

    @property
    def rtol(self) -> Array | None:
        return None if self.data.rtol is None else self._field("rtol")

    def _vector(self, field: str) -> Array:
        array = self._field(field)
        lanes = () if self.lanes is None else (self.lanes,)
        return jnp.broadcast_to(array, (self.model.size, *lanes))

    @property
    def x0(self) -> Array:
        return self._vector("x0")

    @property
    def lower(self) -> Array:
        return self._vector("lower")

    @property
    def upper(self) -> Array:
        return jnp.full_like(self.x0, jnp.inf) if self.data.upper is None else self._vector("upper")

    @property
    def g_is_x(self) -> bool:
        return self.model.g is None

    @property
    def is_equation(self) -> Array:
        return (self.lower == -jnp.inf) & (self.upper == jnp.inf)

    def slacks(self, f: Array, g: Array) -> Slacks:
        return slacks_of(f, g, self.lower, None if self.data.upper is None else self.upper)

    def nearer_bound(self, g: Array) -> Array:
        if self.data.upper is None:
            return self.lower
        return jnp.where(self.upper - g < g - self.lower, self.upper, self.lower)

    def _apply(self, function: Callable[[Array, tuple], Any], x: Array, field: str) -> Any:
        if self.lanes is not None:
            function = jax.vmap(function, in_axes=(-1, self._axes(field)), out_axes=-1)
        return function(x, getattr(self.data, field))

    def _affine_constants(self) -> tuple:
        axes = self._axes("f") or (None,) * len(self.data.f)
        return tuple(map(self._lanes_last, self.data.f, axes))

    def affine_parts(self) -> tuple[Stored, Array]:
        """M and q, if F = Mx + q."""
        origin = self.linearize(jnp.zeros_like(self.x0))
        q = self._affine_constants()[-1] if isinstance(self.model.f, Affine) else origin.f
        return cast(Stored, self.jacobians(origin).f), jnp.broadcast_to(q, origin.x.shape)

    def range_space(self) -> RangeSpace:
        if self.shared.space is not None:
            return jax.tree.map(lambda a: self._lanes_last(a, None), self.shared.space)
        has_bounds = not isinstance(self.model.f, Quadratic) or self.model.f.has_bounds
        return RangeSpace.of(*self.affine_parts(), has_bounds)

    def _row_length(self, field: str) -> int:
        return self.model.row_lengths["fg".index(field)]

    def _differentiate(self, field: str, x: Array) -> tuple[Array, Any]:
        """The value of F or G, and the stored entries of its Jacobian."""
        function, colouring = getattr(self.model, field), self.data.colouring
        if function is None:
            return x, None
        if isinstance(function, Affine):
            return function(x, self._affine_constants()), None
        if self.model.jacobian == "matrix-free":
            return self._apply(function, x, field), None
        if self._row_length(field):
            return moving_entries.jacobian(function, x, getattr(self.data, field))

        def coloured(x: Array, constants: tuple) -> tuple[Array, Array]:
            assert colouring is not None
            value, products = jax.vmap(
                lambda seed: function.along(x, constants, seed),
                out_axes=(None, 0),
            )(colouring.seeds.astype(x.dtype))
            if colouring.long_rows is None:
                return value, products.ravel()
            pull_back = jax.vjp(lambda x: function(x, constants), x)[1]
            (whole_rows,) = jax.vmap(pull_back)(colouring.long_rows.astype(x.dtype))
            products = jnp.where(jnp.any(colouring.long_rows, axis=0), 0, products)
            return value, jnp.concatenate([products, whole_rows]).ravel()

        value, entries = self._apply(function.jacobian if colouring is None else coloured, x, field)
        if colours := self.model.colours:
            entries = Fixed.picked(colours.structure, entries, colours.places).entries
        return value, entries

    def linearize(self, x: Array) -> Point:
        (f, f_entries), (g, g_entries) = self._differentiate("f", x), self._differentiate("g", x)
        if f_entries is not None and not self._row_length("f"):
            # A row of F that a bound makes irrelevant may have an infinite slope, like √x at 0.
            idle = jnp.where(f > 0, g <= self.lower, g >= self.upper)
            colouring = self.data.colouring
            if structure := self.model.structure:
                idle = taken(idle, structure.owners) if structure.merges else idle
            else:
                idle = idle[:, None] if colouring is None else idle[colouring.rows]
            f_entries = jnp.where(idle & ~jnp.isfinite(f_entries), 0, f_entries)
        return Point(x, f, g, f_entries, g_entries)

    def blank_point(self) -> Point:
        """Zeros in the shapes of what `linearize` gives, without tracing F."""
        x, colouring = jnp.zeros_like(self.x0), self.data.colouring

        def entries(field: str) -> Any:
            function, length = getattr(self.model, field), self._row_length(field)
            if not isinstance(function, Program) or self.model.jacobian == "matrix-free":
                return None
            if length:
                return moving_entries.Entries(*[jnp.zeros((length, len(x)), x.dtype)] * 2)
            if structure := self.model.structure:
                return jnp.zeros(structure.rows.shape + x.shape[1:], x.dtype)
            shape = (len(x), *x.shape) if colouring is None else colouring.rows.shape
            return jnp.zeros(shape, x.dtype)

        return Point(x, x, x, entries("f"), entries("g"))

    def linearize_g(self, x: Array) -> tuple[Array, Matrix]:
        g, entries = self._differentiate("g", x)
        return g, self._matrix("g", x, entries)

    def _matrix(self, field: str, x: Array, entries: Any) -> Matrix:
        function, colouring = getattr(self.model, field), self.data.colouring
        if self.model.jacobian == "matrix-free":
            product = self._product(field, x)
            return MatrixFree.of(product, x, self._preconditioner() if field == "f" else None)
        if entries is None:
            matrix = function.matrix(self._affine_constants())
            powers = (a.mapped(lambda a: self._lanes_last(a, None)) for a in self.shared.powers)
            return dataclasses.replace(matrix, powers=(*powers,)) if self.shared.powers else matrix
        if length := self._row_length(field):
            rows = jnp.tile(indices(x), length)
            columns = entries.columns.astype(jnp.int32).ravel()
            return Sparse(rows, columns, entries.values.ravel(), len(x), is_striped=True)
        if self.model.structure:
            return Fixed(self.model.structure, entries)
        if colouring is None:
            return Dense(entries)
        is_striped = colouring.long_rows is None
        return Sparse(colouring.rows, colouring.columns, entries, len(x), is_striped)

    def _product(self, field: str, x: Array) -> Callable[[Array], Array]:
        """v -> Jv, for one instance."""
        function, constants = getattr(self.model, field), getattr(self.data, field)
        if function.has_reverse_rule:
            return lambda v: function.along(x, constants, v)[1]
        return jax.linearize(lambda x: function(x, constants), x)[1]

    def values(self, x: Array) -> tuple[Array, Array]:
        f, g = self.model.f, self.model.g
        return self._apply(f, x, "f"), x if g is None else self._apply(g, x, "g")

    def objective(self, x: Array) -> Array:
        if self.model.objective is None:  # a QP's
            x, constants = jnp.where(indices(x) < self.model.primal, x, 0), self._affine_constants()
            return dot(x, self.model.f(x, constants) + constants[-1]) / 2
        return self._apply(self.model.objective, x, "objective")[0]

    def missed_entries(self, point: Point) -> Array:
        """The rows in which coloured Jacobians differ from true products: the pattern is wrong."""
        missed = jnp.zeros(point.x.shape, bool)
        for field, matrix in zip("fg", self.jacobians(point), strict=True):
            if matrix is not None and self.model.has_given_pattern:
                # Every variable moves F by about as much, so that none is lost in rounding.
                direction = generic(point.x) * equilibrate(matrix, point.x)[1]
                error = jnp.abs(matrix @ direction - self._product(field, point.x)(direction))
                allowed = 4 * epsilon(error) ** 0.5 * matrix.term_sizes(direction)
                missed |= (error > allowed) & (error < jnp.inf)
        return missed

    def _preconditioner(self) -> Callable[[Array], Array] | None:
        program = self.model.preconditioner
        return None if program is None else lambda v: program(v, self.data.preconditioner)

    def jacobians(self, point: Point) -> Jacobians:
        of_g = None if self.g_is_x else self._matrix("g", point.x, point.g_entries)
        return Jacobians(self._matrix("f", point.x, point.f_entries), of_g)

    def is_smooth_at(self, point: Point) -> Array:
        """Whether F, G and their Jacobians are finite."""
        f_norms, g_norms = self.jacobians(point).row_norms()
        return all_finite(jnp.abs(point.f) + jnp.abs(point.g) + f_norms + g_norms)
