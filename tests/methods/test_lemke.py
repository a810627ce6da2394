"""Bimatrix games, whose answers are checked as Nash equilibria."""

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from benchmarks.problems import families


def regret(A, B, x, y):
    rows, columns = np.einsum("bij,bj->bi", A, y), np.einsum("bij,bi->bj", B, x)
    return np.maximum(rows.max(1) - (x * rows).sum(1), columns.max(1) - (y * columns).sum(1))


def test_games_with_ties_as_lcps(dtype):
    family = families.games_as_lcps(200, 6, 5, seed=3)
    M, q = (a.astype(dtype) for a in family.args)
    z = np.asarray(jax.vmap(gcp.solve_lcp)(M, q).x)
    x, y = (part / part.sum(1, keepdims=True) for part in (z[:, :6], z[:, 6:]))
    assert regret(-M[:, :6, 6:], -M[:, 6:, :6].mT, x, y).max() < 2e-3


def test_games_on_simplices_whatever_the_signs_of_their_equations():
    family = families.games_on_simplices(200, 7, 3, seed=3)
    A, B, signs = family.args
    solve = jax.jit(
        jax.vmap(lambda x0, *args: gcp.solve_mcp(family.F, x0, args, lower=family.lower))
    )
    sols, flipped = (solve(family.starts, A, B, s) for s in (signs, -signs))
    assert sols.success.all()
    assert regret(A, B, *np.split(np.asarray(sols.x[:, :10]), [7], axis=1)).max() < 1e-5
    np.testing.assert_array_equal(sols.x, flipped.x)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_curved_equation_in_either_sign(sign):
    sol = gcp.solve_mcp(lambda x, s: s * (x**3 - 2 * x + 2), 0.0, sign, lower=-np.inf)
    np.testing.assert_allclose(sol.x, np.roots([1, 0, -2, 2]).real.min(), atol=1e-6)
