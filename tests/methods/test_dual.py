"""The dual method, on strictly convex QPs with every kind of row."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import brentq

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


def test_portfolios_with_nearly_every_weight_on_a_bound():
    rng, options = np.random.default_rng(0), gcp.Options(methods="dual")
    root, returns = 0.1 * rng.normal(size=(20, 4)), rng.normal(size=(3000, 20)).astype(np.float32)
    P, ones = root @ root.T + 0.01 * np.eye(20), np.ones((1, 20))

    def solve(r):
        return gcp.solve_qp(P, -r, ones, 1, 1, 0 * r, lower=0, upper=0.3, options=options)

    sols = jax.vmap(solve)(returns)
    x = np.asarray(sols.x, float)
    assert sols.success.all() and abs(x.sum(1) - 1).max() < 1e-6
    assert residual(x @ P - returns + np.asarray(sols.multipliers), x, 0, 0.3).max() < 1e-6


def test_a_sparse_mpc_batch_takes_it_by_default_although_p_is_singular(monkeypatch):
    """A chain x' = x + u, in which only u has a cost, must reach zero with |u| <= 0.3."""
    monkeypatch.undo()
    steps, weights = 12, np.linspace(1, 4, 12)
    A = scipy.sparse.hstack([np.eye(steps) - np.eye(steps, k=-1), -scipy.sparse.eye_array(steps)])
    P = scipy.sparse.diags_array(np.r_[np.zeros(steps), weights])
    limit = np.r_[[INF] * (steps - 1), 0, [0.3] * steps]

    def solve(start):
        b = start * np.eye(steps)[0]
        sol = gcp.solve_qp(P, np.zeros(2 * steps), A, b, b, lower=-limit, upper=limit)
        return sol.x[-1], sol

    def controls(start):
        at = lambda price: np.clip(price / weights, -0.3, 0.3)  # noqa: E731
        return at(brentq(lambda price: at(price).sum() + start, -9, 9, xtol=1e-14))

    starts = np.linspace(-3.3, 3.1, 16)
    slopes, sols = jax.vmap(jax.grad(solve, has_aux=True))(starts)
    assert "finished by dual (16)" in str(sols)
    close(sols.x[:, steps:], list(map(controls, starts)))
    close(slopes, [(controls(a + 1e-6) - controls(a - 1e-6))[-1] / 2e-6 for a in starts], 1e-5)


@pytest.mark.parametrize("size", [3, 20])
def test_a_layer_has_its_gradient_in_instances_with_and_without_a_repeated_row(size):
    """x is the projection of -q onto x_0 <= u_0, 2 x_0 <= u_1 and x_1 <= u_2."""
    A, weights = np.eye(size)[[0, 0, 1]] * [[1], [2], [1]], np.arange(1, size + 1, dtype=np.float32)
    q, u = np.full((3, size), -2, np.float32), np.float32([[1, 2, 5], [1, 9, 1], [9, 9, 9]])

    def loss(q, u):
        P = np.eye(size, dtype=np.float32)
        return gcp.solve_qp(P, q, A.astype(np.float32), u=u).x @ weights

    expected = -np.tile(weights, (3, 1))
    expected[0, 0] = expected[1, :2] = 0
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(q, u), expected, atol=1e-4)
