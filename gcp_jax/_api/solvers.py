"""The public solvers and the merit function."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from gcp_jax._api import moving_bounds
from gcp_jax._api.core import solve_problem
from gcp_jax._inputs.functions import check_callable
from gcp_jax._options import DEFAULT, Options
from gcp_jax._paper import reformulation
from gcp_jax._paper.reformulation import slacks_of
from gcp_jax._problem import intake
from gcp_jax._solution import Solution


def solve(
    F: Callable[..., Any],
    G: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    options: Options = DEFAULT,
) -> Solution:
    """Solves a generalized complementarity problem.

    Finds x with lower <= G(x) <= upper and, entry by entry, F >= 0 where G is at its lower bound,
    F <= 0 where it is at its upper bound and F = 0 in between. With the default bounds that is

        F(x) >= 0,   G(x) >= 0,   F(x)·G(x) = 0.

    It works under `jit`, `vmap` and `scan`. The fields `x`, `f` and `g` of the result are
    differentiable in `args`, in the bounds and in whatever F and G close over. The last of its
    methods is the trust region of Jiang, Fukushima, Qi and Sun (1998).

    Args:
        F: A JAX function `F(x, *args)` with one value for each entry of x.
        G: Likewise, structured like F.
        x0: The start: a number, an array, a list of numbers or a pytree. It sets the dtype.
            An earlier `Solution` stands for its x.
        args: Further arguments of F and G. Anything but a plain tuple is one argument.
        lower: The lower bounds on G(x): a scalar, or structured like G(x). May be -inf.
            A function `lower(x, *args)` that returns such bounds moves them with x.
        upper: The upper bounds, likewise. May be inf, or equal to `lower`.
        options: The solver's settings.

    Returns:
        A `Solution`. A numerical failure is reported in its `status`, never raised.

    Examples:
        >>> import gcp_jax as gcp
        >>> sol = gcp.solve(lambda x: x + 1, lambda x: x**3 - 8, 5.0)
        >>> print(sol.success, f"{sol.x:.3f}")
        True 2.000
    """
    check_callable("F", F, "solve(F, G, x0, args)")
    check_callable("G", G, "solve(F, G, x0, args); for G(x) = x, use solve_ncp(F, x0, args)")
    return _solve(F, G, x0, args, lower, upper, options)


def _solve(
    F: Callable, G: Callable | None, x0: Any, args: Any, lower: Any, upper: Any, options: Options
) -> Solution:
    if moving_bounds.apply_to(x0, lower, upper):
        return moving_bounds.solve(moving_bounds.Parts(F, G, x0, args, lower, upper), options)
    return solve_problem(intake.from_functions(F, G, x0, args, (lower, upper), options), options)


def solve_ncp(
    F: Callable[..., Any], x0: Any, args: Any = (), *, options: Options = DEFAULT
) -> Solution:
    """Solves the nonlinear complementarity problem x >= 0, F(x) >= 0, x·F(x) = 0.

    This is `solve` with G(x) = x.

    Args:
        F: A JAX function `F(x, *args)` with one value for each entry of x, structured like x.
        x0: The start: a number, an array, a list of numbers, a pytree or an earlier result.
        args: Further arguments of F. Anything but a plain tuple is one argument.
        options: The solver's settings.

    Returns:
        A `Solution`, as from `solve`.

    Examples:
        >>> import gcp_jax as gcp
        >>> print(f"{gcp.solve_ncp(lambda x, c: x**2 - c, 1.0, args=(9.0,)).x:.3f}")
        3.000
    """
    check_callable("F", F, "solve_ncp(F, x0, args)")
    return solve_mcp(F, x0, args, options=options)


def solve_mcp(
    F: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    options: Options = DEFAULT,
) -> Solution:
    """Solves the mixed complementarity problem of F over the box lower <= x <= upper.

    This is `solve` with G(x) = x. Fixed variables keep their value exactly, and the default
    options never evaluate F outside constant bounds.

    Args:
        F: A JAX function `F(x, *args)` with one value for each entry of x, structured like x.
        x0: The start: a number, an array, a list of numbers, a pytree or an earlier result.
        args: Further arguments of F. Anything but a plain tuple is one argument.
        lower: The lower bounds on x: a scalar, structured like x, or a function of x and args.
        upper: The upper bounds, likewise.
        options: The solver's settings.

    Returns:
        A `Solution`, as from `solve`.

    Examples:
        >>> import gcp_jax as gcp
        >>> print(gcp.solve_mcp(lambda x: x - 2, [0.0, 0.0], upper=[1.0, 3.0]).x)
        [1. 2.]
    """
    check_callable("F", F, "solve_mcp(F, x0, args)")
    return _solve(F, None, x0, args, lower, upper, options)


def solve_lcp(
    M: Any,
    q: Any,
    x0: Any = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    options: Options = DEFAULT,
) -> Solution:
    """Solves the linear complementarity problem with F(x) = Mx + q, over a box.

    Args:
        M: A square matrix: dense, or SciPy sparse or BCOO, which use the sparse solver.
        q: A vector.
        x0: The start. None is zero, in the dtype of M and q.
        lower: The lower bounds on x.
        upper: The upper bounds on x.
        options: The solver's settings.

    Returns:
        A `Solution`, differentiable in M, q and the bounds. `INFEASIBLE` proves that there is none.

    Examples:
        >>> import gcp_jax as gcp
        >>> print(gcp.solve_lcp([[2, 1], [1, 2]], [-2, 1]).x)
        [1. 0.]
    """
    return solve_problem(intake.from_matrix(M, q, x0, lower, upper, options), options)


def merit(
    F: Callable[..., Any],
    G: Callable[..., Any] | None,
    x: Any,
    args: Any = (),
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
) -> Array:
    """Φ(x) = ½ Σ φ(F_i, G_i)², with φ(a, b) = √(a² + b²) - a - b, for use as a loss.

    Φ is zero exactly at solutions and is continuously differentiable: its gradient is right and
    finite at the kinks of φ too. φ is Fischer's (1992).

    Args:
        F: As in `solve`.
        G: As in `solve`, or None for G(x) = x.
        x: The point, given as x0 would be.
        args: Further arguments of F and G.
        lower: The lower bounds on G(x).
        upper: The upper bounds on G(x).

    Returns:
        A scalar.

    Examples:
        >>> import gcp_jax as gcp
        >>> print(gcp.merit(lambda x: x + 1, None, 3.0))
        2.0
    """
    check_callable("F", F, "merit(F, G, x, args)")
    if G is not None:
        check_callable("G", G, "merit(F, G, x, args)")
    parts = moving_bounds.Parts(F, G, x, args, lower, upper)
    f, g, low, high = parts(jnp.asarray(parts.x0))
    return reformulation.merit(slacks_of(f, g, low, high if parts.has_upper else None))
