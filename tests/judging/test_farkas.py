"""INFEASIBLE is given to just those monotone LCPs that SciPy finds infeasible."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import linprog

import gcp_jax as gcp
from gcp_jax import Status


def test_random_qps_and_lps(dtype):
    rng, count = np.random.default_rng(0), 120
    root, A = rng.integers(-2, 3, (count, 3, 1)), rng.integers(-3, 4, (count, 4, 3))
    root[::2] = 0
    M = np.block([[root @ root.mT, -A.mT], [A, np.zeros((count, 4, 4))]])
    q = rng.integers(-4, 5, (count, 7))
    is_feasible = np.array([linprog(0 * b, -a, b).status == 0 for a, b in zip(M, q, strict=True)])
    sols = jax.vmap(gcp.solve_lcp)(M.astype(dtype), q.astype(dtype))
    assert 20 < is_feasible.sum() < 100
    np.testing.assert_array_equal(sols.success, is_feasible)
    np.testing.assert_array_equal(sols.status == Status.INFEASIBLE.value, ~is_feasible)
    assert sols.iterations.max() < 100


def test_a_large_sparse_conflict_is_proved_and_named():
    n = 600
    A = scipy.sparse.vstack([scipy.sparse.eye_array(n), -scipy.sparse.eye_array(1, n, k=7)])
    M = scipy.sparse.block_array([[scipy.sparse.eye_array(n), -A.T], [A, None]])
    q, lower = np.r_[np.zeros(n), -np.full(n, 2.0), 1], np.r_[np.full(n, -np.inf), np.zeros(n + 1)]
    sol = gcp.solve_lcp(M, q, lower=lower)
    assert sol.status == Status.INFEASIBLE
    found = gcp.diagnose(lambda x: M.toarray() @ x + q, None, sol, lower=lower)
    assert found.conflicts == (f"F[{n + 7}]", f"F[{2 * n}]")
    assert "float64" not in str(found)


def test_a_function_gets_it_only_if_it_is_affine():
    assert gcp.solve_ncp(lambda x: -1 - x / 2, 3.0).status == Status.INFEASIBLE
    # This looks the same to every derivative near the start, but has a root at 99.
    sol = gcp.solve_ncp(lambda x: -1 - x + 100 * jnp.floor(x / 50), 3.0)
    assert sol.status != Status.INFEASIBLE


def test_a_solution_far_away_is_not_called_missing():
    sols = jax.vmap(lambda a: gcp.solve_lcp(a * jnp.ones((1, 1)), [-1.0]))(
        np.array([1e-6, 1e-12, 1e-18])
    )
    assert sols.success.all()
