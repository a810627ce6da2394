"""`solve_contact`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._api import failures, from_arrays
from gcp_jax._api.core import search, solution_of
from gcp_jax._autodiff.masking import guarded
from gcp_jax._inputs.matrices import as_matrix, as_vector, dtype_of
from gcp_jax._inputs.pytrees import as_type, is_traced
from gcp_jax._judging.progress import Progress
from gcp_jax._linalg.vectors import lane_arithmetic, positive_or_one
from gcp_jax._options import Options
from gcp_jax._problem import intake
from gcp_jax._solution import Solution

_DEFAULT = Options()


def solve_contact(
    W: Any, q: Any, mu: Any, x0: Any = None, *, compliance: Any = 0.0, options: Options = _DEFAULT
) -> Solution:
    """Finds reactions r in Coulomb's cones for the velocities u = Wr + q.

    Each contact separates (r = 0), sticks (u = 0) or slides, with r on its cone and opposed to u.
    The problem is solved in Alart and Curnier's form, with velocities as shares of the largest in q
    and reactions as the velocities that they cause. `tol` and `residual` refer to that form, so
    nothing depends on the units.

    Args:
        W: The Delassus matrix, dense or sparse, with two or three rows for each contact, the
            normal first.
        q: The velocities without reactions.
        mu: The coefficient of friction of each contact.
        x0: A start for r, or an earlier result.
        compliance: c, a scalar or one for each contact. W + c·diag(W) takes W's place, so c has no
            units. About 1e-3 makes the forces of redundant contacts unique, and the solve quicker.
        options: The solver's settings.

    Returns:
        A `Solution` with r in `x` and u in `f`.

    Examples:
        >>> import numpy as np
        >>> import gcp_jax as gcp
        >>> print(gcp.solve_contact(np.eye(2), [-1.0, 2.0], [0.5]).x.round(3))  # it slides
        [ 1.  -0.5]
    """
    arrays, options = _checked(W, q, mu, x0, options, compliance)
    if options.jacobian == "dense":
        return from_arrays.solve(_build, None, arrays, options)
    problem, finish = _build(None, arrays, options)  # which reads the pattern from W's values
    return finish(search(problem, options))


def pose(W: Any, q: Any, mu: Any, x0: Any, options: Options, compliance: Any) -> intake.Problem:
    return _build(None, *_checked(W, q, mu, x0, options, compliance))[0]


def _checked(
    W: Any, q: Any, mu: Any, x0: Any, options: Options, compliance: Any = 0.0
) -> tuple[tuple, Options]:
    intake.check_options(options)
    x0 = intake.start_of(x0)
    dtype, q = dtype_of(x0, W, q), as_vector(q, "q")
    size, because = len(q), f"q has {len(q)} entries"
    mu = _friction(mu, size)
    x0 = np.zeros(size) if x0 is None else as_vector(x0, "x0", size, because)
    W = as_matrix(W, "W", (size, size), because)
    options = intake.with_jacobian(options, intake.for_matrices(options, W))
    with jax.ensure_compile_time_eval():
        W = intake.matrix_constants(W, dtype, options.jacobian)
        if type(compliance) not in (int, float) or compliance:
            W = _softened(W, _compliance(compliance, len(mu), size, dtype))
    vectors = (as_type(a, dtype) for a in (q, mu, x0))
    return (W, *vectors, intake.schedules(options, dtype)), options


def _build(_: None, arrays: tuple, options: Options) -> from_arrays.Built:
    """The scaled problem, and the way back from it."""
    W, q, mu, x0, schedules = arrays
    dimension = len(q) // len(mu) if len(q) else 2
    units, speed, start = _scales(W, q.reshape(-1, dimension), x0)
    lower = np.where(np.arange(len(q)) % dimension, -np.inf, 0)
    args = W, q, mu, units, speed, schedules[0]
    with lane_arithmetic():
        problem = intake.from_functions(_equations, None, start, args, lower, np.inf, options)
    model = dataclasses.replace(problem.model, has_equations=False, is_contact=True)
    data = problem.data._replace(**dict(zip(intake.SCHEDULED, schedules, strict=True)))
    problem = problem._replace(model=model, data=data)

    def finish(progress: Progress | None) -> Solution:
        scaled = solution_of(problem, intake.static_part(options), progress)
        result = _in_users_terms(W, q, units, scaled)
        return failures.handled(options.on_failure, model, data, result)

    return problem, finish


def _friction(mu: Any, size: int) -> Any:
    mu = as_vector(mu, "mu", spreads=True).reshape(-1)
    if size not in (2 * len(mu), 3 * len(mu)):
        raise ValueError(
            f"mu has {len(mu)} entries, but q has {size}. Give one coefficient for each contact, "
            "and two or three rows of W and q for each, the normal first."
        )
    if not is_traced(mu) and not np.all((np.asarray(mu) >= 0) & np.isfinite(mu)):
        raise ValueError(
            "mu must be finite and not negative. Use 0 for a contact without friction."
        )
    return mu


def _compliance(given: Any, contacts: int, size: int, dtype: np.dtype) -> Any:
    """That of each row. A traced value below zero becomes NaN, and so a status."""
    given = as_vector(given, "compliance", contacts, f"mu has {contacts} entries", spreads=True)
    if not is_traced(given) and not np.all((np.asarray(given) >= 0) & np.isfinite(given)):
        raise ValueError("compliance must be finite and not negative. Use 0 for a rigid contact.")
    xp: Any = jnp if isinstance(given, Array) else np
    given = xp.where(given >= 0, given, np.nan).astype(dtype)
    return xp.repeat(xp.broadcast_to(given, (contacts,)), size // max(contacts, 1))


@lane_arithmetic()
def _softened(W: tuple, compliance: Any) -> tuple:
    if len(W) == 1:
        return (W[0] * (1 + compliance * np.eye(len(compliance), dtype=compliance.dtype)),)
    rows, columns, entries = W
    return (
        rows,
        columns,
        entries * (1 + jnp.where(rows == columns, jnp.asarray(compliance)[rows], 0)),
    )


def _velocities(W: tuple, q: Array, r: Array) -> Array:
    if len(W) == 1:
        return jnp.matmul(W[0], r, precision="highest") + q
    rows, columns, entries = W
    return jnp.asarray(q).at[rows].add(entries * r[columns])


@jax.jit
@lane_arithmetic()
def _scales(W: tuple, q: Array, r: Array) -> tuple[Array, Array, Array]:
    """The units of the reactions and of the velocities, and r in its units."""
    if len(W) == 1:
        diagonal = jnp.diagonal(W[0])
    else:
        diagonal = jnp.zeros_like(r).at[W[0]].add(jnp.where(W[0] == W[1], W[2], 0))
    mobility = positive_or_one(jnp.mean(jnp.abs(diagonal).reshape(q.shape), axis=1))
    # A contact that is separating fast says nothing of the others' speeds.
    speed = positive_or_one(jnp.max(jnp.abs(q.at[:, 0].min(0)), initial=0))
    units, speed = lax.stop_gradient((jnp.repeat(speed / mobility, q.shape[1]), speed))
    return units, speed, r / units


@jax.jit
def _equations(
    s: Array, W: tuple, q: Array, mu: Array, units: Array, speed: Array, tol: Array
) -> Array:
    """F. It is jitted so that a repeated solve does not trace it again."""
    r = s.reshape(len(mu), -1) if len(mu) else s.reshape(0, 2)
    return _alart_curnier(r, _velocities(W, q, units * s) / speed, mu, tol)


def _alart_curnier(r: Array, u: Array, mu: Array, tol: Array) -> Array:
    """The normal velocity, and how far friction is from its projection onto the cone's disc."""
    u = u.reshape(r.shape)
    wanted, radius = r[:, 1:] - u[:, 1:], jnp.where(mu >= 0, mu, jnp.nan)[:, None] * r[:, :1]
    squares = jnp.sum(wanted**2, axis=1, keepdims=True)
    sticks = squares < radius**2
    length = jnp.sqrt(jnp.where(sticks | (squares == 0), 1, squares))
    friction = jnp.where(sticks, u[:, 1:], r[:, 1:] - radius * wanted / length)
    # A contact that slides within the tolerance has the slopes of one that sticks.
    slopes = jnp.where((radius > 0) & (squares < (radius + tol) ** 2), u[:, 1:], friction)
    # An open one has no friction, however slowly it moves sideways.
    is_open = (r[:, :1] < jnp.minimum(u[:, :1], tol)) & (squares < (radius + tol) ** 2)
    slopes = jnp.where(is_open, r[:, 1:], slopes)
    friction = lax.stop_gradient(friction) + (slopes - lax.stop_gradient(slopes))
    return jnp.concatenate([u[:, :1], friction], axis=1).ravel()


@jax.jit
def _in_users_terms(W: tuple, q: Array, units: Array, result: Solution) -> Solution:
    r = guarded(result.success, jnp.multiply, units, result.x)
    return dataclasses.replace(result, x=r, f=guarded(result.success, _velocities, W, q, r), g=r)
