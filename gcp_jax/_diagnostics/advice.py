"""What to try next, given what a diagnosis has found."""

from collections.abc import Iterator

from gcp_jax._diagnosis import Diagnosis, listing
from gcp_jax._solution import Status

_BAD_SPREAD = 1e6


def advice(found: Diagnosis, epsilon: float, needs_smoothing: bool) -> Iterator[str]:
    is_solution = "alpha" in found.index_sets
    if found.status in (Status.RAN_AWAY, Status.SADDLE_POINT):  # where the rows may well hold
        yield found.status.message
        return
    if found.status == Status.SUCCESS and not is_solution:
        yield "This is no solution of the problem given here: pass the same args, bounds, options."
    if found.conflicts:
        yield (
            f"No point within the bounds gives {listing(found.conflicts)} the signs that they "
            "need. Relax one of them, or a bound on their variables, or correct a sign."
        )
    if found.non_finite:
        yield (
            f"Start where {listing(found.non_finite)} can be evaluated, or keep arguments of log, "
            "sqrt and division positive with a small lower bound."
        )
    if found.zero_rows and not found.locally_unique:
        yield f"No variable moves {listing(found.zero_rows)} here: check it, or move the start."
    if found.zero_columns and not found.locally_unique:
        yield f"No equation responds to {listing(found.zero_columns)} here: fix or remove it."
    if max(found.row_spread or 1, found.column_spread or 1) > _BAD_SPREAD:
        yield "The problem is badly scaled: choose units in which x and each F are of order 1."
    if found.derivative_obstacle:
        yield found.derivative_obstacle
    if needs_smoothing:
        yield (
            "This is a linear program, so the derivative of x in the costs is zero wherever it "
            "exists. To learn those, use Options(derivative_smoothing=...)."
        )
    if not (is_solution or found.non_finite or found.conflicts):
        yield from _after_failure(found, epsilon)


def _after_failure(found: Diagnosis, epsilon: float) -> Iterator[str]:
    if found.status == Status.PRECISION_LIMIT:
        yield "Leave tol at its default, or allow for the size of F's terms with rtol."
    elif found.status in (Status.UNBOUNDED, Status.INVALID_MATRIX, Status.INVALID_BOUNDS):
        yield found.status.message
        return
    elif found.worst:
        yield f"Check the sign of {found.worst[0].path}: F is >= 0 at the lower bound."
    if found.regular is False:
        yield "Φ may have a local minimum here: solve from many starts with jax.vmap."
    if epsilon > 1e-10 and found.status != Status.INFEASIBLE:
        yield "Solve in float64: jax.config.update('jax_enable_x64', True) and a float64 x0."
    yield "Watch the steps with Options(verbose=True)."
