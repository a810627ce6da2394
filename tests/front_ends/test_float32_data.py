"""Data in float32 is solved in float64, but is consistent or dependent at its own precision."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import gcp_jax as gcp
from tests.helpers import close

f32 = np.float32


@pytest.fixture(autouse=True)
def _without_x64():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("solve", [gcp.solve_qp, lambda P, q: gcp.solve_lcp(P, q, lower=-np.inf)])
def test_a_condition_number_of_a_million_costs_no_digits(solve):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(20, 8, 8)))[0]
    P = turn * np.geomspace(1e-3, 1e3, 8) @ turn.mT
    P, q = f32(P + P.mT) / 2, f32(rng.normal(size=(20, 8)))

    def first(q, P):
        sol = solve(P, q)
        return sol.x[0], sol

    gradient, sols = jax.vmap(jax.grad(first, has_aux=True))(q, P)
    inverse, x = np.linalg.inv(P.astype(float)), np.asarray(sols.x, float)
    assert sols.success.all() and sols.x.dtype == gradient.dtype == f32
    np.testing.assert_allclose(x, -np.einsum("bij,bj->bi", inverse, q), rtol=1e-6)
    np.testing.assert_allclose(gradient, -inverse[:, 0], rtol=1e-5)
    np.testing.assert_allclose(sols.f, np.einsum("bij,bj->bi", P, x) + q, rtol=1e-6, atol=1e-10)
    close(sols.residual, abs(sols.f).max(1))
    assert jnp.zeros(1).dtype == f32


def test_an_exported_program_has_float64_inside_unless_its_platform_lacks_it():
    hilbert = f32(1 / (1 + np.add.outer(np.arange(5), np.arange(5))))
    options, q = gcp.Options(methods="dual"), -hilbert.sum(1)
    solve = jax.jit(lambda q: gcp.solve_qp(hilbert, q, options=options).x)
    x = jax.export.deserialize(jax.export.export(solve)(q).serialize()).call(q)
    close(x, np.linalg.solve(hilbert.astype(float), -q), 1e-6)
    assert "f64" not in jax.export.export(solve, platforms=["tpu"])(q).mlir_module()


def test_equalities_that_agree_up_to_rounding_count_once():
    rng = np.random.default_rng(0)
    B, q = f32(rng.normal(size=(30, 3, 7))), f32(rng.normal(size=(30, 7)))
    A = np.concatenate([B, f32(rng.normal(size=(30, 2, 3))) @ B], axis=1)
    b = (A @ f32(rng.uniform(size=(30, 7, 1))))[..., 0]

    def first(q, A, b):
        x = gcp.solve_qp(np.eye(7), q, A, b, b).x
        return x[0], x

    gradient, x = jax.vmap(jax.grad(first, has_aux=True))(q, A, b)
    inverse = np.linalg.pinv(B.astype(float))
    projector = np.eye(7) - inverse @ B
    close(x, (inverse @ b[:, :3, None] - projector @ q[..., None])[..., 0], 1e-4)
    close(gradient, -projector[:, 0], 1e-4)


def test_lps_in_a_large_box_are_solved_unless_two_rows_conflict():
    rng = np.random.default_rng(1)
    c, A, u = (f32(rng.normal(size=(60, *shape))) for shape in [(3,), (5, 3), (5,)])
    u = abs(u)
    A[30:, 1], u[30:, 1] = -A[30:, 0], -u[30:, 0] - 1
    sols = jax.vmap(lambda c, A, u: gcp.solve_qp(None, c, A, u=u, lower=-1e6, upper=1e6))(c, A, u)
    assert sols.success.tolist() == [True] * 30 + [False] * 30
    best = [linprog(*lp, bounds=(-1e6, 1e6)).fun for lp in zip(c[:30], A, u, strict=False)]
    close(sols.objective[:30], best, 1e-5)


@pytest.mark.parametrize(
    ("side", "other", "is_solved"), [(-3e-17, 1, True), (-3e-17, 1e-15, False), (-1, 1e17, False)]
)
def test_a_side_is_zero_only_if_it_is_a_leftover(side, other, is_solved):
    A, u = np.array([[0.0], [1]]), np.array([side, other])
    assert gcp.solve_qp([[1.0]], [0.0], A, u=u).success == is_solved
    M = np.block([[np.eye(1), A.T], [-A, np.zeros((2, 2))]])
    assert gcp.solve_lcp(M, np.r_[0, u]).success == is_solved


@pytest.mark.parametrize("solve", [gcp.solve_qp, gcp.solve_lcp])
def test_a_huge_dense_matrix_is_refused_before_it_is_copied(solve):
    P = np.broadcast_to(f32(1), (9000, 9000))
    tracemalloc.start()
    with pytest.raises(ValueError, match="the limit is 8,000"):
        solve(P, P[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < P.nbytes / 100
