"""Seeded families of problems against answers found another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close, enumerate_solutions, monotone_lcps, residual, tolerance

COUNT, SIZE = 60, 4


def mixed_bounds(rng, shape):
    """Free, one-sided, two-sided and fixed components."""
    lower, kind = rng.normal(size=shape), rng.integers(5, size=shape)
    upper = np.where(kind == 4, lower, lower + rng.uniform(0.1, 2, shape))
    return np.where(kind <= 1, -np.inf, lower), np.where(kind % 3 == 0, np.inf, upper)


def solve_box_lcps(*arrays, options):
    def solve(M, q, lower, upper):
        return gcp.solve_lcp(M, q, lower=lower, upper=upper, options=options)

    return jax.vmap(solve)(*arrays)


@pytest.mark.parametrize(
    "options",
    [
        gcp.Options(),
        gcp.Options(active_set_start=False, interior=False),
        gcp.Options.paper(gradient_tol=0.0),
    ],
    ids=["default", "trust region only", "paper"],
)
@pytest.mark.parametrize("boxed", [False, True])
def test_lcps_match_enumeration(boxed, options, dtype):
    M, q = monotone_lcps(COUNT, SIZE)
    lower, upper = 0 * q, q + np.inf
    if boxed:
        lower, upper = mixed_bounds(np.random.default_rng(1), q.shape)
    arrays = [array.astype(dtype) for array in (M, q, lower, upper)]
    sols = solve_box_lcps(*arrays, options=options)
    assert sols.success.all()
    assert sols.x.dtype == dtype
    expected = [next(enumerate_solutions(*one)) for one in zip(M, q, lower, upper, strict=True)]
    close(sols.x, expected, 30 * tolerance(dtype))
    assert (np.asarray(sols.x) == arrays[2])[lower == upper].all()


def test_success_is_exactly_a_small_independent_residual():
    """Indefinite LCPs, many of which have no solution."""
    rng = np.random.default_rng(2)
    M, q = rng.normal(size=(COUNT, SIZE, SIZE)), rng.normal(size=(COUNT, SIZE))
    sols = solve_box_lcps(M, q, 0 * q, q + np.inf, options=gcp.Options())
    checked = residual(np.einsum("bij,bj->bi", M, sols.x) + q, sols.x)
    close(sols.residual, checked, 1e-9)
    np.testing.assert_array_equal(sols.success, checked <= 1e-6)
    solvable = np.array(
        [
            any(True for _ in enumerate_solutions(a, b, 0 * b, b + np.inf))
            for a, b in zip(M, q, strict=True)
        ]
    )
    assert 0 < np.sum(sols.success) < COUNT
    assert not np.asarray(sols.success)[~solvable].any()
    assert np.asarray(sols.success)[solvable].mean() > 0.85


def test_gcps_with_planted_solutions_some_degenerate(dtype):
    rng, shape = np.random.default_rng(3), (COUNT, 6)
    M = monotone_lcps(*shape)[0]
    B = np.linalg.qr(rng.normal(size=M.shape))[0]
    planted, role = rng.normal(size=shape), rng.integers(5, size=shape)
    # At the lower bound, degenerate there, inside, degenerate at the upper bound, at it.
    g_star, f_star = np.array([0, 0, 1, 2, 2])[role], np.array([1, 0, 0, 0, -1])[role]

    def solve(M, B, planted, f_star, g_star):
        def G(x):
            y = B @ (x - planted)
            return g_star + y + jnp.tanh(y) / 2

        def F(x):
            change = G(x) - g_star
            return f_star + M @ change + change**3

        return gcp.solve(F, G, jnp.zeros_like(planted), upper=2.0)

    sols = jax.vmap(solve)(*(a.astype(dtype) for a in (M, B, planted, f_star, g_star)))
    assert sols.success.all()
    close(sols.x, planted, 30 * tolerance(dtype))
