"""Examines a result on the host and explains it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gcp_jax._boundary import intake
from gcp_jax._boundary.functions import check_callable
from gcp_jax._boundary.model import Data, Instances, Model
from gcp_jax._boundary.pytrees import is_traced
from gcp_jax._diagnosis import Component, Diagnosis, listing
from gcp_jax._diagnostics import regularity
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.lanes import lane_arithmetic
from gcp_jax._method.b_jacobian import b_jacobian
from gcp_jax._method.reformulation import violations
from gcp_jax._options import Options, tolerance
from gcp_jax._solution import Solution, Status

_LARGEST_FACTORIZED = 2000
_WORST_LISTED = 5
_BAD_SPREAD = 1e6


class _Local(NamedTuple):
    """The problem at one point. The matrices are None where they are too large to form."""

    x: Any
    f: Any
    g: Any
    lower: Any
    upper: Any
    violation: Any
    f_rows: Any  # the norms of the Jacobians' rows and columns
    g_rows: Any
    f_columns: Any
    g_columns: Any
    of_f: Any
    of_g: Any
    v: Any


@functools.partial(jax.jit, static_argnums=0)
@lane_arithmetic()
def _evaluate(model: Model, data: Data) -> _Local:
    instances = Instances(model, data)
    point = instances.linearize(data.x0)
    slacks, jacobians = instances.slacks(point.f, point.g), instances.jacobians(point)
    norms: tuple = (None,) * 4
    matrices: tuple = (None,) * 3
    if model.jacobian != "matrix-free":
        g_columns = jnp.zeros_like(point.x) if jacobians.g is None else jacobians.g.T.row_norms()
        norms = *jacobians.row_norms(), jacobians.f.T.row_norms(), g_columns
    if isinstance(jacobians.f, Dense):
        of_g = jnp.eye(model.size) if point.g_entries is None else point.g_entries
        v = b_jacobian(slacks, jacobians, any_direction=True)
        assert isinstance(v, Dense)
        matrices = jacobians.f.entries, of_g, v.entries
    return _Local(
        *point[:3], instances.lower, instances.upper, violations(slacks), *norms, *matrices
    )


def diagnose(
    F: Callable[..., Any],
    G: Callable[..., Any] | None,
    solution: Solution,
    args: Any = (),
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    options: Options | None = None,
) -> Diagnosis:
    """Explains a result: what is violated, how well posed the problem is there, what to try next.

    Pass what you passed to the solver, with the solution in place of x0 and None for G(x) = x.
    It runs on the host, on one instance.

    Example:
        >>> import gcp_jax as gcp
        >>> F = lambda x: x - 1
        >>> gcp.diagnose(F, None, gcp.solve_ncp(F, [0.0, 3.0])).locally_unique
        True
    """
    _check(F, G, solution)
    options = Options() if options is None else options
    intake.check_options(options)
    size = intake.flatten_point(solution.x, "solution.x")[1].size
    if not size:
        raise ValueError("This problem has no variables, so there is nothing to diagnose.")
    if size <= _LARGEST_FACTORIZED:
        options = dataclasses.replace(options, jacobian="dense", sparsity=None, preconditioner=None)
    elif size > intake.LARGEST_DENSE and options.jacobian == "dense":
        options = dataclasses.replace(options, jacobian="matrix-free")
    problem = intake.from_functions(F, G, solution.x, args, lower, upper, options)
    dtype = problem.data.x0.dtype
    local = jax.tree.map(lambda a: np.asarray(a, float), _evaluate(problem.model, problem.data))
    with np.errstate(all="ignore"):
        return _examine(problem, local, Status(int(solution.status)), tolerance(options, dtype))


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


def _index_sets(local: _Local, tol: float) -> dict[str, np.ndarray]:
    """Sections 4 and 6, to within the tolerance. At an upper bound, signs are mirrored."""
    complementary = np.abs(local.violation) <= tol
    positive = ~complementary & (local.violation > 0)
    sets = {"C": complementary, "P": positive, "N": ~complementary & ~positive}
    if complementary.all():
        # Near a degenerate solution both F and the slack may be far above the residual.
        near = 10 * tol
        is_inside = np.minimum(local.g - local.lower, local.upper - local.g) > near
        is_held = ~is_inside & ((np.abs(local.f) > near) | (local.lower == local.upper))
        sets |= {"alpha": is_inside, "beta": ~is_inside & ~is_held, "gamma": is_held}
    return {name: np.flatnonzero(members) for name, members in sets.items()}


def _test_regularity(
    local: _Local, sets: dict[str, np.ndarray], is_finite: bool, epsilon: float
) -> tuple[bool | None, str]:
    skipped = "Propositions 4.4 and 6.1 were skipped"
    if not is_finite:
        return None, f"{skipped}: they need finite values."
    if len(local.x) > _LARGEST_FACTORIZED:
        return None, f"{skipped} for size, as was V's condition (limit {_LARGEST_FACTORIZED:,})."
    if regularity.condition(local.of_g) * epsilon > 0.01:
        return None, f"{skipped}: they need an invertible ∇G."
    m = np.linalg.solve(local.of_g.T, local.of_f.T).T
    if "alpha" not in sets:
        return regularity.s0_regularity(m, sets["P"], sets["N"])
    signs = np.where(local.upper - local.g < local.g - local.lower, -1, 1)
    return regularity.r_regularity(m, sets["alpha"], sets["beta"], signs, epsilon)


def _spread(norms: np.ndarray | None) -> float | None:
    if norms is None or not np.isfinite(norms).all():
        return None
    return float(norms.max() / norms[norms > 0].min()) if norms.any() else 1.0


def _examine(problem: intake.Problem, local: _Local, status: Status, tol: float) -> Diagnosis:
    epsilon = float(np.finfo(problem.data.x0.dtype).eps)
    x_paths, f_paths = problem.x_layout.labels(), problem.f_layout.labels()

    def paths(prefix: str, members: Any) -> tuple[str, ...]:
        return tuple(prefix + (x_paths if prefix == "x" else f_paths)[i] for i in members)

    arrays = {"x": local.x, "F": local.f, "G": local.g, "∇F": local.f_rows, "∇G": local.g_rows}
    non_finite = tuple(
        path
        for name, array in arrays.items()
        if array is not None and (problem.model.g is not None or "G" not in name)
        for path in paths(name, np.flatnonzero(~np.isfinite(array)))
    )
    zero_rows: tuple[str, ...] = ()
    zero_columns: tuple[str, ...] = ()
    if local.f_rows is not None:
        zero_rows = paths("F", np.flatnonzero(local.f_rows == 0))
        zero_rows += paths("G", np.flatnonzero(local.g_rows == 0))
        zero_columns = paths("x", np.flatnonzero(local.f_columns + local.g_columns == 0))

    is_defined = np.isfinite(local.f + local.g)
    sizes = np.where(is_defined, np.abs(local.violation), np.inf)
    local = local._replace(violation=np.where(is_defined, local.violation, -np.inf))
    worst = tuple(
        Component("F" + f_paths[i], *(float(a[i]) for a in (sizes, *local[1:5])))
        for i in np.argsort(-sizes, kind="stable")[:_WORST_LISTED]
        if sizes[i] > 0
    )
    sets = _index_sets(local, tol)
    regular, verdict = _test_regularity(local, sets, not non_finite, epsilon)
    is_factorized = not non_finite and len(local.x) <= _LARGEST_FACTORIZED
    unique: bool | None = None
    reliable: bool | None = False
    if "alpha" in sets and not len(sets["beta"]):
        reliable = None
        if is_factorized:  # the equations that hold near a nondegenerate solution
            active = local.of_g.copy()
            active[sets["alpha"]] = local.of_f[sets["alpha"]]
            condition = regularity.condition(active)
            unique, reliable = condition * epsilon <= 0.01 or None, condition * epsilon <= 1e-3
    elif "alpha" in sets:
        unique = regular or None
    diagnosis = Diagnosis(
        status=status,
        residual=float(sizes.max()),
        worst=worst,
        non_finite=non_finite,
        zero_rows=zero_rows,
        zero_columns=zero_columns,
        row_spread=_spread(local.f_rows),
        column_spread=_spread(local.f_columns),
        index_sets={name: paths("F", members) for name, members in sets.items()},
        condition=float(np.linalg.cond(local.v)) if is_factorized else None,
        regular=regular,
        regularity=verdict,
        locally_unique=unique,
        derivative_reliable=reliable,
        advice=(),
    )
    return dataclasses.replace(diagnosis, advice=tuple(_advice(diagnosis, epsilon)))


def _advice(found: Diagnosis, epsilon: float) -> Iterator[str]:
    is_solution = "alpha" in found.index_sets
    if found.status == Status.SUCCESS and not is_solution:
        yield "This is no solution of the problem given here: pass the same args, bounds, options."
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
    if is_solution and found.index_sets["beta"]:
        yield (
            "The solution is degenerate, so derivatives are one-sided. "
            "Options(derivative_smoothing=1e-4) blends both sides."
        )
    elif is_solution and found.derivative_reliable is False:
        yield (
            "The active equations are singular or nearly so, and the solution may not be unique. "
            "Fix a variable (a numeraire) or add a small multiple of x to F."
        )
    if not is_solution and not found.non_finite:
        if found.worst:
            yield f"Check the sign of {found.worst[0].path}: F is >= 0 at the lower bound."
        if found.regular is False:
            yield "Φ may have a local minimum here: solve from many starts with jax.vmap."
        if epsilon > 1e-10:
            yield "Solve in float64: jax.config.update('jax_enable_x64', True) and a float64 x0."
        yield "Watch the steps with Options(verbose=True)."
