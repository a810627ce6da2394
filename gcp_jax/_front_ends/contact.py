"""`solve_contact`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._api.core import solve_built, solve_problem
from gcp_jax._autodiff.masking import guarded
from gcp_jax._inputs.matrices import as_matrix, as_vector, dtype_of, for_matrices, matrix_constants
from gcp_jax._inputs.pytrees import as_type, is_traced
from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._linalg.vectors import max_norm, positive_or_one
from gcp_jax._options import DEFAULT, Options
from gcp_jax._paper.reformulation import Slacks
from gcp_jax._problem import intake
from gcp_jax._problem.affine import Affine
from gcp_jax._problem.model import Data, Kind, Model
from gcp_jax._solution import Solution
from gcp_jax._tolerances import SMALL, epsilon, noise

_RIDGE = 1e-3  # times the residual; fixed on `benchmarks.cubes` and `benchmarks.contact`


def solve_contact(
    W: Any, q: Any, mu: Any, x0: Any = None, *, compliance: Any = 0.0, options: Options = DEFAULT
) -> Solution:
    """Finds reactions r in Coulomb's cones for the velocities u = Wr + q.

    Each contact separates (r = 0), sticks (u = 0) or slides, with r on its cone and opposed to u.
    The problem is solved in Alart and Curnier's (1991) form, with velocities as shares of the
    largest in q and reactions as the velocities that they cause. `tol` and `residual` refer to that
    form, so nothing depends on the units.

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
        return solve_built(_build, None, arrays, options)
    return solve_problem(_build(None, arrays, options), options)  # the pattern needs W's values


def pose(W: Any, q: Any, mu: Any, x0: Any, options: Options, compliance: Any) -> intake.Problem:
    return _build(None, *_checked(W, q, mu, x0, options, compliance))


class _Contact(Kind):
    """Its arrays are W, q and the units of the reactions."""

    needs_sweeps = True

    def ridge(self, errors: Array) -> Array:
        """The matrix is singular if any contact is redundant."""
        return jnp.maximum(_RIDGE * jnp.minimum(max_norm(errors), 1), noise(errors))

    def accepts(self, slacks: Slacks, terms: Array, tol: Array) -> Array:
        """The largest speed is 1, and serves as every row's constant."""
        rounding = epsilon(terms) * terms
        is_near = slacks.hold_within(jnp.maximum(tol, 4 * rounding), tol).all()
        return is_near & (max_norm(rounding) <= SMALL)

    def restore(self, model: Model, data: Data, solution: Solution) -> Solution:
        (W, q, units), solved = data.kind, solution.success
        r = guarded(solved, jnp.multiply, units, solution.x)
        return dataclasses.replace(solution, x=r, f=guarded(solved, _velocities, W, q, r), g=r)


def _checked(
    W: Any, q: Any, mu: Any, x0: Any, options: Options, compliance: Any
) -> tuple[tuple, Options]:
    intake.check_options(options)
    x0 = intake.start_of(x0)
    dtype, q = dtype_of(x0, W, q), as_vector(q, "q")
    size, because = len(q), f"q has {len(q)} entries"
    mu = _friction(mu, size)
    x0 = np.zeros(size) if x0 is None else as_vector(x0, "x0", size, because)
    W = as_matrix(W, "W", (size, size), because)
    options = intake.changed(options, jacobian=for_matrices(options, W))
    with jax.ensure_compile_time_eval():
        W = matrix_constants(W, dtype, options.jacobian)
        if type(compliance) not in (int, float) or compliance:
            W = _softened(W, _compliance(compliance, len(mu), size, dtype))
    vectors = (as_type(a, dtype) for a in (q, mu, x0))
    return (W, *vectors, intake.schedules(options, dtype)), options


@standard_arithmetic()
def _build(_: None, arrays: tuple, options: Options) -> intake.Problem:
    """The scaled problem."""
    W, q, mu, x0, (tol, has_default_tol, rtol, smoothing) = arrays
    dimension = len(q) // len(mu) if len(q) else 2
    units, speed, start = _scales(W, q.reshape(-1, dimension), x0)
    bounds = np.where(np.arange(len(q)) % dimension, -np.inf, 0), np.inf
    args = W, q, mu, units, speed, tol
    problem = intake.from_functions(_equations, None, start, args, bounds, options)
    model = dataclasses.replace(problem.model, has_equations=False, kind=_Contact(first_force=0))
    data = problem.data._replace(tol=tol, has_default_tol=has_default_tol, rtol=rtol)
    data = data._replace(smoothing=smoothing, kind=(W, q, units))
    return problem._replace(model=model, data=data)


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


@standard_arithmetic()
def _softened(W: tuple, compliance: Any) -> tuple:
    if len(W) == 1:
        return (W[0] * (1 + compliance * np.eye(len(compliance), dtype=compliance.dtype)),)
    rows, columns, entries = W
    added = jnp.where(rows == columns, jnp.asarray(compliance)[rows], 0)
    return rows, columns, entries * (1 + added)


def _velocities(W: tuple, q: Array, r: Array) -> Array:
    return Affine(is_sparse=len(W) > 1)(r, (*W, q))


@jax.jit
@standard_arithmetic()
def _scales(W: tuple, q: Array, r: Array) -> tuple[Array, Array, Array]:
    """The units of the reactions and of the velocities, and r in its units."""
    diagonal = Affine(is_sparse=len(W) > 1).matrix((*W, r)).diagonal()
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
