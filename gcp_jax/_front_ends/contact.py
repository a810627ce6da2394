"""`solve_contact`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gcp_jax._api.core import solve_built, solve_problem
from gcp_jax._autodiff.masking import guarded, undefined_where_failed
from gcp_jax._inputs.matrices import as_matrix, as_vector, dtype_of, for_matrices, matrix_constants
from gcp_jax._inputs.pytrees import Layout, as_type, is_traced
from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._linalg.vectors import max_norm, positive_or_one
from gcp_jax._options import DEFAULT, Options
from gcp_jax._problem import intake, sparsity
from gcp_jax._problem.affine import Affine
from gcp_jax._problem.coulomb import Contacts, Coulomb, parts
from gcp_jax._problem.model import Data, Kind, Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import Solution, Status
from gcp_jax._tolerances import default_tolerance, noise

_RIDGE = 1e-3  # times the residual; tuned on `benchmarks.cubes` and `benchmarks.contact`
_GIVE = 0.1  # the share of the tolerance that the vanishing compliance uses up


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
            units. Without one, redundant contacts get the forces that a vanishing compliance picks.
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
    needs_sweeps = is_regularized = True

    def ridge(self, errors: Array) -> Array:
        """Far from the solution, the matrix is all but singular if any contact is redundant."""
        return jnp.maximum(_RIDGE * jnp.minimum(max_norm(errors), 1), noise(errors))

    def as_posed(self, task: Task) -> Task:
        contacts, W = parts(task.data.f)
        constants = *contacts._replace(give=0 * contacts.give), *W
        return dataclasses.replace(task, data=task.data._replace(f=constants))

    def restore(self, model: Model, data: Data, solution: Solution) -> Solution:
        contacts, W = parts(data.f)
        solved = solution.success
        r = guarded(solved, jnp.multiply, contacts.units, solution.x)
        u = guarded(solved, Contacts.velocities, contacts, W, r)
        return _if_law_holds(data, dataclasses.replace(solution, x=r, f=u, g=r))


def _if_law_holds(data: Data, solution: Solution) -> Solution:
    """In a pile, the methods may meet Coulomb's law but not find the vanishing compliance's forces.

    That solves the user's problem. It has no derivative, since other forces would serve as well.
    """
    has_stalled = solution.status == int(Status.STALLED)
    holds = has_stalled & data.has_default_tol & (solution.residual <= default_tolerance(float))
    return dataclasses.replace(
        undefined_where_failed(solution, data.f),
        success=solution.success | holds,
        status=jnp.where(holds, jnp.int32(Status.SUCCESS), solution.status),
    )


def _checked(
    W: Any, q: Any, mu: Any, x0: Any, options: Options, compliance: Any
) -> tuple[tuple, Options]:
    intake.check_options(options)
    x0 = intake.start_of(x0)
    dtype = dtype_of(x0, W, q)
    q = as_vector(q, "q")
    size = len(q)
    because = f"q has {len(q)} entries"
    mu = _friction(mu, size)
    x0 = np.zeros(size) if x0 is None else as_vector(x0, "x0", size, because)
    W = as_matrix(W, "W", (size, size), because)
    options = intake.changed(options, jacobian=for_matrices(options, W))
    intake.check_dense_size(size, dtype, options.jacobian)
    with jax.ensure_compile_time_eval():
        W = matrix_constants(W, dtype, options.jacobian)
        compliance = _compliance(compliance, len(mu), size, dtype)
    vectors = (as_type(a, dtype) for a in (q, mu, compliance, x0))
    return (W, *vectors, intake.schedules(options, dtype)), options


@standard_arithmetic()
def _build(_: None, arrays: tuple, options: Options) -> intake.Problem:
    """The scaled problem."""
    W, q, mu, compliance, x0, schedules = arrays
    dimension = len(q) // len(mu) if len(q) else 2
    layout = Layout.of(q)
    units, speed, start = _scales(W, q.reshape(-1, dimension), x0)
    give = _GIVE * jnp.minimum(schedules[0], default_tolerance(q.dtype))
    lower = np.where(np.arange(len(q)) % dimension, -np.inf, 0).astype(q.dtype)
    storage, of_storage = intake.storage_for(options.jacobian, options, layout, start)
    constants = *Contacts(q, mu, compliance, units, speed, give), *W
    data = Data(start, lower, None, constants, (), *schedules)._replace(storage=of_storage)
    model = Model(Coulomb(), None, len(q), storage, kind=_Contact())
    if options.jacobian == "sparse" and model.size:
        model, data = sparsity.coloured(model, data, options.sparsity, 0, reads_floats=False)
    return intake.Problem(model, data, layout, layout, layout)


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
