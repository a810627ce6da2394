"""Cases in which a derivative used to be wrong without a sign."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import gcp_jax as gcp
from tests.helpers import close

INF = np.inf
# The derivative does not depend on how the solution was found, and fewer methods compile sooner.
QUICK = {"active_set_start": False, "interior": False}


def test_a_constraint_stated_twice_has_the_derivatives_that_exist(dtype):
    M = np.array([[3000, 1, 1], [-1, 0, 0], [-1, 0, 0]], dtype)

    def solve(q):
        return gcp.solve_lcp(M, q, lower=-INF, options=gcp.Options(**QUICK)).x

    @jax.jit
    def derivatives(q, directions):
        return jax.jacrev(solve)(q), jax.vmap(lambda d: jax.jvp(solve, (q,), (d,))[1])(directions)

    reverse, forward = derivatives(
        np.array([0, 1e-3, 1e-3], dtype), np.array([[0, 1, 1], [0, 1, 0]], dtype)
    )
    close([reverse[0, 1:].sum(), forward[0, 0]], 1, 1e-4)
    assert np.isnan(forward[1]).all()  # moving one copy alone leaves no solution
    assert np.isnan(reverse[1:]).all()  # and the multipliers are not unique


@pytest.mark.parametrize(("is_data", "finite"), [(True, 3), (False, 2)])
def test_an_ill_conditioned_system_is_right_or_loud(is_data, finite):
    """A matrix that is given is exact, but one that is computed may be off by its rounding."""

    def total(gap):
        M, settings = (
            jnp.array([[1, 1], [1, 1 + gap]]),
            {"lower": -INF, "options": gcp.Options(**QUICK)},
        )

        def solve(q):
            if is_data:
                return gcp.solve_lcp(M, q, **settings).x[1]
            return gcp.solve_mcp(lambda x: M @ x + q, 0 * q, **settings).x[1]

        return jax.grad(solve)(jnp.zeros(2, gap.dtype))[0] * gap

    slopes = jax.jit(jax.vmap(total))(np.float32(2.0 ** np.array([-6, -10, -17, -21, -23])))
    close(slopes[:finite], 1, 1e-3)
    assert np.isnan(slopes[finite:]).all()


def test_a_long_chain_with_free_ends_and_one_factorization_for_all_directions(monkeypatch):
    n, calls, splu = 400, [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: (calls.append(1), splu(*a, **k))[1]
    )
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))

    def stretches(t):
        load = jnp.zeros(n).at[0].set(t).at[-1].set(-t)
        x = gcp.solve_lcp(
            D.T @ D, load, np.arange(n * 1.0), lower=-INF, options=gcp.Options(**QUICK)
        ).x
        return x[::20] - x[0]

    close(jax.jit(jax.jacrev(stretches))(1.0), np.arange(0, n, 20), 1e-6)
    assert len(calls) <= 3


def test_a_dense_jacobian_factorizes_outside_any_loop_over_directions():
    def count(differentiate):
        solve = differentiate(lambda q: gcp.solve_lcp(np.eye(60) + 0.1, q).x[:50])
        text = jax.jit(solve).lower(np.ones(60)).as_text()
        return text.count("getrf"), "x60x60xf64" in text

    assert count(jax.jacrev) == count(lambda f: jax.grad(lambda q: f(q).sum()))


def test_a_held_column_and_a_fixed_variable():
    def solve(t):
        def F(x):
            second = x[1] + 10 * jnp.sqrt(x[0]) - t
            return jnp.stack([x[0] + 1, second, x[1] + x[2] - 2 * t, t * (-x[3]) ** 1.5 - 1])

        upper = np.array([INF, INF, INF, 0])
        return gcp.solve_mcp(
            F, np.float32([0, 2, 2, 0]), upper=upper, options=gcp.Options(**QUICK)
        ).x

    close(jax.jit(jax.jacrev(solve))(np.float32(2)), [0, 1, 1, 0], 1e-4)


def test_an_unconverged_krylov_solve_is_loud_and_explained():
    diagonal, options = np.logspace(0, 9, 300), gcp.Options(jacobian="matrix-free", **QUICK)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 300)))[0]
    M = mixing * diagonal @ mixing.T

    def solve(t):
        sol = gcp.solve_mcp(lambda x: M @ x - t, np.zeros(300), lower=-INF, options=options)
        return sol.x.sum(), sol

    slope, sol = jax.jit(jax.grad(solve, has_aux=True))(0.0)
    assert sol.success and np.isnan(slope)
    assert "Krylov" in str(gcp.diagnose(lambda x: M @ x, None, sol, lower=-INF, options=options))


def test_a_wrong_pattern_cannot_pass():
    options = gcp.Options(jacobian="sparse", sparsity=np.eye(5), **QUICK)

    def F(x, t):
        return x + jnp.roll(x, 1) * np.eye(5)[3] / 10 - t

    with pytest.raises(ValueError, match="sparsity lacks an entry.*row 3"):
        gcp.solve_ncp(F, np.ones(5), 2.0, options=options)
    solve = lambda t: ((sol := gcp.solve_ncp(F, np.ones(5), t, options=options)).x.sum(), sol)  # noqa: E731
    slope, sol = jax.jit(jax.grad(solve, has_aux=True))(2.0)
    assert sol.success and np.isnan(slope)
    assert "lacks entries in F[3]" in str(gcp.diagnose(F, None, sol, 2.0, options=options))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, bar: (3 * x**2 * bar,))


def cube_by_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, 1 + 0 * x))[1]


@pytest.mark.parametrize("power", [cube, cube_by_loop])
def test_f_with_only_one_mode_has_both(power):
    def root(t):
        return gcp.solve_ncp(lambda x: power(x) - t, 1.0, options=gcp.Options(**QUICK)).x

    close(
        jax.jit(lambda t: (root(t), jax.grad(root)(t), jax.jacfwd(root)(t)))(8.0),
        [2, 1 / 12, 1 / 12],
    )


def test_schedules_compile_once():
    @jax.jit
    @jax.vmap
    def slope(mu, tol):
        options = gcp.Options(derivative_smoothing=mu, tol=tol, rtol=tol / 10, **QUICK)
        return jax.grad(lambda t: gcp.solve_ncp(lambda x: x - t, 1.0, options=options).x)(-0.1)

    mu = np.array([0, 0.01, 1])
    close(slope(mu, np.full(3, 1e-9)), (1 - 0.1 / np.sqrt(0.01 + 4 * mu)) / 2)
    assert hash(gcp.Options(tol=jnp.array(0.5))) == hash(gcp.Options(tol=0.5))


@pytest.mark.parametrize("size", [6, 24])
def test_a_finite_gradient_is_within_its_promise_at_any_condition_number(size):
    rng, count = np.random.default_rng(size), 600
    turn, digits = np.linalg.qr(rng.normal(size=(count, size, size)))[0], rng.uniform(1, 6.5, count)
    M = (turn * 10 ** -np.linspace(0, digits, size).T[:, None] @ turn.mT).astype(np.float32)
    x, weights = rng.uniform(1, 2, (2, count, size)).astype(np.float32)

    def loss(q, M, x, weights):
        options = gcp.Options(methods="active_set")
        return weights @ gcp.solve_lcp(M, q, x, lower=-np.inf, options=options).x

    got = jax.vmap(jax.grad(loss))(-np.einsum("bij,bj->bi", M, x), M, x, weights)
    expected = -np.linalg.solve(M.mT.astype(float), weights[..., None])[..., 0]
    errors = abs(np.asarray(got) - expected).max(1) / abs(expected).max(1)
    assert not (errors[np.any(got, axis=1)] > 1e-2).any() and (errors[digits < 3.5] < 1e-2).all()


def test_an_equality_written_as_two_inequalities_has_its_slope_at_rest(dtype):
    A = np.array([[1, 0], [-1, 0]], dtype)

    def follower(a):  # which minimizes y² + (y - x)² with x = a
        return gcp.solve_qp(
            np.array([[1, -1], [-1, 2]], dtype), 0 * A[0], A, u=jnp.stack([a, -a])
        ).x[1]

    for mode in (jax.grad, jax.jacfwd):
        close(jax.vmap(mode(follower))(np.array([-1e-3, 0, 1e-3], dtype)), 0.5, 1e-4)


def test_an_entry_that_stands_for_zero_leaves_the_derivative(dtype):
    """The least x with x + cy >= d, where y and z have no cost."""

    def least(d, c):
        A = jnp.array([[1, c, 0], [0, 1, 1], [0, 1, -1]])
        low, high = jnp.stack([d, -1, -1]), np.array([INF, 1, 1], dtype)
        return gcp.solve_qp(None, np.eye(3, dtype=dtype)[0], A, low, high).objective

    quarter_turn = np.array([0, np.cos(dtype(np.pi / 2))], dtype)
    close(jax.vmap(jax.grad(least), (None, 0))(dtype(3), quarter_turn), 1, 1e-4)
