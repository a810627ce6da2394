"""What is a success in any units, and what never is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close


def test_the_root_is_found_in_any_small_units_and_is_then_a_free_start(dtype):
    def solve(unit, x0):
        return gcp.solve_ncp(lambda x: unit * jnp.stack([x[0] ** 3 + x[0] - 10, x[1] + x[0]]), x0)

    units, solve = np.logspace(-12, 0, 7, dtype=dtype), jax.jit(jax.vmap(solve))
    sols = solve(units, np.zeros((7, 2), dtype))
    assert sols.success.all()
    close(sols.x, np.tile([2, 0], (7, 1)), 1e-3)
    assert not solve(units, sols.x).iterations.any()
    assert solve(units, sols.x + dtype(1e-9)).iterations.max() <= 2


WITHOUT_ROOT = [
    lambda x: -1e-9 * (2 + jnp.sin(x)),
    lambda x: -1 / (1 + x) ** 2,
    lambda x: -jnp.exp(-x),
    lambda x: jnp.tanh(x) - 1,
    lambda x: 1 - (1 + 1 / (1 + x)),
]


def test_a_small_or_fading_f_without_a_root_is_no_success(dtype):
    def solve(k, unit):
        return gcp.solve_ncp(lambda x: unit * jax.lax.switch(k, WITHOUT_ROOT, x), dtype(1))

    kinds, units = np.repeat(np.arange(len(WITHOUT_ROOT)), 3), np.array([1e-6, 1, 1e6], dtype)
    assert not jax.vmap(solve)(kinds, np.resize(units, len(kinds))).success.any()


def test_a_start_within_tol_is_a_success_only_if_tol_is_given():
    def solve(**options):
        options = gcp.Options(max_iterations=0, methods="active_set", **options)
        return gcp.solve_ncp(lambda x: 1e-9 * (x - 200), 0.0, options=options)

    assert solve(tol=1e-6).success and not solve().success


def test_the_units_of_a_variable_change_neither_verdict_nor_accuracy(dtype):
    def solve(unit):  # a large variable stands beside it
        def F(x):
            return jnp.stack([(x[0] / unit) ** 2 - 2, x[1] - 1e6])

        return gcp.solve_ncp(F, jnp.stack([unit, unit]))

    units = np.logspace(-12, 12, 9, dtype=dtype)
    sols = jax.vmap(solve)(units)
    assert sols.success.all()
    close(sols.x[:, 0] / units, np.full(9, 2**0.5), 1e-5 if dtype == np.float32 else 1e-7)


def test_roots_at_and_near_the_origin(dtype):
    """exp(x) - 1 has a rounding error of ε however small x is, and x³ never reaches zero."""

    def solve(c):
        def F(x):
            return jnp.stack([jnp.exp(x[0]) - 1 - c, x[1] ** 3, x[2] - x[1]])

        return gcp.solve_mcp(F, np.ones(3, dtype), lower=-np.inf)

    c = np.r_[0, np.logspace(-20, -1, 39)].astype(dtype)
    sols = jax.vmap(solve)(c)
    assert sols.success.all() and sols.iterations.max() < 150
    close(sols.x, np.c_[np.log1p(c), 0 * c, 0 * c], 1e-5 if dtype == np.float32 else 1e-7)


def test_a_long_chain_in_float32_is_determined_by_its_newton_correction():
    """The load is about twenty rounding errors of each row's terms."""
    n = 600
    M = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)).astype(np.float32)
    load, grid = np.full(n, -2 / (n + 1) ** 2, np.float32), np.linspace(0, 1, n + 2)[1:-1]
    options = gcp.Options(methods="active_set")
    sol = gcp.solve_lcp(M, load, lower=-np.inf, options=options)
    assert sol.success
    close(sol.x, grid * (1 - grid), 1e-3)
    M[0, 0] = M[-1, -1] = 1  # with free ends, nothing carries the load
    assert not gcp.solve_lcp(
        M, load, np.ones(n, np.float32), lower=-np.inf, options=options
    ).success


@pytest.mark.parametrize("size", [1e2, 2e4, 7e5])
def test_a_market_in_large_units_is_solved_from_ones_in_float32(size):
    def F(z, size):
        (output, price), income = z[:2], z[2]
        return jnp.stack(
            [1 + (output / size) ** 2 - price, output - income / price, income - 2 * size]
        )

    sol = gcp.solve_ncp(F, np.ones(3, np.float32), np.float32(size))
    assert sol.success
    close(np.asarray(sol.x) / [size, 1, size], [1, 2, 2], 1e-5)


def test_rtol_excuses_rounding_in_f_but_not_a_wrong_point():
    costs, options = np.linspace(1e6, 9e6, 20, dtype=np.float32), gcp.Options(rtol=1e-5)

    def solve(cost):  # at the start, min(F, x) is far below rtol times F's terms
        return gcp.solve_ncp(lambda p: 3e6 * p - 1e3 * cost / p, np.float32(200), options=options)

    sols = jax.vmap(solve)(costs)
    assert sols.success.all() and sols.residual.max() > 1e-4
    close(sols.x, np.sqrt(costs / 3000), 1e-4)


def test_a_qp_whose_objective_has_no_gradient_at_the_solution(dtype):
    """Such as a controller at rest: the costed variables and all the multipliers are zero."""
    rng, is_costed, is_equation = np.random.default_rng(0), np.arange(10) < 4, np.arange(12) < 4
    A, x = rng.normal(size=(200, 12, 10)), rng.normal(size=(200, 10, 1)) * ~is_costed[:, None]
    high = (A @ x)[..., 0] + rng.uniform(0, 1, (200, 12)) * ~is_equation
    rows = (a.astype(dtype) for a in (A, np.where(is_equation, high, -np.inf), high))
    P = np.diag(is_costed).astype(dtype)
    sols = jax.vmap(lambda *rows: gcp.solve_qp(P, 0 * P[0], *rows))(*rows)
    assert sols.success.all() and sols.iterations.max() < 20
    close(sols.x[:, :4], np.zeros((200, 4)), 1e-6)


@pytest.mark.parametrize("cost", [1e-3, 1.0, 1e6])
def test_large_multipliers_do_not_excuse_a_violated_constraint(cost):
    """x₁ ≥ x₂ and (1 - δ) x₂ ≥ x₁ leave only x ≤ 0. At x = 0.1 they miss by just δ/10."""
    P, q, A = cost * np.eye(2), -cost * np.ones(2), np.array([[1, -1], [-1, 1 - 1e-7]])
    best, x = gcp.solve_qp(P, q, A, l=0), np.full(2, 0.1)
    start = dataclasses.replace(best, x=x, multipliers=np.linalg.solve(A.T, -P @ x - q))
    sol = gcp.solve_qp(P, q, A, l=0, x0=start)
    assert sol.success and np.abs(sol.x).max() < 1e-2
