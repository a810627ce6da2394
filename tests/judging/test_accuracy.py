"""Units: small ones do not end a solve early, and `rtol` allows for large ones."""

import jax
import jax.numpy as jnp
import numpy as np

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
    assert not solve(units, sols.x + dtype(1e-9)).iterations.any()


def test_going_on_never_loses_a_success():
    sol = gcp.solve_ncp(lambda x: -1e-9 * (2 + jnp.sin(x)), 1.0)  # within tol, but with no root
    assert sol.success and sol.residual <= 1e-6
    assert gcp.solve_ncp(
        lambda x: 1e-9 * (x - 200), 0.0, options=gcp.Options(max_iterations=0)
    ).success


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
