"""The record that `diagnose` returns, and its report."""

import dataclasses
from typing import NamedTuple

from gcp_jax._solution import Status

_NAMED = 6  # entries of a list that the report spells out
_SET_MEANINGS = {
    "C": "complementary",
    "P": "F > 0 off the lower bound, or G above the upper",
    "N": "F < 0 off the upper bound, or G below the lower",
    "alpha": "F = 0 between the bounds",
    "beta": "degenerate: F = 0 on a bound",
    "gamma": "held by a bound",
}


class Component(NamedTuple):
    path: str
    violation: float
    f: float
    g: float
    lower: float
    upper: float


def listing(paths: tuple[str, ...]) -> str:
    more = f" and {len(paths) - _NAMED:,} more" if len(paths) > _NAMED else ""
    return ", ".join(paths[:_NAMED]) + more


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """An explanation of one result. Print it, or read its fields; None means not established.

    Attributes:
        status: The solution's status.
        residual: The residual, computed anew.
        worst: The most violated components: path, violation, f, g, lower and upper.
        non_finite: The paths of values, and of Jacobian rows, that are NaN or infinite.
        zero_rows: The equations that no variable affects.
        zero_columns: The variables that affect no equation.
        row_spread: The ratio of the largest to the smallest nonzero row norm of F's Jacobian.
        column_spread: The same for its columns.
        index_sets: Paths in C, P and N (section 4) and, at a solution, alpha, beta and gamma
            (section 6).
        condition: The condition number of V.
        regular: Whether Proposition 6.1 holds at a solution, or Proposition 4.4 elsewhere.
        regularity: That test's outcome in words, or why it was skipped.
        locally_unique: True if the solution is shown to be isolated.
        derivative_reliable: Whether the solution is a smooth function of the parameters here.
        advice: What to try next.
        conflicts: For an affine F, rows that no point within the bounds gives their signs at once.
        derivative_obstacle: Why derivatives here are one-sided, in doubt or NaN; or empty.
    """

    status: Status
    residual: float
    worst: tuple[Component, ...]
    non_finite: tuple[str, ...]
    zero_rows: tuple[str, ...]
    zero_columns: tuple[str, ...]
    row_spread: float | None
    column_spread: float | None
    index_sets: dict[str, tuple[str, ...]]
    condition: float | None
    regular: bool | None
    regularity: str
    locally_unique: bool | None
    derivative_reliable: bool | None
    advice: tuple[str, ...]
    conflicts: tuple[str, ...] = ()
    derivative_obstacle: str = ""

    def __repr__(self) -> str:
        lines = [f"{self.status.name}: {self.status.message}", f"Residual: {self.residual:.2e}"]
        if self.worst:
            lines.append("Worst components:")
        lines += [
            f"  {c.path}: violation {c.violation:.2e}, F = {c.f:.4g}, G = {c.g:.4g} "
            f"in [{c.lower:.4g}, {c.upper:.4g}]"
            for c in self.worst
        ]
        findings = {
            "Conflicting rows": self.conflicts,
            "Not finite": self.non_finite,
            "Zero rows": self.zero_rows,
            "Zero columns": self.zero_columns,
        }
        lines += [f"{title}: {listing(paths)}" for title, paths in findings.items() if paths]
        lines.append("Index sets:")
        lines += [
            f"  {name} ({_SET_MEANINGS[name]}), {len(paths):,}: {listing(paths) or 'none'}"
            for name, paths in self.index_sets.items()
        ]
        if self.row_spread is not None:
            lines.append(
                f"Scaling: the Jacobian's row norms span {self.row_spread:.1e}, "
                f"its column norms {self.column_spread:.1e}"
            )
        if self.condition is not None:
            lines.append(f"Condition number of V: {self.condition:.1e}")
        lines.append(self.regularity)
        if "alpha" in self.index_sets:
            words = {True: "yes", False: "no", None: "not established"}
            lines.append(f"Locally unique: {words[self.locally_unique]}")
            lines.append(f"Derivative can be trusted: {words[self.derivative_reliable]}")
        if self.advice:
            lines += ["What to try next:", *(f"  - {line}" for line in self.advice)]
        return "\n".join(lines)
