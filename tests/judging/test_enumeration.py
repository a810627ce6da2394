"""The status of small problems of integers, many without a solution, against exact enumeration."""

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from tests import enumeration
from tests.helpers import residual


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


@pytest.mark.parametrize("far", [1e2, 1e8, 1e11])
def test_a_ray_whose_rows_have_no_constants_is_not_followed_past_the_data(far):
    """Two LCPs, from zero, where the interior method runs away, and from `far` along the ray."""
    apart = [[0, 1, 0, 0], [1, -2, 0, 0], [0, -3, 0, 0], [0, 0, -3, 1]]
    joined = [[-2, 1, 2, 0], [0, -3, 2, 0], [-1, 0, 1, -3], [0, 0, 0, 0]]
    M, q = np.float32([apart, joined] * 2), np.float32([[-1, 0, 3, 0], [0, -3, 0, 0]] * 2)
    x0 = np.float32([[0] * 4, [0] * 4, [2, 1, far / 3, far], [far * (1 + 1e-7), 0, far, 0]])
    sols = jax.vmap(lambda M, q, x0: gcp.solve_lcp(M, q, x0=x0))(M, q, x0)
    x = np.asarray(sols.x, float)
    errors = residual(np.einsum("bij,bj->bi", M, x) + q, x)
    assert np.all(errors[np.asarray(sols.success)] < 0.01)
    assert sols.success[:2].all() and (far > 1e2 or sols.success.all())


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
