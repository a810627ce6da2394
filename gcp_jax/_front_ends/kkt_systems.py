"""What programs and games share: their KKT system, and the result in the user's own terms."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._api.core import solve_problem
from gcp_jax._autodiff.masking import guarded
from gcp_jax._batching.job import Job
from gcp_jax._batching.one_kernel import fused
from gcp_jax._inputs.functions import FlatFunction
from gcp_jax._inputs.matrices import check_prices
from gcp_jax._inputs.pytrees import Layout, concatenate, flatten_bound
from gcp_jax._judging.second_order import at_minimum
from gcp_jax._linalg.vectors import where_needed
from gcp_jax._options import Options
from gcp_jax._problem import intake
from gcp_jax._problem.model import Data, Instances, Model
from gcp_jax._solution import Solution

KINDS = "equalities", "inequalities"
OWN_KINDS = "own_equalities", "own_inequalities"


class Unknowns(NamedTuple):
    """The variables of a KKT system, or its rows."""

    x: Any
    equalities: Any
    inequalities: Any
    own_equalities: Any = None
    own_inequalities: Any = None


class Posed(NamedTuple):
    problem: intake.Problem
    costs: Layout


def traced(name: str, function: Any, args: Any, x: Any, layout: Layout) -> FlatFunction:
    """A user's function, with the layout of its result known."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function {name}(x, *args), not {type(function).__name__}."
        )
    flat = FlatFunction(name, function, args, layout)
    jax.eval_shape(lambda x: flat(x), x)
    return flat


def pose(
    costs: FlatFunction,
    sizes: list[int],
    x0: Any,
    constraints: tuple,
    bounds: tuple,
    options: Options,
    soft: Any = math.inf,
    own: dict[str, tuple[FlatFunction, list[int]]] | None = None,
) -> Posed:
    """Each player's gradient of its cost less y·c, and then the constraints c.

    `own` holds, by kind, the players' own constraints and how many of them each player has.
    """
    (x, layout), ends = intake.flatten_point(x0, "x0"), np.cumsum([0, *sizes]).tolist()
    players = tuple(zip(ends[:-1], ends[1:], strict=True))
    given = {
        kind: traced(kind, function, costs.args, x, layout)
        for kind, function in zip(KINDS, constraints, strict=True)
        if function is not None
    }
    owners, own_rows = {kind: np.array(-1) for kind in given}, []
    for kind, (function, counts) in (own or {}).items():
        first = layout.size + sum(earlier.layout.size for earlier in given.values())
        spans = itertools.pairwise(itertools.accumulate(counts, initial=first))
        own_rows += [(player, *span) for player, span in enumerate(spans)]
        given[kind], owners[kind] = function, np.repeat(np.arange(len(counts)), counts)

    kinds = KINDS + OWN_KINDS

    def stacked(x: Array) -> tuple[Array, list[Array]]:
        return costs(x), [function(x) for function in given.values()]

    def F(z: Unknowns) -> Unknowns:
        (values, c), pull_back = jax.vjp(stacked, _flat(z.x, x.dtype))
        picks, slopes = jnp.eye(len(values), dtype=x.dtype), []
        for k, span in enumerate(players):
            y = [-_flat(getattr(z, kind), x.dtype) for kind in given]
            y = [
                a if who.ndim == 0 else jnp.where(who == k, a, 0)
                for a, who in zip(y, owners.values(), strict=True)
            ]
            slopes.append(pull_back((picks[k], y))[0][slice(*span)])
        rows = {kind: given[kind].layout.unflatten(one) for kind, one in zip(given, c, strict=True)}
        return Unknowns(layout.unflatten(jnp.concatenate(slopes)), *map(rows.get, kinds))

    multipliers = [_first_multipliers(x0, kind, given.get(kind), x.dtype) for kind in kinds]
    start = Unknowns(layout.unflatten(x), *multipliers)
    low, high = intake.flatten_bounds(bounds[0], bounds[1], layout, x.dtype)
    with jax.ensure_compile_time_eval():
        prices = [_prices(soft, kind, given.get(kind), x.dtype) for kind in KINDS]
        low, high = (a if np.ndim(a) == 0 else layout.unflatten(a) for a in (low, high))
        lower = Unknowns(low, jax.tree.map(lambda price: -price, prices[0]), 0.0, -math.inf, 0.0)
    upper = Unknowns(math.inf if high is None else high, prices[0], prices[1], math.inf, math.inf)
    problem = intake.from_functions(F, None, start, (), lower, upper, options, primal=layout.size)

    def costs_of(z: Unknowns) -> Array:
        return costs(_flat(z.x, x.dtype))

    objective, constants, _ = intake.trace(
        "objective", costs_of, (), problem.x_layout, problem.data.x0
    )
    model = dataclasses.replace(
        problem.model,
        has_equations=False,
        players=players,
        own_rows=tuple(own_rows),
        objective=objective,
    )
    problem = problem._replace(model=model, data=problem.data._replace(objective=constants))
    return Posed(problem, costs.layout)


def _prices(soft: Any, kind: str, function: FlatFunction | None, dtype: np.dtype) -> Any:
    """The bounds on one kind of multipliers."""
    if isinstance(soft, dict) and not soft.keys() <= set(KINDS):
        raise ValueError(f"soft has the keys {list(soft)}. Give a scalar, or use the keys {KINDS}.")
    prices = soft.get(kind) if isinstance(soft, dict) else soft
    if function is None or prices is None:
        return math.inf
    prices = flatten_bound(prices, f"soft[{kind!r}]", function.layout, dtype, of=kind)
    check_prices(prices)
    return prices if prices.ndim == 0 else function.layout.unflatten(prices)


def _flat(tree: Any, dtype: np.dtype) -> Array:
    return jnp.asarray(concatenate(jax.tree.leaves(tree), dtype))


def _first_multipliers(x0: Any, kind: str, function: FlatFunction | None, dtype: np.dtype) -> Any:
    if function is None:
        return None
    earlier = x0.multipliers if isinstance(x0, Solution) else None
    if not isinstance(earlier, dict) or earlier.get(kind) is None:
        return function.layout.unflatten(np.zeros(function.layout.size, dtype))
    if Layout.of(earlier[kind]) != function.layout:
        raise ValueError(
            f"x0 has multipliers of {Layout.of(earlier[kind])}, but {kind} returned "
            f"{function.layout}. To start from a result of other constraints, pass its x."
        )
    return jax.tree.map(lambda a: a.astype(dtype), earlier[kind])


def solve_posed(posed: Posed, options: Options) -> Solution:
    return solve_problem(posed.problem, options, _InUsersTerms(posed.costs))


@dataclasses.dataclass(frozen=True)
class _InUsersTerms:
    costs: Layout

    def __call__(self, model: Model, data: Data, result: Solution) -> Solution:
        assert model.objective is not None
        z = _flat(result.x, data.x0.dtype)
        values = guarded(result.success, model.objective, z, data.objective)
        own = tuple(kind for kind in OWN_KINDS if getattr(result.x, kind) is not None)
        return dataclasses.replace(
            result,
            x=result.x.x,
            f=result.f.x,
            g=result.g.x,
            multipliers={kind: getattr(result.x, kind) for kind in KINDS + own},
            objective=self.costs.unflatten(values),
            is_local_minimum=is_local_minimum(model, data, z, result.success),
        )


def is_local_minimum(model: Model, data: Data, z: Array, solved: Array) -> Array | None:
    """None where the Jacobian is not stored, and so cannot be tested."""
    if model.jacobian == "matrix-free":
        return None
    if model.is_convex or not model.primal:
        return solved
    return solved & _SecondOrderTest(model, z.dtype)((data, z, solved))


class _SecondOrderTest(Job):
    @property
    def results(self) -> Any:
        return jax.ShapeDtypeStruct((), bool)

    def one(self, arguments: tuple[Data, Array, Array]) -> Array:
        data, z, solved = arguments
        instances = Instances(self.model, data)

        def test() -> Array:
            point = instances.linearize(z)
            # The branch also keeps XLA from copying F's Jacobian into each operation that reads it.
            return where_needed(solved, lambda: at_minimum(instances, point, solved), solved)

        return fused(self.model, test)
