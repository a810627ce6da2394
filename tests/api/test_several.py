"""`distinct`, against enumeration and published solutions."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close, counting_compilations, enumerate_solutions


def assert_same_set(found, expected, tol=1e-3):
    distances = abs(np.asarray(found)[:, None] - np.array(expected)).max(2)
    assert len(found) == len(expected) and (distances.min(0) < tol).all()


def test_kojima_and_shindos_two_solutions(dtype):
    starts = np.random.default_rng(0).uniform(0, 3, (10, 20, 4)).astype(dtype)
    sols = jax.vmap(jax.vmap(lambda x0: gcp.solve_ncp(gcp.problems.kojshin.F, x0)))(starts)
    with counting_compilations() as compilations:
        found = gcp.distinct(sols)
    assert_same_set(found.x, [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
    counts = [(abs(np.asarray(sols.x) - x).max(2) < 1e-2).sum() for x in found.x]
    assert counts[0] >= counts[1] and not compilations


def equilibria(A, B):
    """Of the LCP of a bimatrix game with positive costs, by their supports."""
    for size in (1, 2, 3):
        for rows, columns in itertools.product(itertools.combinations(range(3), size), repeat=2):
            x, y, block = np.zeros(3), np.zeros(3), np.ix_(rows, columns)
            x[[*rows]], y[[*columns]] = (
                np.linalg.solve(a, np.ones(size)) for a in (B[block].T, A[block])
            )
            if min(*x, *y, *(A @ y - 1), *(x @ B - 1)) > -1e-9:
                yield np.r_[x, y]


@pytest.mark.parametrize("seed", range(2))
def test_all_solutions_of_games_and_lcps(seed, dtype):
    rng = np.random.default_rng(seed)
    A, B = rng.uniform(2, 3, (2, 3, 3)) - np.eye(3)
    game = np.block([[0 * A, A], [B.T, 0 * A]]), -np.ones(6)
    lcp = np.eye(6), np.r_[-rng.uniform(1, 1.5, 3), 1, -0.5, 1]
    lcp[0][:3, :3] += rng.uniform(2, 3, (3, 3)) * (1 - np.eye(3))
    starts = rng.uniform(0, 1, (2000, 6)) * (rng.random((2000, 6)) < rng.random((2000, 1)))
    known = list(equilibria(A, B)), list(enumerate_solutions(*lcp, np.zeros(6), np.full(6, np.inf)))
    for (M, q), expected in zip((game, lcp), known, strict=True):
        sols = jax.vmap(gcp.solve_lcp, (None, None, 0))(M, q, starts.astype(dtype))
        assert len(expected) > 1
        assert_same_set(gcp.distinct(sols).x, expected)


def test_noise_failures_and_scales():
    sols = jax.vmap(lambda c: gcp.solve_lcp(np.eye(2), c))(np.ones((5, 2)))

    def count(x, success=True):
        batch = dataclasses.replace(sols, x={"a": np.array(x)}, success=np.resize(success, 5))
        return len(gcp.distinct(batch).success)

    assert (
        count([[1, 1e-17 * k] for k in range(5)])
        == count([[1 + 1e-5 * k, 0] for k in range(5)])
        == 1
    )
    assert count([[1e6, k] for k in range(5)]) == count([[1e-9 * k, 0] for k in range(5)]) == 5
    assert (
        count([[k, 0] for k in range(5)], [True, False]) == 3 and count(np.ones((5, 2)), False) == 0
    )
    with pytest.raises(ValueError, match="^rtol"):
        gcp.distinct(sols, rtol=-1)
    with pytest.raises(ValueError, match="^solutions is one"):
        gcp.distinct(jax.tree.map(lambda a: a[0], sols))
    with pytest.raises(TypeError, match="^solutions is traced"):
        jax.jit(gcp.distinct)(sols)


def test_roots_are_told_apart_in_any_units_and_a_flat_one_is_not_split(dtype):
    def solve(x0, unit, is_flat):
        def F(x):
            x = x / unit
            return jnp.where(is_flat, (x - 1) - jnp.tanh(x - 1), (x - 1) * (x - 3))

        return gcp.solve_mcp(F, unit * x0, lower=-np.inf, options=gcp.Options(methods="active_set"))

    starts = np.linspace(-0.3, 3.6, 24, dtype=dtype)
    for unit in np.array([1e-9, 1, 1e9], dtype):
        for is_flat, roots in ((False, [1, 3]), (True, [1])):
            sols = jax.vmap(solve, (0, None, None))(starts, unit, is_flat)
            close(np.sort(gcp.distinct(sols).x / unit), roots, 2e-3)
