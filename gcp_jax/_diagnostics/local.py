"""A problem at one point, in NumPy."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from gcp_jax._linalg import checked
from gcp_jax._linalg.control import standard_arithmetic
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.host import OnHost
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._linalg.vectors import all_finite, generic
from gcp_jax._paper.b_jacobian import b_jacobian
from gcp_jax._paper.reformulation import on_bounds, violations
from gcp_jax._problem.intake import Problem
from gcp_jax._problem.model import Data, Model
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import ROUNDING, epsilon
from gcp_jax._tracing.compiled import cached_jit

LARGEST_FACTORIZED = 2000


class Local(NamedTuple):
    """The matrices are None where they are too large to form."""

    x: Any
    f: Any
    g: Any
    lower: Any
    upper: Any
    violation: Any
    f_allowance: Any  # what `rtol` excuses, and with the default `tol`, rounding
    g_allowance: Any
    f_rows: Any = None  # the norms of the Jacobians' rows and columns
    g_rows: Any = None
    f_columns: Any = None
    g_columns: Any = None
    of_f: Any = None
    of_g: Any = None
    v: Any = None
    is_factorized: Any = False  # whether the matrices are finite, and small enough for that


def evaluate(problem: Problem, x: Any = None) -> Local:
    data = problem.data if x is None else problem.data._replace(x0=x.astype(problem.data.x0.dtype))
    local = jax.tree.map(lambda a: np.asarray(a, float), _evaluate(problem.model, data))
    if isinstance(local.of_f, tuple):
        entries, *places = local.of_f
        shape = (len(local.x),) * 2
        return local._replace(of_f=scipy.sparse.csr_array((entries, np.array(places, int)), shape))
    return local


@functools.partial(cached_jit, static=1)
@standard_arithmetic()
def _evaluate(model: Model, data: Data) -> Local:
    task = Task(model, data)
    point = task.linearize(data.x0)
    slacks = task.slacks(point.f, point.g)
    of_f, of_g = task.jacobians(point)
    of_f = of_f.explicit().on_host() if model.storage.structure else of_f.explicit()
    if model.has_entries and model.g is None and model.size <= LARGEST_FACTORIZED:
        of_f = Dense(of_f.to_dense(), task.target)
    jacobians = Jacobians(of_f, of_g)
    rounding = jnp.where(data.has_default_tol, ROUNDING * epsilon(point.x), 0).astype(point.x.dtype)
    allowances = [
        (rounding if data.rtol is None else rounding + data.rtol) * of_f.term_sizes(point.x),
        rounding * (jnp.abs(point.x) if of_g is None else of_g.term_sizes(point.x)),
    ]
    local = Local(*point[:3], task.lower, task.upper, violations(slacks), *allowances)
    if not model.has_entries:
        return local
    local = local._replace(f_rows=of_f.row_norms(), g_rows=jacobians.row_norms()[1])
    g_columns = jnp.zeros_like(point.x) if of_g is None else of_g.T.row_norms()
    local = local._replace(f_columns=of_f.T.row_norms(), g_columns=g_columns)
    if isinstance(of_f, OnHost):
        return local._replace(of_f=(of_f.entries, of_f.rows, of_f.columns))
    v = b_jacobian(slacks, jacobians, any_direction=True)
    g_entries = jnp.eye(model.size) if of_g is None else of_g.entries
    return local._replace(of_f=of_f.entries, of_g=g_entries, v=v.explicit().entries)


@functools.partial(cached_jit, static=1)
@standard_arithmetic()
def try_derivative(model: Model, data: Data) -> tuple[jax.Array, jax.Array]:
    """The rows in which a sparse pattern lacks entries, and whether a derivative's solve works."""
    task = Task(model, data)
    point = task.linearize(data.x0)
    held = jnp.logical_or(*on_bounds(task.slacks(point.f, point.g))).astype(point.x.dtype)
    matrix = task.jacobians(point).combine(1 - held, held)
    precision = checked.Precision(point.x.dtype, is_exact=False)
    x = checked.solve(matrix, matrix, generic(point.x)[None], precision, model.kind.primal)[0]
    return task.missed_entries(point), all_finite(x)
