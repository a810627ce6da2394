"""A path of solutions, by a predictor and a corrector with steps of adaptive length."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gcp_jax._api.several import resolution
from gcp_jax._autodiff.implicit import without_smoothing
from gcp_jax._autodiff.masking import undefined_where_failed
from gcp_jax._inputs.pytrees import as_arrays, batch_length
from gcp_jax._linalg.control import select, standard_arithmetic
from gcp_jax._solution import Solution, Status
from gcp_jax._tracing import closures
from gcp_jax._tracing.closures import Program
from gcp_jax._tracing.compiled import cached_jit

_BEND = 0.25  # the share of a step by which the slope at either end may miss it
_SHORT = 1e-3  # a step beside x that needs no such test, and so can cross a kink
_BLIND = 0.05  # likewise, where there is no derivative to test it by
_SHORTEST = 2.0**-20  # share of the way between two entries, at which the branch has ended
_MOST_STEPS = 5000  # between two entries; a kink takes about thirty


class _Walk(NamedTuple):
    solution: Solution  # the last one on the branch
    slope: Array  # of its flat x, over the way between the two entries
    travel: Array  # how far each variable has been from the first solution
    swing: Array  # the largest change of each in a step that was refused
    done: Array  # the share of that way
    length: Array  # of the next step
    steps: Array


def follow(solve_one: Callable[[Any, Any], Solution], parameters: Any, x0: Any) -> Solution:
    """Solves at each entry of `parameters`, and stays on the branch that x0 leads to.

    Between entries it moves along a straight line, predicts x by its derivative, and halves the
    step where the solve fails or lands far from the prediction. It works under `jit`,
    `vmap` and `grad`.

    Args:
        solve_one: `solve_one(parameter, x0)` returns a `Solution`. After the first entry, x0 is an
            x; or a `Solution`, if there are multipliers. Leave `on_failure` at its default.
        parameters: A pytree with the entries on its first axis. Finite floats are interpolated;
            any other value changes at once.
        x0: The start for the first entry.

    Returns:
        A batch of solutions. From where the branch ends, as at a fold or where the solution jumps,
        they are `STALLED`, have no derivative, and hold the last point that was reached.

    Examples:
        >>> import gcp_jax as gcp
        >>> solve_one = lambda c, x0: gcp.solve_mcp(lambda x: x**3 - 3 * x - c, x0, lower=-9)
        >>> path = gcp.follow(solve_one, [-2.0, 0.0, 3.0], -2.5)  # this branch folds at c = 2
        >>> print(path.success, path.x[:2].round(3))
        [ True  True False] [-2.    -1.732]
    """
    parameters = _checked(solve_one, parameters)
    first = jax.tree.map(lambda a: a[0], parameters)
    solution = solve_one(first, x0)
    if not isinstance(solution, Solution) or solution.success.ndim:
        raise TypeError("solve_one must return the whole Solution of one instance.")
    solution = lax.stop_gradient(solution)

    def solve(parameter: Any, start: Solution) -> Solution:
        return solve_one(parameter, start.x if start.multipliers is None else start)

    # The search is not differentiated. One more solve, from what it found, gives the derivatives.
    program, constants = closures.convert(lambda given: solve(*given), (first, solution))
    found = _search(program, *lax.stop_gradient((constants, parameters, solution)))

    def differentiable(parameter: Any, point: Solution) -> Solution:
        with standard_arithmetic():
            given = select(point.success, (parameter, point), (lax.stop_gradient(first), solution))
        again = solve(*given)
        with standard_arithmetic():
            is_solved = point.success & again.success
            names = "x", "f", "g", "multipliers", "objective"
            fields = ({name: getattr(a, name) for name in names} for a in (again, point))
            result = _failed(dataclasses.replace(point, **select(is_solved, *fields)), ~is_solved)
        return undefined_where_failed(result, (parameter, constants))

    return jax.vmap(differentiable)(parameters, found)


def _failed(solution: Solution, fails: Array) -> Solution:
    status = jnp.where(fails & solution.success, jnp.int32(Status.STALLED), solution.status)
    flags = {name: getattr(solution, name) for name in ("success", "is_local_minimum")}
    return dataclasses.replace(solution, status=status, **jax.tree.map(lambda a: a & ~fails, flags))


@partial(cached_jit, static=1)
@standard_arithmetic()
def _search(program: Program, constants: tuple, parameters: Any, solution: Solution) -> Solution:
    x, unravel = ravel_pytree(solution.x)

    def solve(*given: Any) -> Solution:
        return without_smoothing(lambda given: program(given, constants), given)

    def to_entry(carry: tuple, end: Any) -> tuple:
        begin, solution, travel = carry

        def between(share: Array) -> Any:
            def mixed(a: Array, b: Array) -> Array:
                if not _is_float(a):
                    return b
                t = share.astype(a.dtype)
                is_finite = jnp.isfinite(a) & jnp.isfinite(b)
                mixture = (1 - t) * jnp.where(is_finite, a, 0) + t * jnp.where(is_finite, b, 0)
                return jnp.where(is_finite, mixture, b)

            return jax.tree.map(mixed, begin, end)

        def step(walk: _Walk) -> _Walk:
            old = ravel_pytree(walk.solution.x)[0]
            share = jnp.minimum(walk.done + walk.length, 1)
            length = share - walk.done
            guess = old + length * jnp.nan_to_num(walk.slope)
            start = dataclasses.replace(walk.solution, x=unravel(guess))

            def x_at(share: Array) -> tuple[Array, Solution]:
                solution = solve(between(share), start)
                return ravel_pytree(solution.x)[0], solution

            new, slope, solution = jax.jvp(x_at, (share,), (jnp.ones_like(share),), has_aux=True)
            is_first = walk.steps == 0  # a step of no length, for the slope along this way
            blur = _resolution(walk.solution) + _resolution(solution)
            is_near = _is_predicted(walk, new - old, length, slope, blur)
            expected = jnp.fmin(abs(slope), abs(new))  # of a variable that has not moved yet
            travel = jnp.where(walk.travel > 0, jnp.maximum(walk.travel, abs(new - x)), expected)
            longer = jnp.where(is_first, 1, 2 * length)
            moved = _Walk(solution, slope, travel, walk.swing, share, longer, walk.steps + 1)
            swing = jnp.maximum(walk.swing, jnp.where(solution.success, abs(new - old), 0))
            stayed = walk._replace(length=length / 2, swing=swing, steps=walk.steps + 1)
            return select(solution.success & (is_first | is_near), moved, stayed)

        def is_open(walk: _Walk) -> Array:
            has_room = (walk.steps == 0) | (walk.length >= _SHORTEST) & (walk.steps < _MOST_STEPS)
            return walk.solution.success & (walk.done < 1) & has_room

        zero = jnp.zeros((), x.dtype)
        start = _Walk(solution, 0 * x, travel, 0 * x, zero, zero, jnp.int32(0))
        walk = lax.while_loop(is_open, step, start)
        solution = _failed(walk.solution, walk.done < 1)
        return (end, solution, walk.travel), solution

    first, later = (jax.tree.map(lambda a, k=k: a[k], parameters) for k in (0, slice(1, None)))
    solutions: Any = lax.scan(to_entry, (first, solution, 0 * x), later)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), solution, solutions)


def _resolution(solution: Solution) -> Array:
    reported = None if solution.resolution is None else ravel_pytree(solution.resolution)[0]
    return resolution(ravel_pytree(solution.x)[0], reported)


def _is_predicted(walk: _Walk, change: Array, length: Array, slope: Array, blur: Array) -> Array:
    """Whether each variable, in its own units, has moved as the slopes at both ends say.

    Near a fold the slope before is huge, and may point at another branch. So both must agree, but
    for a short step across a kink, whose change lies between what the two predict.
    """
    low = length * jnp.minimum(walk.slope, slope)
    high = length * jnp.maximum(walk.slope, slope)
    allowed = _BEND * abs(change) + blur
    is_smooth = (change >= high - allowed) & (change <= low + allowed)
    is_between = (change >= low - allowed) & (change <= high + allowed)
    is_kink = is_between & (abs(change) <= _SHORT * (walk.travel + abs(slope)) + blur)
    is_blind = jnp.isnan(low) & (abs(change) <= _BLIND * (walk.travel + walk.swing) + blur)
    return jnp.all(is_smooth | is_kink | is_blind | (abs(change) <= blur))


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _checked(solve_one: Any, parameters: Any) -> Any:
    if not callable(solve_one):
        raise TypeError("solve_one must be a function solve_one(parameter, x0) -> Solution.")
    parameters = jax.tree.map(jnp.asarray, as_arrays(parameters, "parameters"))
    if not batch_length(parameters, "parameters"):
        raise ValueError("parameters is empty. Give at least one entry on the first axis.")
    if not any(map(_is_float, jax.tree.leaves(parameters))):
        raise TypeError("parameters has no floats to move along. Write 1.0 for 1, for example.")
    return parameters
