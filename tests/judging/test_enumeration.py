"""The status of small problems of integers, many without a solution, against exact enumeration."""

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from tests import enumeration


@pytest.mark.parametrize("size", [2, 4])
def test_lcps_in_any_units(size, dtype):
    M, q, is_monotone = enumeration.integer_lcps(1000, size, seed=size)
    rows, columns = 2.0 ** np.random.default_rng(0).integers(-10, 11, (2, *q.shape))
    rows[::3] *= 2.0**-30
    posed = rows[..., None] * M * columns[:, None], rows * q
    sols = jax.vmap(gcp.solve_lcp)(*(a.astype(dtype) for a in posed))
    enumeration.check_statuses(sols, np.asarray(sols.x) * columns, M, q, False)
    plain = jax.vmap(gcp.solve_lcp)(M.astype(dtype), q.astype(dtype))
    enumeration.check_statuses(plain, plain.x, M, q, is_monotone)
    assert np.mean(sols.success != plain.success) < 0.02


def test_lps_and_qps_convex_or_not(dtype):
    """A first variable, in no constraint, is a million."""
    rng, count = np.random.default_rng(0), 1500
    root, A = rng.integers(-2, 3, (2, count, 2, 2)) * (rng.random((2, count, 2, 2)) < 0.6)
    kind, (c, u) = np.arange(count) % 3, rng.integers(-3, 4, (2, count, 2))
    P = np.choose(kind[:, None, None], [0 * root, root @ root.mT, root + root.mT])
    wide = np.pad(P, ((0, 0), (1, 0), (1, 0))) + np.diag([1, 0, 0])
    posed = wide, np.c_[np.full(count, -1e6), c], np.pad(A, ((0, 0), (0, 0), (1, 0))), u
    solve = jax.vmap(lambda P, c, A, u: gcp.solve_qp(P, c, A, u=u, lower=0))
    sols = solve(*(a.astype(dtype) for a in posed))
    M, z = np.block([[P, A.mT], [-A, 0 * A]]), np.c_[sols.x[:, 1:], sols.multipliers]
    # In float32 it can carry the others far along a ray of solutions, where they are refused.
    enumeration.check_statuses(sols, z, M, np.c_[c, u], (kind < 2) & (dtype == np.float64))
    assert (
        np.mean(sols.success[kind < 2] == enumeration.has_solution(M, np.c_[c, u])[kind < 2]) > 0.98
    )
