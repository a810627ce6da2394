import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax import problems
from tests.helpers import central_differences, close, monotone_lcps

pytestmark = pytest.mark.usefixtures("two_methods")
INF = np.inf


def general_problem(p):
    """Two rows between their bounds, one at each bound and one fixed, all moved by p."""
    scale = p[0]

    def G(x, p):
        return x + scale * jnp.sin(jnp.roll(x, 1)) / 4 + p[1]

    def F(x, p):
        return x**3 + x + jnp.mean(x) * p[2] - jnp.array([2, 1, -9, 20, 1], x.dtype) * scale

    lower, upper = jnp.stack([0, -INF, p[3], 0, p[4]]), jnp.stack([INF, INF, 3, p[5], p[4]])
    options = gcp.Options(tol=1e-12 if p.dtype == np.float64 else 2e-5)
    sol = gcp.solve(F, G, jnp.ones(5, p.dtype), p, lower=lower, upper=upper, options=options)
    return jnp.concatenate([sol.x, sol.f, sol.g])


P = np.array([1.0, 0.1, 0.3, 0.2, 0.7, 1.5])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_x_f_and_g_match_finite_differences(jacobian, dtype):
    derivative = jax.jit(jacobian(general_problem))(P.astype(dtype))
    assert derivative.dtype == dtype
    close(
        derivative, central_differences(general_problem, P), 1e-6 if dtype == np.float64 else 1e-3
    )


def test_the_hessian_matches_finite_differences_of_the_gradient():
    def loss(p):
        return jnp.sum(jnp.sin(general_problem(p)))

    close(jax.jit(jax.hessian(loss))(P), central_differences(jax.jit(jax.grad(loss)), P), 1e-5)


def root(theta):
    return gcp.solve_ncp(lambda x: x**2.0 - theta, 1.0, options=gcp.Options(tol=1e-12)).x


def scanned(thetas):
    return jax.lax.scan(lambda _, theta: (None, root(theta)), None, thetas)[1]


@pytest.mark.parametrize(
    ("derivative", "order"),
    [
        (jax.vmap(jax.grad(root)), 1),
        (jax.grad(lambda t: jax.jit(jax.vmap(root))(t).sum()), 1),
        (lambda t: jax.jvp(jax.vmap(root), (t,), (jnp.ones(3),))[1], 1),
        (jax.grad(lambda t: scanned(t).sum()), 1),
        (jax.grad(lambda t: jax.vmap(jax.vmap(root))(t[:, None] * np.ones((1, 2))).sum() / 2), 1),
        (lambda t: jnp.diag(jax.hessian(lambda t: jax.vmap(root)(t).sum())(t)), 2),
        (lambda t: jnp.diag(jax.hessian(lambda t: scanned(t).sum())(t)), 2),
        (jax.vmap(jax.grad(jax.grad(jax.checkpoint(root)))), 2),
    ],
)
def test_transformations_compose_in_any_order(derivative, order):
    thetas = np.array([1.0, 4.0, 9.0])
    close(jax.jit(derivative)(thetas), 0.5 * thetas**-0.5 if order == 1 else -0.25 * thetas**-1.5)


@pytest.mark.parametrize("size", [5, 20])
def test_lcp_gradients_in_m_and_q_match_the_closed_form(size):
    M, q = monotone_lcps(50, size)

    def loss(M, q):
        x = jax.vmap(gcp.solve_lcp)(M, q).x
        return x.sum(), x

    (of_M, of_q), x = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(M, q)
    for i, free in enumerate(np.asarray(x) > 1e-6):
        adjoint = np.zeros(size)
        adjoint[free] = -np.linalg.solve(M[i][np.ix_(free, free)].T, np.ones(free.sum()))
        close(of_q[i], adjoint)
        close(of_M[i], np.outer(adjoint, x[i]), 1e-5)


def test_near_a_bound_on_it_and_at_the_kink():
    slope = jax.grad(lambda theta: gcp.solve_ncp(lambda x: x - theta, 1.0).x)
    thetas = np.array([2, 1e-4, -1e-4, -2, 0])
    close([slope(theta) for theta in thetas], [1, 1, 0, 0, 0])
    close(jax.vmap(slope)(thetas), [1, 1, 0, 0, 0])


def test_x0_and_integers_have_no_derivative():
    def solve(x0, args):
        return gcp.solve_ncp(lambda x, a: x - a["table"][a["index"]], x0, args).x

    args = {"table": jnp.array([1.0, 2.0]), "index": jnp.array(1)}
    of_x0, of_args = jax.grad(solve, (0, 1), allow_int=True)(5.0, args)
    close([of_x0, *of_args["table"]], [0, 0, 1])


@pytest.mark.parametrize("size", [2, 16])
def test_a_singular_solution_has_the_least_norm_derivative(size, dtype):
    def solve(theta):
        return gcp.solve_mcp(lambda x: 0 * x + x.sum() - theta, np.zeros(size, dtype), lower=-INF).x

    close(jax.jit(jax.jacrev(solve))(dtype(1)), np.full(size, 1 / size), 1e-4)


def test_no_nan_is_computed_at_a_degenerate_start():
    with jax.debug_nans():
        sol = gcp.solve_ncp(lambda x: x, 0.0)
        slope = jax.grad(lambda a: gcp.solve_ncp(lambda x: a * x, 0.0).x)(1.0)
    assert (sol.success, slope) == (True, 0)


def test_an_infinite_slope_at_an_active_bound_does_no_harm():
    def outputs(costs):
        return gcp.solve_ncp(
            problems.nash.F, np.ones(10), (costs,), options=gcp.Options(tol=1e-11)
        ).x

    costs = np.array([500.0, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    assert outputs(costs)[0] < 1e-11
    close(jax.jit(jax.jacrev(outputs))(costs), central_differences(outputs, costs), 1e-5)


def test_failed_instances_leave_the_rest_of_the_batch_alone():
    def loss(shared, slopes, offsets):
        def solve(slope, offset):
            return gcp.solve_ncp(lambda x: slope * x - shared * jnp.sqrt(shared + offset), 1.0)

        sols = jax.vmap(solve)(slopes, offsets)
        return jnp.sum(sols.x + sols.f, where=sols.success), sols

    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    slopes, offsets = np.linspace(1, 2, 1024), np.zeros(1024)
    slopes[0], offsets[500] = -1, -9  # no solution; F is NaN everywhere
    easy = ~np.isin(np.arange(1024), [0, 500])
    (of_shared, of_slopes, of_offsets), sols = gradient(1.0, slopes, offsets)
    np.testing.assert_array_equal(sols.success, easy)
    close(sols.x[easy], 1 / slopes[easy])
    close(of_shared, np.sum(1.5 / slopes[easy]))
    close(of_slopes, np.where(easy, -1 / slopes**2, 0))
    close(of_offsets, np.where(easy, 0.5 / slopes, 0))
    for part in gradient(1.0, slopes, offsets - 9)[0]:  # nothing is solved
        assert not np.any(part)


def test_a_single_failure_has_derivatives_of_nan_or_if_masked_of_zero():
    def solve(theta, masks):
        sol = gcp.solve_ncp(lambda x: theta * jnp.log(x - 5), 1.0)
        return jnp.where(sol.success | ~masks, sol.x, 0)

    both = jax.jit(lambda *given: (jax.grad(solve)(*given), jax.hessian(solve)(*given)))
    assert both(1.0, True) == (0, 0) and np.isnan(both(1.0, False)).all()


def test_smoothing_keeps_the_solution_and_lets_gradients_through(dtype):
    options, thetas = gcp.Options(derivative_smoothing=0.01), np.array([-3, -0.1, 0, 0.1, 3], dtype)
    solve = jax.value_and_grad(
        lambda t: gcp.solve_ncp(lambda x: x - t, dtype(1), options=options).x
    )
    x, slopes = jax.vmap(solve)(thetas)
    close(x, np.maximum(thetas, 0))
    # x(x - θ) = μ has the root (θ + √(θ² + 4μ)) / 2.
    close(slopes, (1 + thetas / np.sqrt(thetas**2 + 0.04)) / 2, 1e-5)


def test_smoothing_with_every_kind_of_bound():
    def solve(target, lower, upper):
        options = gcp.Options(derivative_smoothing=1e-6)
        return gcp.solve_mcp(
            lambda x: x - target, np.zeros(5), lower=lower, upper=upper, options=options
        ).x.sum()

    lower, upper = np.array([-INF, 2, -INF, 0, 3]), np.array([INF, INF, 0, 2, 3])
    slopes = jax.jit(jax.grad(solve, (0, 1, 2)))(np.ones(5), lower, upper)
    chex.assert_tree_all_finite(slopes)
    close(slopes, [[1, 0, 0, 1, 0], [0, 1, 0, 0, 1], [0, 0, 1, 0, 0]], 1e-4)
    assert (slopes[0][1:3] > 0).all()
