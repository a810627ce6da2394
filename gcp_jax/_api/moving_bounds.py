"""Bounds that are functions of x: a quasi-variational inequality.

The methods solve the GCP of max(F, κ(G - upper)) and G - lower, where κ brings G to the units of F.
At its answer each row is held by one bound or none, and that bound's movement can be taken out of
G. The problem so made has constant bounds, and serves for derivatives and for `diagnose`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._api import core
from gcp_jax._autodiff import active_rows
from gcp_jax._autodiff.masking import guarded
from gcp_jax._inputs.functions import FlatFunction, check_layouts
from gcp_jax._inputs.pytrees import as_bound, flatten_bound, flattened, is_traced
from gcp_jax._judging.progress import Progress
from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._linalg.vectors import finite_or_zero, generic, max_norm, positive_or_one
from gcp_jax._options import Options
from gcp_jax._paper import reformulation
from gcp_jax._problem import intake, sparsity
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Solution, Status
from gcp_jax._tolerances import ROUNDING, default_tolerance, epsilon
from gcp_jax._tracing.closures import Program
from gcp_jax._tracing.compiled import cached_jit


def apply_to(x0: Any, lower: Any, upper: Any) -> bool:
    return _is_moving(lower, x0) or _is_moving(upper, x0)


def _is_moving(bound: Any, x0: Any) -> bool:
    """A callable pytree of the same class as x0, such as a network, holds constant bounds."""
    return callable(bound) and type(bound) is not type(intake.start_of(x0))


class Parts:
    """F, G and the bounds, as functions of a flat x. The bounds may be constant."""

    def __init__(
        self, F: Callable, G: Callable | None, x0: Any, args: Any, lower: Any, upper: Any
    ) -> None:
        self.x0, self.layout = intake.flatten_point(x0, "x0")
        self.f = FlatFunction("F", F, args, self.layout)
        self.g = FlatFunction("G", G or (lambda x, *_: x), args, self.layout)
        jax.eval_shape(lambda x: (self.f(x), self.g(x)), self.x0)
        check_layouts(self.layout, self.f.layout, None if G is None else self.g.layout)
        moves = _is_moving(lower, x0), _is_moving(upper, x0)
        constant = -np.inf if moves[0] else lower, np.inf if moves[1] else upper
        self.constant_lower, high = intake.flatten_bounds(*constant, self.g.layout, self.x0.dtype)
        self.has_upper = moves[1] or high is not None
        self.lower = self._bound("lower", lower, moves[0], -np.inf)
        self.upper = self._bound("upper", upper, moves[1], np.inf)

    def _bound(self, name: str, bound: Any, moves: bool, missing: float) -> FlatFunction:
        def flat(x: Any, *args: Any) -> Array:
            value = bound(x, *args) if moves else bound
            value = flatten_bound(value, name, self.g.layout, self.x0.dtype)
            return jnp.broadcast_to(as_bound(value, self.x0.dtype, missing), self.x0.shape)

        # With the user's signature, a mismatch with `args` is explained.
        function = functools.wraps(bound, updated=())(flat) if moves else flat
        return FlatFunction(name, function, self.f.args, self.layout)

    def __call__(self, x: Array) -> list[Array]:
        return [self.f(x), self.g(x), self.lower(x), self.upper(x)]

    def traced(self, function: Callable[[Array], Any]) -> tuple[Program, tuple]:
        return intake.trace("F", lambda x: flattened(function(x), x.dtype), self.x0)[1:]

    def pose(
        self, f: Callable, g: Callable, x: Array, bounds: tuple, options: Options
    ) -> intake.Problem:
        intake.check_dense_size(len(x), x.dtype, options.jacobian)
        traces = [intake.trace("F", f, x), intake.trace("G", g, x)]
        layouts = self.layout, self.f.layout, self.g.layout
        return intake.from_traces(traces, x, layouts, bounds, options)


@functools.partial(cached_jit, static=1)
@standard_arithmetic()
def _term_sizes(parts: Program, constants: tuple, x: Array) -> tuple[Array, Array]:
    """About those of F and of G - upper, from a few products with the Jacobians."""
    size = jnp.abs(x) + positive_or_one(max_norm(x)) * default_tolerance(x.dtype)
    directions = jnp.stack([size * generic(x, seed) for seed in range(3)])
    changes = jax.vmap(lambda v: parts.along(x, constants, v)[1])(directions)
    f, g, _, upper = finite_or_zero(jnp.max(jnp.abs(changes), axis=0)).reshape(4, -1)
    return f, g + upper


def _one_sided(parts: Parts, options: Options) -> intake.Problem:
    kappa: Any = 1
    if options.tol is None and options.scaling and parts.layout.size:  # `tol` is in F's units
        program, constants = parts.traced(parts)
        of_f, of_g = _term_sizes(program, *lax.stop_gradient((constants, parts.x0)))
        kappa = positive_or_one(of_f / of_g)

    def f(x: Array) -> Array:
        f, g, lower, upper = parts(x)
        mirrored = jnp.where(upper < jnp.inf, -f, f)
        return jnp.where(lower == -jnp.inf, mirrored, jnp.maximum(f, kappa * (g - upper)))

    def g(x: Array) -> Array:
        """A row with no lower bound is mirrored, and one with no bound at all is never held."""
        _, g, lower, upper = parts(x)
        return jnp.where(lower == -jnp.inf, jnp.where(upper < jnp.inf, upper - g, 1), g - lower)

    lower = parts.constant_lower
    if not is_traced(lower) and np.isfinite(np.asarray(lower)).all():  # which x then never leaves
        return parts.pose(f, parts.g, parts.x0, (lower, None), options)
    return parts.pose(f, g, parts.x0, (np.zeros((), parts.x0.dtype), None), options)


def _with_constant_bounds(
    parts: Parts, x: Array, is_held: Array | None, options: Options
) -> tuple[intake.Problem, Callable[[Array], Array], list[Array]]:
    """The problem near x; the movement that was taken out of G; and what `_restated` takes."""
    program, constants = parts.traced(parts)
    smoothing = intake.schedules(options, x.dtype)[-1]
    at_x = _at_point(program, *lax.stop_gradient((constants, x, is_held, smoothing)))
    f, g, lower, upper, sides, terms, of_lower, of_upper = at_x

    def movement(x: Array) -> Array:
        pairs = (of_lower, parts.lower(x) - lower), (of_upper, parts.upper(x) - upper)
        return jnp.add(*(share * jnp.where(share > 0, moved, 0) for share, moved in pairs))

    problem = parts.pose(parts.f, lambda x: parts.g(x) - movement(x), x, (lower, upper), options)
    return problem, movement, [f, g, sides, terms]


@functools.partial(cached_jit, static=1)
@standard_arithmetic()
def _at_point(
    parts: Program, constants: tuple, x: Array, is_held: Array | None, smoothing: Array | None
) -> tuple:
    """Where the bounds meet, the sign of F says which one G follows as they part."""
    f, g, lower, upper = parts(x, constants).reshape(4, -1)
    is_mirrored = lower == -jnp.inf
    terms = _term_sizes(parts, constants, x)
    push = f * positive_or_one(terms[1] / terms[0])
    if is_held is None:
        is_held = jnp.where(is_mirrored, upper - g <= -push, g - lower <= push)
    at_upper = jnp.where(is_mirrored, is_held & (upper < jnp.inf), g - upper > push)
    sides = jnp.where(at_upper, -1, (is_held & ~is_mirrored).astype(x.dtype))
    weights = active_rows.weights(f, g, lower, upper, sides, smoothing)
    total = jnp.where(weights.lower + weights.upper > 0, weights.lower + weights.upper, 1)
    return f, g, lower, upper, sides, terms, weights.lower / total, weights.upper / total


def pose(parts: Parts, options: Options) -> intake.Problem:
    """For `diagnose`: the problem near x0."""
    return _with_constant_bounds(parts, jnp.asarray(parts.x0), None, options)[0]


def solve(parts: Parts, options: Options) -> Solution:
    intake.check_options(options)
    one_sided = _one_sided(parts, options)
    sparsity.check_given(one_sided.model, one_sided.data)
    progress = core.search(one_sided, options)
    if progress is None:
        return core.solution_of(one_sided, options, None)
    problem, movement, at_x = _with_constant_bounds(parts, progress.x, progress.sides > 0, options)
    progress = _restated(problem.model, lax.stop_gradient(problem.data), progress, *at_x)
    solution = core.solution_of(problem, options, progress)
    if not is_traced(solution.x):
        return solution
    program, constants = parts.traced(movement)
    moved = guarded(solution.success, program, flattened(solution.x, parts.x0.dtype), constants)
    moved = jnp.where(solution.success, moved - lax.stop_gradient(moved), 0)
    g = parts.g.layout.unflatten(flattened(solution.g, moved.dtype) + moved)
    return dataclasses.replace(solution, g=g)


@functools.partial(cached_jit, static=1)
@standard_arithmetic()
def _restated(
    model: Model, data: Data, progress: Progress, f: Array, g: Array, sides: Array, terms: tuple
) -> Progress:
    """The result in the user's F and G. Bounds that cross at it leave no room for a solution."""
    crosses = data.lower - data.upper > 2 * data.tol + ROUNDING * epsilon(g) * jnp.abs(g)
    slacks = Task(model, data).slacks(f, g)
    # κ was taken at the start, and may no longer fit. Then one side can hide the other's violation.
    share = default_tolerance(g.dtype) + (0 if data.rtol is None else data.rtol)
    holds = slacks.hold_within(*(data.tol + share * a for a in terms))
    is_refuted = (progress.status == int(Status.SUCCESS)) & ~jnp.all(holds)
    status = jnp.where(is_refuted, jnp.int32(Status.PRECISION_LIMIT), progress.status)
    merit = jnp.where(progress.merit < jnp.inf, reformulation.merit(slacks), jnp.inf)
    status = jnp.where(crosses.any(), jnp.int32(Status.INVALID_BOUNDS), status)
    return progress._replace(f=f, g=g, sides=sides, merit=merit, status=status)
