"""Small problems of integers, and whether they have a solution, in exact arithmetic."""

import itertools

import numpy as np

import gcp_jax as gcp


def integer_lcps(count, size, seed):
    """M and q, and which M are monotone. Most are singular."""
    rng = np.random.default_rng(seed)
    M = rng.integers(-3, 4, (count, size, size)) * (rng.random((count, size, size)) < 0.6)
    root, is_monotone = rng.integers(-2, 3, (count, size, 1)), np.arange(count) % 2 == 0
    M = np.where(is_monotone[:, None, None], root @ root.mT + np.triu(M) - np.triu(M).mT, M)
    return M, rng.integers(-3, 4, (count, size)), is_monotone


def has_solution(M, q):
    """If w = Mx + q has a complementary solution, a basis of [I, -M] gives one: try them all.

    Determinants of such small integers are exact once rounded, so Cramer's rule is.
    """
    count, size = q.shape
    columns = np.concatenate([np.broadcast_to(np.eye(size), M.shape), -M], axis=2)
    found = np.zeros(count, bool)
    for chosen in itertools.combinations(range(2 * size), size):
        basis = columns[:, :, chosen]
        sign, values = np.sign(np.linalg.det(basis).round()), np.zeros((count, 2 * size))
        for k, column in enumerate(chosen):
            replaced = np.where(np.arange(size) == k, q[..., None], basis)
            values[:, column] = sign * np.linalg.det(replaced).round()
        is_complementary = ~(values[:, :size] * values[:, size:]).any(1)
        found |= (sign != 0) & (values >= 0).all(1) & is_complementary
    return found


def check_statuses(sols, x, M, q, must_solve):
    """x is in the integers' units."""
    success, exists, x = np.asarray(sols.success), has_solution(M, q), np.asarray(x, float)
    assert 0.1 < exists.mean() < 0.9
    assert not (success & ~exists).any()
    assert not (exists & (np.asarray(sols.status) == gcp.Status.INFEASIBLE)).any()
    assert success[exists & must_solve].all()
    assert abs(np.minimum(x, (M * x[:, None]).sum(2) + q))[success].max() < 0.01
