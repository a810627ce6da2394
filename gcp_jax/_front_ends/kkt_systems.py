"""What programs and games share: their KKT system, and the result in the user's own terms."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._autodiff.masking import guarded
from gcp_jax._front_ends import saddles
from gcp_jax._inputs.functions import FlatFunction, check_callable
from gcp_jax._inputs.matrices import check_prices
from gcp_jax._inputs.pytrees import Layout, flatten_bound, flattened
from gcp_jax._judging.success import Verdict
from gcp_jax._linalg.control import FROM_USER, marked
from gcp_jax._options import Options
from gcp_jax._paper.problem import Point
from gcp_jax._problem import intake
from gcp_jax._problem.model import Data, Kind, Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Solution
from gcp_jax._tracing.closures import Program

KINDS = "equalities", "inequalities"
OWN_KINDS = "own_equalities", "own_inequalities"


class Unknowns(NamedTuple):
    """The variables of a KKT system, or its rows."""

    x: Any
    equalities: Any
    inequalities: Any
    own_equalities: Any = None
    own_inequalities: Any = None


def traced(name: str, function: Any, args: Any, x: Any, layout: Layout) -> FlatFunction:
    """A user's function, with the layout of its result known."""
    check_callable(name, function, f"{name}(x, *args)")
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
) -> intake.Problem:
    """Each player's gradient of its cost less y·c, and then the constraints c.

    `own` holds, by kind, the players' own constraints and how many of them each player has.
    """
    x, layout = intake.flatten_point(x0, "x0")
    ends = np.cumsum([0, *sizes]).tolist()
    players = tuple(zip(ends[:-1], ends[1:], strict=True))
    given = {
        kind: traced(kind, function, costs.args, x, layout)
        for kind, function in zip(KINDS, constraints, strict=True)
        if function is not None
    }
    owners = cast(list, [None] * len(given))
    own_rows = []
    for kind, (function, counts) in (own or {}).items():
        first = layout.size + sum(earlier.layout.size for earlier in given.values())
        spans = itertools.pairwise(itertools.accumulate(counts, initial=first))
        own_rows += [(player, *span) for player, span in enumerate(spans)]
        given[kind] = function
        owners.append(np.repeat(np.arange(len(counts)), counts))

    kinds = KINDS + OWN_KINDS

    def stacked(x: Array) -> tuple[Array, list[Array]]:
        return costs(x), [function(x) for function in given.values()]

    def F(z: Unknowns) -> Unknowns:
        (values, c), pull_back = jax.vjp(stacked, flattened(z.x, x.dtype))
        picks = jnp.eye(len(values), dtype=x.dtype)
        slopes = []
        for k, span in enumerate(players):
            y = [-flattened(getattr(z, kind), x.dtype) for kind in given]
            y = [
                a if who is None else jnp.where(who == k, a, 0)
                for a, who in zip(y, owners, strict=True)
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
    problem = intake.from_functions(F, None, start, (), (lower, upper), options, layout.size)
    _, program, constants = intake.trace("objective", lambda z: costs(z[: len(x)]), problem.data.x0)
    owned = [(player, *span) for player, span in enumerate(players)] + own_rows
    minimizes = len(players) == 1
    own_kind = Players(layout.size, minimizes, program, spans=tuple(owned), layout=costs.layout)
    model = dataclasses.replace(problem.model, has_equations=False, is_system=False, kind=own_kind)
    return problem._replace(model=model, data=problem.data._replace(kind=constants))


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


@dataclasses.dataclass(frozen=True)
class Players(Kind):
    """A program has one. The arrays are the constants of `costs`."""

    spans: tuple[tuple[int, int, int], ...] = ()  # a player, and variables or rows of its own
    layout: Any = None  # of the costs

    def sides(self, task: Task, sides: Array, is_tight: Array) -> Array:
        """Wherever x has a derivative, a constraint that is tight stays so, whatever its force."""
        return jnp.where(is_tight & ~task.is_primal & (task.lower < task.upper), 0, sides)

    def objective(self, task: Task, z: Array, player: Any = 0) -> Array:
        return marked(FROM_USER, cast(Program, self.costs))(z, task.data.kind)[player]

    def owners(self, size: int) -> np.ndarray:
        """The player of each variable and of each own constraint; -1 for a shared constraint."""
        owners = np.full(size, -1, np.int32)
        for player, start, stop in self.spans:
            owners[start:stop] = player
        return owners

    def second_order(self, task: Task, point: Point, verdict: Verdict) -> tuple[Array, Array]:
        owners = self.owners(task.model.size)
        return saddles.examine(task, point, verdict, jnp.asarray(owners), int(owners.max()) + 1)

    def restore(self, model: Model, data: Data, result: Solution) -> Solution:
        z = flattened(result.x, data.x0.dtype)
        solved = result.success
        own = tuple(kind for kind in OWN_KINDS if getattr(result.x, kind) is not None)
        costs = guarded(solved, cast(Program, self.costs), z, data.kind)
        return dataclasses.replace(
            without_multipliers(model, result),
            multipliers={kind: getattr(result.x, kind) for kind in KINDS + own},
            objective=self.layout.unflatten(costs),
        )


def without_multipliers(model: Model, result: Solution) -> Solution:
    """A success that needed no test of curvature is a minimum, unless there could be no test."""
    is_plain = model.has_entries and not model.tests_curvature
    return dataclasses.replace(
        result,
        x=result.x.x,
        f=result.f.x,
        g=result.g.x,
        resolution=result.resolution and result.resolution.x,
        is_local_minimum=result.success if is_plain else result.is_local_minimum,
    )
