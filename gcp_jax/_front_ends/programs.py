"""`minimize`."""

import math
from collections.abc import Callable
from typing import Any

from gcp_jax._api.core import solve_problem
from gcp_jax._front_ends import kkt_systems
from gcp_jax._options import DEFAULT, Options
from gcp_jax._problem import intake
from gcp_jax._solution import Solution


def minimize(
    objective: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    soft: Any = math.inf,
    options: Options = DEFAULT,
) -> Solution:
    """Finds a local minimum of a smooth function under constraints, through its KKT system.

    The Lagrangian is objective - y·equalities - z·inequalities, with z >= 0. From a saddle it
    goes on downhill, and if it reaches no minimum its status is `SADDLE_POINT`.

    Args:
        objective: A JAX function `objective(x, *args)` that returns a scalar.
        x0: The start: a number, an array or a pytree. An earlier result restores its multipliers.
        args: Further arguments of all three functions.
        equalities: `equalities(x, *args) = 0`. It may return any pytree.
        inequalities: `inequalities(x, *args) >= 0`. Likewise.
        lower: The lower bounds on x.
        upper: The upper bounds on x.
        soft: The price of violating a constraint by one unit: a scalar, or a dict like
            `multipliers`. It bounds the multiplier, which is the exact ℓ₁ penalty. Infinity, or a
            missing key, is a hard constraint.
        options: The solver's settings.

    Returns:
        A `Solution` with `objective`, `is_local_minimum`, and `multipliers` under the keys
        "equalities" and "inequalities". Its `f` is the Lagrangian's gradient.

    Examples:
        >>> import gcp_jax as gcp
        >>> sol = gcp.minimize(lambda x: x.sum(), [1.0, 0.0], inequalities=lambda x: 2 - x @ x)
        >>> print(sol.x.round(3), sol.is_local_minimum)
        [-1. -1.] True
    """
    constraints = (equalities, inequalities)
    bounds = (lower, upper)
    return solve_problem(pose(objective, x0, args, constraints, bounds, options, soft), options)


def pose(
    cost: Any, x0: Any, args: Any, constraints: tuple, bounds: tuple, options: Options, soft: Any
) -> intake.Problem:
    x, layout = intake.flatten_point(x0, "x0")
    cost = kkt_systems.traced("objective", cost, args, x, layout)
    if not cost.layout.is_array or cost.layout.size != 1:
        raise ValueError(
            f"objective must return a scalar, but it returned {cost.layout}. Sum it; or use "
            "gcp.solve_game for several players, and jax.vmap for a batch."
        )
    return kkt_systems.pose(cost, [layout.size], x0, constraints, bounds, options, soft)
