"""INFEASIBLE is given to just those monotone LCPs that SciPy finds infeasible."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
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


def test_a_stiff_beam_is_not_proved_infeasible():
    differences = np.diff(np.eye(124, dtype=np.float32), 2, axis=0)[:, 2:-2]
    M, load = differences.T @ differences, np.ones(120, np.float32)
    assert gcp.solve_lcp(M, -load).status in (Status.SUCCESS, Status.PRECISION_LIMIT)
    assert gcp.solve_qp(None, load, M, l=load, lower=0).status != Status.INFEASIBLE
    assert gcp.solve_qp(None, -load, M, u=load, lower=0).status != Status.INFEASIBLE


def test_an_unbounded_lp_is_no_success_however_small_its_costs(dtype):
    def solve(cost):
        return gcp.solve_qp(None, -cost * np.array([2, 5], dtype), [[1, -2]], u=3, lower=0)

    sols = jax.vmap(solve)(np.logspace(-12, 0, 13, dtype=dtype))
    assert not sols.success.any() and sols.is_unbounded.all()


@pytest.mark.parametrize(("rows", "curvature"), [(40, 1), (12, None)])
def test_random_conflicts_and_rays_are_proved(rows, curvature, dtype):
    rng, n = np.random.default_rng(0), 20
    A, low = rng.normal(size=(30, rows, n)).astype(dtype), np.ones(rows, dtype)
    high, q = np.where(np.arange(rows) < 3, low, np.inf), rng.normal(size=n).astype(dtype)
    P, cost = (np.eye(n, dtype=dtype), 0 * q) if curvature else (None, q)
    expected = np.array([linprog(cost, -a[3:], -low[3:], a[:3], low[:3]).status for a in A])
    sols = jax.vmap(lambda A: gcp.solve_qp(P, q, A, low, high, lower=0))(A)
    assert np.count_nonzero(expected) > 10
    np.testing.assert_array_equal(sols.status, np.where(expected, Status.INFEASIBLE, 0))
