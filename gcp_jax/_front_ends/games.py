"""`solve_game`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gcp_jax._boundary import intake
from gcp_jax._boundary.pytrees import Layout
from gcp_jax._front_ends import kkt_systems
from gcp_jax._options import Options
from gcp_jax._solution import Solution

_DEFAULT = Options()


def solve_game(
    costs: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    options: Options = _DEFAULT,
) -> Solution:
    """Finds a point at which each player's cost is stationary in its own variables.

    The constraints are shared, each with one multiplier: this is the variational equilibrium.

    Args:
        costs: `costs(x, *args)` returns a scalar for each player, in the same container as x0.
        x0: A tuple or a dict with an array or pytree for each player, or an earlier result.
        args: Further arguments of all three functions.
        equalities: `equalities(x, *args) = 0`. It may return any pytree.
        inequalities: `inequalities(x, *args) >= 0`. Likewise.
        lower: The lower bounds on x.
        upper: The upper bounds on x.
        options: The solver's settings.

    Returns:
        A `Solution`, as from `minimize`. `objective` holds the costs, and `is_local_minimum` says
        whether the point passes the second-order test for every player.

    Example:
        >>> import gcp_jax as gcp
        >>> costs = lambda q: tuple(own * (1 - (10 - sum(q))) for own in q)  # two Cournot firms
        >>> print(*(f"{own:.3f}" for own in gcp.solve_game(costs, (1.0, 1.0), lower=0).x))
        3.000 3.000
    """
    posed = pose(costs, x0, args, equalities, inequalities, lower, upper, options)
    return kkt_systems.solve_posed(posed, options)


def _entries(container: Any) -> tuple[list, Any]:
    """A container's own entries, in the order of its leaves, and its structure."""
    return jax.tree.flatten(container, is_leaf=lambda entry: entry is not container)


def pose(
    costs: Any,
    x0: Any,
    args: Any,
    equalities: Any,
    inequalities: Any,
    lower: Any,
    upper: Any,
    options: Options,
) -> kkt_systems.Posed:
    x, layout = intake.flatten_point(x0, "x0")
    if layout.is_array or not layout.size:
        raise TypeError(
            "x0 must be a tuple or a dict with one entry for each player, such as (x1, x2), not "
            f"an array or a list of numbers ({layout}). For a single cost, use gcp.minimize."
        )
    players, container = _entries(layout.unflatten(np.zeros(layout.size, np.int8)))

    def checked(x: Any, *args: Any) -> Any:
        result = costs(x, *args)
        is_sequence = isinstance(result, tuple | list) or getattr(result, "ndim", 0) == 1
        values, given = _entries(result)
        if is_sequence and isinstance(x, tuple | list):
            values, given = list(result), container
        if (
            given != container
            or len(values) != len(players)
            or any(jnp.shape(v) != () for v in values)
        ):
            raise ValueError(
                f"costs must return one scalar for each of the {len(players)} players, in the same "
                f"container as x0, but it returned {jax.tree.map(jnp.shape, result)} (shapes)."
            )
        return container.unflatten(values)

    flat = kkt_systems.traced("costs", checked if callable(costs) else costs, args, x, layout)
    sizes = [Layout.of(player).size for player in players]
    posed = kkt_systems.pose(flat, sizes, x0, (equalities, inequalities), (lower, upper), options)
    return posed._replace(costs=Layout(container, ((),) * len(players)))
