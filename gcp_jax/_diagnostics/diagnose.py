"""`diagnose`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gcp_jax._api import moving_bounds
from gcp_jax._api.solvers import solve_lcp
from gcp_jax._diagnosis import Diagnosis
from gcp_jax._diagnostics.examine import examine
from gcp_jax._diagnostics.local import LARGEST_FACTORIZED
from gcp_jax._front_ends import contact, games, programs, quadratic
from gcp_jax._inputs.functions import check_callable
from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._linalg.sparse import LARGEST_DENSE
from gcp_jax._options import Options
from gcp_jax._problem import intake
from gcp_jax._solution import Solution, Status

_FRONT_ENDS = quadratic.solve_qp, programs.minimize, games.solve_game, contact.solve_contact
_QP_DEFAULTS = [None, -math.inf, math.inf]  # A, l and u


def diagnose(
    F: Callable[..., Any],
    G: Any,
    solution: Solution,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = math.inf,
    options: Options | None = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    own_equalities: Callable[..., Any] | None = None,
    own_inequalities: Callable[..., Any] | None = None,
    soft: Any = math.inf,
    compliance: Any = 0.0,
) -> Diagnosis:
    """Explains a result: what is violated, how well posed the problem is there, what to try next.

    Pass what you passed to the solver, with the solution in place of x0 and None for G(x) = x.
    For a front end, pass it as F, and as G what comes before its x0:

        diagnose(gcp.minimize, objective, solution, args, inequalities=...)
        diagnose(gcp.solve_qp, (P, q, A, l, u), solution)
        diagnose(gcp.solve_lcp, (M, q), solution)

    It runs on the host, on one instance.

    Args:
        F: The F that was solved, or the front end that was called.
        G: Its G, or None; for a front end, what came before x0.
        solution: The result of one instance.
        args: As in the solve.
        lower: As in the solve. None is the solver's own default.
        upper: As in the solve.
        options: As in the solve.
        equalities: As in `minimize` or `solve_game`.
        inequalities: Likewise.
        own_equalities: As in `solve_game`.
        own_inequalities: Likewise.
        soft: As in `minimize` or `solve_qp`.
        compliance: As in `solve_contact`.

    Returns:
        A record that prints as a report. Its fields include `worst`, `conflicts`, `locally_unique`,
        `derivative_reliable` and `advice`.

    Examples:
        >>> import gcp_jax as gcp
        >>> F = lambda x: x - 1
        >>> gcp.diagnose(F, None, gcp.solve_ncp(F, [0.0, 3.0])).locally_unique
        True
    """
    is_front_end = any(F is one for one in (*_FRONT_ENDS, solve_lcp))
    _check(F, None if is_front_end else G, solution)
    options = Options() if options is None else options
    intake.check_options(options)
    lower = (-math.inf if is_front_end and F is not solve_lcp else 0.0) if lower is None else lower
    size = intake.flatten_point(solution.x, "solution.x")[1].size
    if not size:
        raise ValueError("This problem has no variables, so there is nothing to diagnose.")
    if options.jacobian in ("auto", "dense") and not is_front_end:
        is_large = size > LARGEST_DENSE
        options = intake.changed(options, jacobian="matrix-free" if is_large else "dense")

    def posed(options: Options) -> intake.Problem:
        bounds = lower, upper
        given = G, solution, args, (equalities, inequalities), bounds, options
        if F is quadratic.solve_qp:
            program = *G, *_QP_DEFAULTS[len(G) - 2 :]
            return quadratic.pose(program, solution, bounds, soft, options)
        if F is solve_lcp:
            return intake.from_matrix(G[0], G[1], solution, lower, upper, options)
        if F is contact.solve_contact:
            return contact.pose(G[0], G[1], G[2], solution, options, compliance)
        if F is programs.minimize:
            return programs.pose(*given, soft)
        if F is games.solve_game:
            return games.pose(*given, (own_equalities, own_inequalities))
        if moving_bounds.apply_to(solution, lower, upper):
            return moving_bounds.pose(moving_bounds.Parts(F, G, solution, args, *bounds), options)
        return intake.from_functions(F, G, solution, args, bounds, options)

    problem = as_solved = posed(options)
    if problem.model.size <= LARGEST_FACTORIZED and not problem.model.is_dense:
        dense = intake.changed(options, jacobian="dense", sparsity=None, preconditioner=None)
        problem = posed(dense)
    with np.errstate(all="ignore"):
        return examine(problem, as_solved, Status(int(solution.status)))


def _check(F: Any, G: Any, solution: Any) -> None:
    usage = "diagnose(F, G, solution, args), with None for G(x) = x"
    check_callable("F", F, usage)
    if G is not None:
        check_callable("G", G, usage)
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}: {usage}.")
    if is_traced(solution):
        raise TypeError("diagnose needs values. Call it outside jit, grad and vmap.")
    if np.ndim(solution.status):
        raise ValueError(
            "diagnose takes one instance, not a batch. Pick instance i with "
            "jax.tree.map(lambda a: a[i], solutions), and pass its own args."
        )
