"""Three ways to guess the active bounds. Each gives the next point, and whether it is Newton's.

Their last argument says whether the method has stalled lately.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import usually_if
from gcp_jax._linalg.vectors import cancelled_sum, max_norm, positive_or_one
from gcp_jax._paper.problem import Point
from gcp_jax._paper.reformulation import on_bounds
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import epsilon, noise

# If the bounds cut a Newton step by a larger share, the guess was wrong. Tuned on
# `benchmarks.throughput`.
_TRUSTED_CLIP = 0.01


def from_present_bounds(task: Task, point: Point, _: Array) -> tuple[Array, Array]:
    """For G(x) = x. Holds the variables that a projected step would put on their bounds."""
    pull = _rates(task, point) * point.f
    diagonal = task.jacobians(point).f.diagonal()
    # On a grid, variables that are held with F = 0 would be freed only one in each step.
    may_hold = (pull != 0) | (task.lower == task.upper) | (diagonal == 0)
    sides = on_bounds(task.slacks(pull, point.x))
    newton = _newton_point(task, point, *(side & may_hold for side in sides))
    is_regular = _is_in_proportion(task, newton - point.x, max_norm(pull))
    return task.clip(jnp.where(is_regular, newton, point.x - pull)), is_regular


def after_sweeps(task: Task, point: Point, has_stalled: Array) -> tuple[Array, Array]:
    """For G(x) = x. Projected sweeps find the bounds, and stand in for a Newton step that fails."""
    x = point.x
    rates = _rates(task, point)
    pull = rates * point.f
    needs_sweeps = has_stalled | _would_change_bounds(task, x, pull)
    sweep = partial(_sweep, task, point, rates)
    move, pull_after = usually_if(needs_sweeps, sweep, (jnp.zeros_like(x), pull))

    newton = _newton_point(task, point, *on_bounds(task.slacks(pull_after, x + move)))
    inside = task.clip(newton)
    cut = newton - inside
    kept = inside - x
    is_barely_cut = cut @ cut <= _TRUSTED_CLIP**2 * (kept @ kept)
    sweeps_may_diverge = task.model.has_equations and task.is_equation.any()
    is_taken = (is_barely_cut | sweeps_may_diverge) & _is_in_proportion(task, kept, max_norm(pull))
    swept = task.clip(x + jnp.where(needs_sweeps, move, -pull))
    return jnp.where(is_taken, inside, swept), is_taken


def for_general_g(task: Task, point: Point, _: Array) -> tuple[Array, Array]:
    """Holds the rows in which G is the lesser. If that gives singular equations, holds none.

    In a control problem the second guess is the policy of never acting, which is regular.
    """
    f_norms, g_norms = task.jacobians(point).row_norms()
    distances = point.f / positive_or_one(f_norms)
    outside = task.clip(point.g) - point.g
    sides = on_bounds(task.slacks(g_norms * distances, point.g))
    is_tie = (point.f == 0) & (outside == 0)
    size = max_norm(point.x) + max_norm(distances) + max_norm(outside)

    def guess(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        may_hold = (carry[0] == 0) & ~is_tie | (task.lower == task.upper)
        newton = _newton_point(task, point, *(side & may_hold for side in sides))
        return carry[0] + 1, newton, _is_in_proportion(task, newton, size)

    start = jnp.int32(0), point.x, jnp.array(False)
    return lax.while_loop(lambda carry: (carry[0] < 2) & ~carry[2], guess, start)[1:]


def sweeps_pay(model: Model) -> bool:
    """Whether they cost less than the factorization that they save."""
    structure = model.storage.structure
    return not (structure and structure.fits(_sweep_count(model) * structure.rows.size / 4))


def _sweep_count(model: Model) -> int:
    return max(8, round(2 * model.size**0.5))  # somewhat cheaper than a dense factorization


def _rates(task: Task, point: Point) -> Array:
    """The factors that bring F to the units of x. An equation may be written in either sign."""
    jacobian = task.jacobians(point).f
    rates = 1 / positive_or_one(jacobian.row_norms())
    if not task.model.has_equations:
        return rates
    return jnp.where(task.is_equation, jnp.sign(jacobian.diagonal()) * rates, rates)


def _is_in_proportion(task: Task, step: Array, size: Array) -> Array:
    """A step that is far longer than the residual comes from a singular system."""
    return max_norm(step) <= size / noise(task.precision)


def _would_change_bounds(task: Task, x: Array, pull: Array) -> Array:
    """Whether the bounds that x is on differ from those that hold it."""
    at_lower, at_upper = on_bounds(task.slacks(pull, x))
    is_on_bound = jnp.minimum(x - task.lower, task.upper - x) <= 256 * epsilon(x) * max_norm(x)
    return jnp.any((at_lower | at_upper) != is_on_bound)


def _sweep(task: Task, point: Point, rates: Array) -> tuple[Array, Array]:
    """Projected steps s -= rate (f + Js), of Barzilai-Borwein length: s, and its last pull."""
    f = point.f
    lower = task.lower - point.x
    upper = task.upper - point.x
    jacobian = task.jacobians(point).f
    count = _sweep_count(task.model)
    longest = count / 4  # a long step overshoots, and needs later ones to damp that

    def sweep(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, pull, length = carry
        new_s = jnp.clip(s - length * pull, lower, upper)
        new_pull = rates * (f + jacobian @ new_s)
        moved = new_s - s
        changed = new_pull - pull
        length = jnp.sqrt(moved @ moved / (changed @ changed))
        return new_s, new_pull, jnp.where(length < longest, length, longest)

    return lax.fori_loop(0, count, sweep, (jnp.zeros_like(f), rates * f, jnp.ones_like(f[0])))[:2]


def _newton_point(task: Task, point: Point, at_lower: Array, at_upper: Array) -> Array:
    """Solves the linearized problem, with these rows on their lower and upper bounds."""
    is_held = at_lower | at_upper
    bound = jnp.where(at_lower, task.lower, task.upper)
    held = is_held.astype(point.x.dtype)
    ridge = task.model.kind.ridge((1 - held) * point.f)
    matrix = task.jacobians(point).combine(1 - held, held + ridge * (1 - held))
    right_side = jnp.where(is_held, bound - point.g, -point.f)
    step = matrix.solve(right_side, is_held if task.g_is_x else None, pivot=False)
    newton = cancelled_sum(point.x, step) if task.model.is_affine else point.x + step
    return jnp.where(is_held, bound, newton) if task.g_is_x else newton
