"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

METHODS = ("trust_region", "active_set", "dual", "interior", "lemke", "damped", "descent")
CUSTOM = len(METHODS)  # in `Solution.method`, for any `Method` of the user's
JACOBIANS = ("dense", "sparse", "matrix-free")


class Status(enum.IntEnum):
    """How a solve ended. `Status(int(sol.status)).message` gives the likely cause and remedy.

    Examples:
        >>> import gcp_jax as gcp
        >>> gcp.Status(int(gcp.solve_lcp([[0.0]], [-1.0]).status)).name
        'INFEASIBLE'
    """

    SUCCESS = 0
    MAX_ITERATIONS = 1
    STATIONARY_POINT = 2
    STALLED = 3
    PRECISION_LIMIT = 4
    INVALID_START = 5
    INVALID_BOUNDS = 6
    INFEASIBLE = 7
    INVALID_MATRIX = 8
    UNBOUNDED = 9
    RAN_AWAY = 10
    SADDLE_POINT = 11

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The residual is within the tolerance, or down to rounding errors.",
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise Options(max_iterations=...) or start closer."
    ),
    Status.STATIONARY_POINT: (
        "The merit function has a stationary point here that is not a solution. Use the default "
        "Options(), which can leave such points, or another start."
    ),
    Status.STALLED: (
        "Every attempt stalled, usually at a local minimum of the merit function. The problem may "
        "have no solution: check the signs of F and the bounds, or try another start."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding errors hide the answer: tol is below them, or the problem is too ill-conditioned "
        "to solve or to prove infeasible. Leave tol at its default, or use float64."
    ),
    Status.INVALID_START: (
        "The start x0 is not finite, or F, G or a Jacobian is not finite at it and near it. "
        "Start inside the domain of F and G, and check args for NaN."
    ),
    Status.INVALID_BOUNDS: (
        "A lower bound exceeds its upper bound or is +inf, a bound is NaN, or a price in soft is "
        "negative. Correct it. If the bounds are functions, they cross at the x that was found."
    ),
    Status.INFEASIBLE: (
        "There is no solution: a checked certificate shows that no point within the bounds gives F "
        "the signs that it needs. gcp_jax.diagnose names the rows that conflict. If this is the "
        "KKT system of a program, the program is infeasible or unbounded."
    ),
    Status.INVALID_MATRIX: (
        "P has entries on only one side of its diagonal. Give the whole symmetric matrix: from "
        "one triangle T, that is T + T.T less the diagonal of T."
    ),
    Status.UNBOUNDED: (
        "The program seems unbounded: its objective fell along feasible points until x or it was "
        "out of all proportion. Add a bound or a constraint, or check the objective's sign."
    ),
    Status.RAN_AWAY: (
        "x ran away down a tail, where F fades but does not reach zero, and no other attempt found "
        "a solution. There may be none. Bound x, start nearer, or divide F by its fading factor."
    ),
    Status.SADDLE_POINT: (
        "The solve found a stationary point from which a cost curves downward, and reached no "
        "minimum from there. There may be none: look for a missing bound, or try another start."
    ),
}


class Phase(enum.IntEnum):
    """What the solver was doing in a step: the values of `Solution.history.phase`.

    Examples:
        >>> import gcp_jax as gcp
        >>> sol = gcp.solve_ncp(lambda x: x**2 - 4, 1.0, options=gcp.Options(history=True))
        >>> [gcp.Phase(int(code)).name for code in sol.history.phase[:2]]
        ['START', 'ACTIVE_SET']
    """

    START = 0
    ACTIVE_SET = 1
    SCALED = 2
    SCALED_PROXIMAL = 3
    PLAIN = 4
    PLAIN_PROXIMAL = 5
    INTERIOR = 6
    PIVOTING = 7
    DAMPED = 8
    DESCENT = 9
    CUSTOM = 10


class History(NamedTuple):
    """One entry for the start and one for each accepted step, padded with NaN (phase: -1).

    Outside the trust-region phases, the radius and ratio are NaN.
    """

    merit: Array
    residual: Array
    radius: Array
    ratio: Array
    phase: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve, as a pytree. Under `jax.vmap` every field gains a leading axis.

    Attributes:
        x: The solution, or after a failure the point with the least merit. Structured like x0.
        f: F(x), structured as F returns it.
        g: G(x), structured as G returns it.
        success: Whether x is a solution, by the test that `Options.tol` describes.
        status: The value of a `Status`.
        residual: max |clip(f, g - upper, g - lower)|.
        merit: Φ(x), as `gcp_jax.merit` gives it.
        iterations: Accepted steps.
        evaluations: Points at which F and G were evaluated, the start included.
        history: With `Options(history=True)`, the arrays `merit`, `residual`, `radius`, `ratio`
            and `phase`, of length `max_iterations + 1`. Otherwise None.
        multipliers: Of the constraints of `solve_qp`, `minimize` and `solve_game`. Otherwise None,
            like the fields below.
        objective: The objective at x, or each player's cost.
        is_local_minimum: Whether x is a success that passes the second-order test.
        is_unbounded: For `solve_qp` and `minimize`: whether the objective falls without limit.
        method: The method that finished the solve, as a position in ("trust_region", "active_set",
            "dual", "interior", "lemke", "damped", "descent"), or 7 for a `Method` of your own.
            Printing the result names it.
        jacobian: None if the Jacobian was dense, 1 if sparse and 2 if matrix-free. Printing the
            result names it.
        resolution: At a success, how far from x another result may lie and still be this solution,
            structured like x. `distinct` and `follow` use it. None for QPs, LCPs and contact.

    Examples:
        >>> import gcp_jax as gcp
        >>> sol = gcp.solve_lcp([[2, 1], [1, 2]], [-2, 1])
        >>> print(sol.success, sol.x, sol.f)
        True [1. 0.] [0. 2.]
    """

    x: Any
    f: Any
    g: Any
    success: Array
    status: Array
    residual: Array
    merit: Array
    iterations: Array
    evaluations: Array
    history: History | None = None
    multipliers: Any = None
    objective: Any = None
    is_local_minimum: Array | None = None
    is_unbounded: Array | None = None
    method: Array | None = None
    jacobian: Array | None = None
    resolution: Any = None

    def __repr__(self) -> str:
        summary = (self.status, self.residual, self.iterations, self.evaluations)
        if not _holds_results(*summary):
            fields = (f"{name}={value}" for name, value in vars(self).items() if value is not None)
            return f"Solution({', '.join(fields)})"
        status, residual, iterations, evaluations = map(np.asarray, summary)
        if status.ndim == 0:
            outcome = Status(int(status))
            with np.printoptions(precision=6, threshold=12, edgeitems=3, legacy="1.25"):
                x = str(jax.tree.map(_Shown, self.x))
                remarks = self._remarks(outcome)
            return (
                f"Solution: {self._headline(outcome)}\n"
                f"  residual {residual:.2e}, {iterations} iterations, {evaluations} evaluations\n"
                f"{self._methods()}"
                f"  x = {x}{remarks}"
            )
        lines = [f"Solution: batch of {' x '.join(f'{length:,}' for length in status.shape)}"]
        for code, count in zip(*np.unique(status, return_counts=True), strict=True):
            lines.append(f"  {Status(code).name}: {count:,}")
        if self.is_local_minimum is not None:
            lines.append(f"  local minima: {np.sum(np.asarray(self.is_local_minimum)):,}")
        if status.size:
            lines.append(
                f"{self._methods()}  worst residual {residual.max():.2e}, "
                f"iterations: mean {iterations.mean():.1f}, most {iterations.max()}"
            )
        return "\n".join(lines)

    def _methods(self) -> str:
        if self.method is None:
            return ""
        codes, counts = np.unique(np.asarray(self.method), return_counts=True)
        names = [
            (*METHODS, "a custom method")[code] + (f" ({count:,})" if np.ndim(self.method) else "")
            for code, count in zip(codes, counts, strict=True)
        ]
        kind = JACOBIANS[0 if self.jacobian is None else np.asarray(self.jacobian).max(initial=0)]
        used = f", with a {kind} Jacobian" * ("jacobian" in vars(self))  # which 0.3 did not store
        return f"  finished by {', '.join(names)}{used}\n"

    def _headline(self, outcome: Status) -> str:
        if outcome != Status.INFEASIBLE or self.is_unbounded is None:
            return f"{outcome.name}. {outcome.message}"
        if self.is_unbounded:
            return (
                "the program is unbounded, if it has a feasible point: its objective falls without "
                "limit along a direction that the constraints allow. Add a bound, or check a sign."
            )
        return (
            "INFEASIBLE. No point meets the constraints. gcp_jax.diagnose names those in conflict."
        )

    def _remarks(self, outcome: Status) -> str:
        objective = jax.tree.map(_Shown, self.objective)
        text = "" if objective is None else f"\n  objective = {objective}"
        if self.is_local_minimum is None or outcome != Status.SUCCESS:
            return text
        if self.is_local_minimum:
            return text + "\n  a local minimum, by the second-order test"
        return text + "\n  the second-order test is undecided, and found no way downhill"


@dataclasses.dataclass
class _Shown:
    """Prints an array inside a pytree as bare numbers."""

    array: Any

    def __repr__(self) -> str:
        return str(self.array)


def _holds_results(status: Any, *others: Any) -> bool:
    """False while traced, and when a transformation has put tangents or axes in the fields."""
    for value in (status, *others):
        is_array = isinstance(value, np.ndarray | np.generic | Array)
        if not is_array or isinstance(value, jax.core.Tracer):
            return False
        if not getattr(value, "is_fully_addressable", True):
            return False
    return status.dtype.kind == "i" and bool(np.isin(np.asarray(status), list(Status)).all())


jax.export.register_namedtuple_serialization(History, serialized_name="gcp_jax.History")
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="gcp_jax.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
    from_children=lambda _, fields: Solution(*fields),  # older programs lack the last fields
)
