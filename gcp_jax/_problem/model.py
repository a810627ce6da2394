"""A flat problem has a static half, on which compiled programs are keyed, and arrays."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

from jax import Array

from gcp_jax._linalg.dense.lu import LARGEST_IN_KERNEL
from gcp_jax._linalg.sparse import LARGEST_DENSE
from gcp_jax._problem.affine import Quadratic
from gcp_jax._problem.storage import Storage
from gcp_jax._solution import Solution
from gcp_jax._tracing.closures import Program

_LARGEST_SMALL_QP = 200  # with multipliers; tuned on `benchmarks.batched_qps`
_LARGEST_DUAL = 400  # past it, a set-up for one instance costs too much (`benchmarks.matrices`)
_LARGEST_SHARED = 2000  # of a set-up that a batch shares, which then holds about 200 MB
_SET_UP_SHARE = 2e4  # n² for each instance, at which that costs as much as the interior method


@dataclasses.dataclass(frozen=True)
class Kind:
    """What a front end hands the core about its kind of problem. Plain F and G get this one."""

    primal: int = 0  # how many variables of a KKT system come before the multipliers
    minimizes: bool = False  # whether solutions should be minima of one objective
    costs: Program | None = None  # any function of the user's beside F and G
    is_convex: bool = False  # whether that objective is known to be convex
    needs_sweeps: ClassVar[bool] = False  # because Newton's steps seldom find the active bounds
    is_regularized: ClassVar[bool] = False  # so the data's rounding cannot make it singular

    def ridge(self, errors: Array) -> Any:
        """What a Newton step adds to the diagonal of the free rows, which have these errors."""
        return 0

    def sides(self, task: Any, sides: Array, is_tight: Array) -> Array:
        """Which bound holds each row in the derivative, given those that the judge found."""
        return sides

    def second_order(self, task: Any, point: Any, verdict: Any) -> tuple[Array, Array]:
        """For a KKT system: whether a solution is a minimum, and a step off it if a saddle."""
        raise NotImplementedError

    def as_posed(self, task: Any) -> Any:
        """The task whose F the result reports, if the methods solve a slightly different one."""
        return task

    def restore(self, model: "Model", data: "Data", solution: Solution) -> Solution:
        """The flat problem's solution, in the user's terms."""
        return solution


@dataclasses.dataclass(frozen=True)
class Model:
    f: Any  # a `Program`, an `Affine`, or a front end's own function with their methods
    g: Program | None  # None for G(x) = x
    size: int
    storage: Storage
    has_equations: bool = False  # whether a row may be unbounded, and so be written in either sign
    is_system: bool | None = False  # whether every row is an equation or fixed; None if unknown
    kind: Kind = Kind()

    @property
    def functions(self) -> list[Any]:
        return [self.f] if self.g is None else [self.f, self.g]

    @property
    def programs(self) -> list[Program]:
        parts = self.f, self.g, self.storage.preconditioner, self.kind.costs
        return [part for part in parts if isinstance(part, Program)]

    @property
    def is_affine(self) -> bool:
        return all(function.is_affine for function in self.functions)

    @property
    def is_given_as_data(self) -> bool:
        """Whether it holds no function of the user's, and so can be solved in any precision."""
        return not self.programs

    @property
    def tests_curvature(self) -> bool:
        return self.kind.primal > 0 and self.has_entries and not self.kind.is_convex

    @property
    def is_dense(self) -> bool:
        return self.storage.name == "dense"

    @property
    def has_entries(self) -> bool:
        """Whether the Jacobians are stored, so that linear solves are direct."""
        return self.storage.name != "matrix-free"

    @property
    def calls_host(self) -> bool:
        is_inside = self.storage.structure and self.size <= LARGEST_DENSE
        return self.storage.name == "sparse" and not is_inside

    @property
    def is_small(self) -> bool:
        """Whether its factorizations are quicker written out in one CPU kernel than by LAPACK."""
        if isinstance(self.f, Quadratic) and self.size - self.f.twins <= _LARGEST_SMALL_QP:
            return self.is_dense and self.f.primal <= LARGEST_IN_KERNEL
        return self.is_dense and self.size <= LARGEST_IN_KERNEL

    def has_range_space(self, sharing: int = 1) -> bool:
        """Whether the dual method's set-up pays, if that many instances share it."""
        if not (isinstance(self.f, Quadratic) and self.f.may_be_definite and self.has_entries):
            return False
        if self.is_dense and self.size <= _LARGEST_DUAL:
            return True
        return sharing > 1 and self.size**2 <= min(_SET_UP_SHARE * sharing, _LARGEST_SHARED**2)

    @property
    def factor_size(self) -> int:
        """How many numbers its factors hold on an accelerator; 0 if it cannot be batched."""
        if self.storage.structure and not self.storage.is_given:
            return len(self.storage.structure.schedule(True).rows)
        return self.size**2 * self.is_dense


class Data(NamedTuple):
    x0: Any
    lower: Any  # a scalar or a vector
    upper: Any  # likewise, or None if it is known to be infinite everywhere
    f: tuple  # the constants of `Model.f`
    g: tuple
    tol: Any
    has_default_tol: Any
    rtol: Any  # None if it is known to be zero
    smoothing: Any  # likewise
    storage: Any = ()  # what `Model.storage` needs: a colouring, or a preconditioner's constants
    kind: Any = ()  # what `Model.kind` needs
