import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

import gcp_jax as gcp
from tests.helpers import central_differences, close, tolerance

INF = np.inf


def programs(count, seed=0):
    """Rows that are one-sided, two-sided, equalities and free, around a feasible point."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(count, 4, 4)), rng.normal(size=(count, 6, 4))
    middle = np.einsum("bij,bj->bi", A, rng.uniform(-1, 1, (count, 4)))
    sides = middle - [0.3, INF, 0.2, 0, INF, 0.1], middle + [INF, 0.3, 0.2, 0, INF, 0.5]
    return root @ root.mT + np.eye(4), 3 * rng.normal(size=(count, 4)), A, *sides


def test_a_batch_meets_the_kkt_conditions_in_osqps_signs_and_restarts_for_free(dtype):
    P, q, A, low, high = arrays = [a.astype(dtype) for a in programs(40)]
    solve = jax.vmap(lambda *a: gcp.solve_qp(*a, lower=-1, upper=1))
    sols = solve(*arrays, 0 * q)
    assert sols.is_local_minimum.all() and sols.x.dtype == dtype
    x, y = np.asarray(sols.x), np.asarray(sols.multipliers)
    rows, slope = np.einsum("bij,bj->bi", A, x), np.einsum("bij,bj->bi", P, x) + q
    close(rows, np.clip(rows + y, low, high), 10 * tolerance(dtype))
    close(x, np.clip(x - slope - np.einsum("bij,bi->bj", A, y), -1, 1), 10 * tolerance(dtype))
    close(sols.objective, np.sum(x * (slope + q), axis=1) / 2, 1e-5)
    assert not solve(*arrays, sols).iterations.any()


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_lps_match_scipy(convert):
    for _, q, A, low, high in zip(*programs(5), strict=True):
        sol = gcp.solve_qp(None, q, convert(A), low, high, lower=-1, upper=1)
        sides = np.r_[high, -low]
        rows = np.vstack([A, -A])[sides < INF]
        close(sol.objective, linprog(q, rows, sides[sides < INF], bounds=(-1, 1)).fun)


def test_the_gradient_matches_finite_differences(default_methods):
    default_methods("interior")
    P, q, A, low, high = (a[0] for a in programs(1, seed=2))

    def loss(t):
        sol = gcp.solve_qp(t[0] * P, t[1] * q, t[2] * A, low + t[3], high + t[3])
        return jnp.sum(jnp.sin(sol.x)) + jnp.sum(sol.multipliers**2) + sol.objective

    at = np.array([1.0, 1, 1, 0])
    close(jax.jit(jax.grad(loss))(at), central_differences(loss, at), 1e-5)


def test_infeasible_and_unbounded_are_told_apart():
    def solve(q, high):
        return gcp.solve_qp(None, q, [[1, 0], [1, 0]], [1, -INF], [INF, high], lower=0)

    infeasible, unbounded = solve([1.0, 1], 0.0), solve([1.0, -1], 2.0)
    assert infeasible.status == unbounded.status == gcp.Status.INFEASIBLE
    assert "unbounded" in str(unbounded) and "unbounded" not in str(infeasible)
    problem = None, [1.0, 1], [[1, 0], [1, 0]], [1, -INF], [INF, 0]
    assert "F.rows[1]" in gcp.diagnose(gcp.solve_qp, problem, infeasible, lower=0).conflicts


def test_a_p_that_is_known_to_be_convex_needs_no_second_order_test():
    def text(solve):
        return jax.jit(lambda P: solve(P).x).lower(np.eye(2)).as_text()

    assert "potrf" in text(lambda P: gcp.solve_qp(P, np.ones(2)))
    assert "potrf" not in text(lambda P: gcp.solve_qp(np.eye(2), P[0]))


def test_a_batch_of_p_without_rows():
    P = np.array([1.0, 2, 4])[:, None, None] * np.eye(2)
    sols = jax.vmap(lambda P: gcp.solve_qp(P, [-4.0, 1], lower=0))(P)
    close(sols.x, [[4, 0], [2, 0], [1, 0]])


def test_indefinite_programs_with_a_traced_p_end_at_kkt_points():
    _, q, A, low, high = programs(200, seed=4)
    root = np.random.default_rng(4).normal(size=(200, 4, 4))
    sols = jax.vmap(lambda *a: gcp.solve_qp(*a, lower=-1, upper=1))(root + root.mT, q, A, low, high)
    assert sols.success.all()
    slope = np.einsum("bij,bj->bi", root + root.mT, sols.x) + q
    slope += np.einsum("bij,bi->bj", A, sols.multipliers)
    close(sols.x, np.clip(sols.x - slope, -1, 1), 1e-5)
