"""The dual method, on strictly convex QPs with every kind of row."""

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax._batching import one_kernel
from tests.helpers import close, enumerate_solutions, residual, tolerance

INF = np.inf


@pytest.fixture(autouse=True)
def _no_later_method(default_methods):
    default_methods("active_set", "dual")


def systems(count, n, m, seed=0):
    """KKT systems, in shuffled order, with an equation, rows of both signs, a twin and a box."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(count, n, n)), rng.normal(size=(count, m, n))
    A[:, -1] = 2 * A[:, -2]
    M = np.block([[root @ root.mT + np.eye(n), -A.mT], [A, np.zeros((count, m, m))]])
    slack = np.r_[0, -0.3, rng.uniform(0, 0.5, m - 2)]
    inside = np.einsum("bij,bj->bi", A, rng.uniform(-1, 1, (count, n)))
    q = np.c_[5 * n * rng.normal(size=(count, n)), slack - inside]
    lower = np.r_[-1, -1, [-INF] * n, [0] * (m - 2)]
    upper = np.r_[1, [INF] * n, 0, [INF] * (m - 2)]
    order = rng.permutation(n + m)
    return M[:, order][:, :, order], q[:, order], lower[order], upper[order]


def test_small_ones_match_enumeration():
    M, q, lower, upper = systems(30, 3, 4)
    for a, b in zip(M, q, strict=True):
        sol, a = gcp.solve_lcp(a, b, lower=lower, upper=upper), a + 1e-12 * np.eye(7)
        is_variable = np.diagonal(a) > 1e-6
        expected = next(enumerate_solutions(a, b, lower, upper))
        assert sol.success
        close(sol.x[is_variable], expected[is_variable])


@pytest.mark.parametrize("in_one_kernel", [True, False])
def test_batches_with_more_rows_than_variables(in_one_kernel, dtype, monkeypatch):
    if not in_one_kernel:
        monkeypatch.setattr(one_kernel, "_hint", lambda: None)
        jax.clear_caches()
    M, q, lower, upper = (a.astype(dtype) for a in systems(200, 4, 9))
    options = gcp.Options(history=True)
    sols = jax.vmap(lambda *a: gcp.solve_lcp(*a, lower=lower, upper=upper, options=options))(M, q)
    errors = residual(np.einsum("bij,bj->bi", M, sols.x) + q, sols.x, lower, upper)
    assert np.mean(errors <= tolerance(dtype)) >= (1 if dtype == np.float64 else 0.95)
    assert np.mean(np.any(sols.history.phase == np.int32(gcp.Phase.PIVOTING), axis=1)) > 0.5


def test_a_nearby_start_needs_one_newton_step_and_no_pivots():
    rng = np.random.default_rng(0)
    P, q, A = np.eye(20), 5 * rng.normal(size=20), rng.normal(size=(60, 20))
    cold = gcp.solve_qp(P, q, A, -1, 1)
    warm = gcp.solve_qp(P, q + 1e-3, A, -1, 1, cold)
    assert cold.success and warm.success and warm.iterations == 1 < cold.iterations


@pytest.mark.parametrize(("n", "m"), [(3, 4), (8, 20), (30, 40)])
@pytest.mark.parametrize("box", [INF, 0.3])
def test_a_batch_that_shares_its_matrices_meets_the_kkt_conditions(n, m, box):
    rng, options = np.random.default_rng(0), gcp.Options(methods="dual")
    root, A, q = (rng.normal(size=s).astype(np.float32) for s in [(n, n), (m, n), (40, n)])
    P = root @ root.T / n + np.eye(n, dtype=np.float32)
    sols = jax.vmap(lambda q: gcp.solve_qp(P, q, A, -1, 1, upper=box, options=options))(3 * q)
    x, y = np.asarray(sols.x), np.asarray(sols.multipliers)
    assert sols.success.all() and y.any()
    assert residual(x @ P + 3 * q + y @ A, x, -INF, box).max() < 1e-4
    assert residual(-y, x @ A.T, -1, 1).max() < 1e-4
