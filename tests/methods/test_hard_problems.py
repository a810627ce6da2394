"""The default options on inputs of the kinds that break other solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax import Status, problems
from tests.helpers import close, residual, tolerance

INF = np.inf


@pytest.mark.parametrize(
    ("F", "x0", "expected"),
    [
        pytest.param(lambda x: jnp.log(x) + 3, 5.0, np.exp(-3), id="Newton leaves the domain"),
        pytest.param(lambda x: jnp.log(x) + 3, 0.0, np.exp(-3), id="undefined at the start only"),
        pytest.param(lambda x: jnp.sqrt(x) - 2, 0.0, 4, id="infinite slope at the start"),
        pytest.param(lambda x: (x - 1) ** 2 - 1.01, 0.0, 1 + 1.01**0.5, id="a local minimum"),
        pytest.param(lambda x: jnp.array([x[0] + 2, 2]), [1.0, 1.0], [0, 0], id="constant row"),
        pytest.param(lambda x: 1e8 * (x - 1), 0.0, 1, id="steep"),
        pytest.param(lambda x: 1e8 * (x - 1), 7.0, 1, id="steep from above"),
        pytest.param(lambda x: x - 1e8, 0.0, 1e8, id="far"),
        pytest.param(lambda x: 2.0**80 * (x - 1), np.float32(9), 1, id="squares overflow"),
        pytest.param(lambda x: jnp.exp(x) - 2, 200.0, np.log(2), id="huge at the start"),
    ],
)
def test_hard_small_problems(F, x0, expected):
    sol = gcp.solve_ncp(F, x0)
    assert sol.success
    close(sol.x, expected, 10 * tolerance(sol.x.dtype))


def test_a_jacobian_that_is_singular_everywhere(dtype):
    sol = gcp.solve_mcp(lambda x: jnp.full(2, x.sum() - 1), np.zeros(2, dtype), lower=-INF)
    assert sol.success
    close(sol.x.sum(), 1, 1e-4)


def test_no_solution_ends_early_at_the_best_point():
    sol = gcp.solve_ncp(lambda x: -1 - jnp.abs(x), 3.0)
    assert sol.status == Status.STALLED
    assert "no solution" in Status(int(sol.status)).message
    assert sol.evaluations < 120
    close([sol.x, sol.f, sol.residual], [0, -1, 1])


@pytest.mark.parametrize("x0", [INF, -INF, np.nan, 1.0])
def test_a_bad_start_is_named(x0):
    sol = gcp.solve_mcp(lambda x: jnp.log(x - 5), x0, upper=10.0)
    assert (sol.success, sol.status) == (False, Status.INVALID_START)
    assert "start" in Status.INVALID_START.message


@pytest.mark.parametrize("make_options", [gcp.Options, gcp.Options.paper])
def test_a_tolerance_beyond_float32_stops_early(make_options):
    sol = gcp.solve_ncp(problems.nash.F, np.ones(10, np.float32), options=make_options(tol=1e-10))
    assert sol.status == Status.PRECISION_LIMIT
    assert sol.evaluations < 100
    assert sol.residual < 1e-3
    assert "float64" in Status.PRECISION_LIMIT.message


def test_f_is_never_evaluated_outside_the_bounds():
    lower, upper, seen = np.array([0.0, 0.1, 0, 0.3]), np.array([INF, 1, 2, 0.3]), []

    def F(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return problems.kojshin.F(x)

    starts = np.random.default_rng(0).uniform(-3, 6, (24, 4))
    for options in (gcp.Options(), gcp.Options(active_set_start=False)):
        solve = functools.partial(gcp.solve_mcp, F, lower=lower, upper=upper, options=options)
        jax.block_until_ready(jax.vmap(solve)(starts))
    jax.effects_barrier()
    assert len(seen) > 100
    assert ((lower <= np.array(seen)) & (np.array(seen) <= upper)).all()


def test_a_variable_fixed_where_its_slope_is_infinite():
    sol = gcp.solve_mcp(lambda x: jnp.sqrt(x) - 2, [1.0, 1.0], upper=[0.0, INF])
    assert sol.success
    assert sol.x[0] == 0
    close(sol.x[1], 4, 1e-5)


def test_perturbed_kojshin_instances_are_solved(dtype):
    rng = np.random.default_rng(5)
    constants = (rng.uniform(0.8, 1.2, (3000, 4)) * [6, 2, 9, 3]).astype(dtype)
    starts = rng.uniform(0, 3, (3000, 4)).astype(dtype)
    sols = jax.vmap(lambda x0, c: gcp.solve_ncp(problems.kojshin.F, x0, c))(starts, constants)
    assert np.mean(np.asarray(sols.success)) >= 0.999


def test_a_problem_in_curved_coordinates_with_bad_units():
    rng, size = np.random.default_rng(0), 15
    mixing, units = np.linalg.qr(rng.normal(size=(size, size)))[0], 10 ** rng.uniform(-2, 2, size)

    def G(z):
        return mixing @ (z + jnp.sin(z) / 2)

    def F(z):
        return units * problems.bertsekas.F(G(z))

    sols = jax.vmap(lambda z: gcp.solve(F, G, z))(3 * rng.normal(size=(12, size)))
    assert sols.success.all()
    assert residual(jax.vmap(F)(sols.x), jax.vmap(G)(sols.x)).max() <= 1e-6


def test_a_general_g_with_a_singular_jacobian():
    def G(x):
        return jnp.array([x[0], x[0] + 1])

    sol = gcp.solve(lambda x: jnp.array([(x[0] - 1) ** 2 - 1.01, x[1] - 3]), G, [0.0, 0.0])
    assert sol.success
    close(sol.x, [1 + 1.01**0.5, 3], 1e-5)


def test_a_general_g_leaves_a_start_with_infinite_slope():
    sol = gcp.solve(lambda x: jnp.sqrt(-x) - 2, lambda x: -x, 0.0)
    close(sol.x, -4, 1e-5)


def test_tiny_rows_are_met_beside_the_rounding_of_large_ones():
    """Pivoting mixes the large rows into the first five, whose variables are 1e-25."""
    rng = np.random.default_rng(0)
    M = rng.normal(size=(20, 20, 20)) + 5 * np.eye(20)
    M[:, :5, 5:] = 0
    M[:, 5:, :5] *= 100
    x = rng.uniform(1, 2, (20, 20)) * np.where(np.arange(20) < 5, 1e-25, 1)
    options = gcp.Options(methods="active_set")
    solve = jax.vmap(lambda M, q: gcp.solve_lcp(M, q, lower=-np.inf, options=options))
    sols = solve(M, -np.einsum("kij,kj->ki", M, x))
    assert sols.success.all()
    np.testing.assert_allclose(sols.x, x, rtol=1e-8)
