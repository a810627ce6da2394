"""`solve_game`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gcp_jax._api.core import solve_problem
from gcp_jax._front_ends import kkt_systems
from gcp_jax._inputs.functions import FlatFunction
from gcp_jax._inputs.pytrees import Layout, as_arrays
from gcp_jax._options import DEFAULT, Options
from gcp_jax._problem import intake
from gcp_jax._solution import Solution


def solve_game(
    costs: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    own_equalities: Callable[..., Any] | None = None,
    own_inequalities: Callable[..., Any] | None = None,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    options: Options = DEFAULT,
) -> Solution:
    """Finds a point at which no player can lower its cost by a small move of its own.

    A shared constraint has one multiplier for all players, which picks the variational equilibrium.
    A player's own constraints bind that player alone, although they may depend on all of x.

    Args:
        costs: `costs(x, *args)` returns a scalar for each player, in the same container as x0.
        x0: A tuple or a dict with an array or pytree for each player, or an earlier result.
        args: Further arguments of all the functions.
        equalities: `equalities(x, *args) = 0`. It may return any pytree.
        inequalities: `inequalities(x, *args) >= 0`. Likewise.
        own_equalities: `own_equalities(x, *args) = 0`. It returns an array, a pytree or None for
            each player, in the same container as x0.
        own_inequalities: `own_inequalities(x, *args) >= 0`. Likewise.
        lower: The lower bounds on x.
        upper: The upper bounds on x.
        options: The solver's settings.

    Returns:
        A `Solution`, as from `minimize`. `objective` holds the costs, and `is_local_minimum` says
        whether the point passes the second-order test for every player. Own constraints have their
        `multipliers` under the keys "own_equalities" and "own_inequalities".

    Examples:
        >>> import gcp_jax as gcp
        >>> costs = lambda q: tuple(own * (1 - (10 - sum(q))) for own in q)  # two Cournot firms
        >>> print(*(f"{own:.3f}" for own in gcp.solve_game(costs, (1.0, 1.0), lower=0).x))
        3.000 3.000
    """
    own = own_equalities, own_inequalities
    shared = (equalities, inequalities)
    bounds = (lower, upper)
    return solve_problem(pose(costs, x0, args, shared, bounds, options, own), options)


def _entries(container: Any) -> tuple[list, Any]:
    """A container's own entries, in the order of its leaves, and its structure."""
    return jax.tree.flatten(container, is_leaf=lambda entry: entry is not container)


def pose(
    costs: Any, x0: Any, args: Any, shared: tuple, bounds: tuple, options: Options, own: tuple
) -> intake.Problem:
    x, layout = intake.flatten_point(x0, "x0")
    if layout.is_array or not layout.size:
        raise TypeError(
            "x0 must be a tuple or a dict with one entry for each player, such as (x1, x2), not "
            f"an array or a list of numbers ({layout}). For a single cost, use gcp.minimize."
        )
    players, container = _entries(layout.unflatten(np.zeros(layout.size, np.int8)))

    def by_player(name: str, function: Any, entry: str) -> FlatFunction:
        @functools.wraps(function, updated=())
        def checked(x: Any, *args: Any) -> Any:
            result = function(x, *args)
            values, given = _entries(result)
            is_sequence = isinstance(result, tuple | list) or getattr(result, "ndim", 0) > 0
            if is_sequence and isinstance(x, tuple | list):
                values = list(result)
                given = container
            is_misshapen = name == "costs" and any(v is None or jnp.shape(v) for v in values)
            if given != container or len(values) != len(players) or is_misshapen:
                raise ValueError(
                    f"{name} must return {entry} for each of the {len(players)} players, in the "
                    f"same container as x0, but it returned {jax.tree.map(jnp.shape, result)} "
                    "(shapes)."
                )
            values = [as_arrays(value, name) for value in values]
            counts[name] = [Layout.of(value).size for value in values]
            return container.unflatten(values)

        given = checked if callable(function) else function
        return kkt_systems.traced(name, given, args, x, layout)

    counts: dict[str, list[int]] = {}
    flat = by_player("costs", costs, "one scalar")
    sizes = [Layout.of(p).size for p in players]
    owned = {
        kind: (by_player(kind, function, "an array or None"), counts[kind])
        for kind, function in zip(kkt_systems.OWN_KINDS, own, strict=True)
        if function is not None
    }
    return kkt_systems.pose(flat, sizes, x0, shared, bounds, options, own=owned)
