import numpy as np
import pytest
import scipy.sparse

import gcp_jax as gcp
from gcp_jax._linalg.host import ldl, superlu
from gcp_jax._linalg.host.callback import HostMatrix
from gcp_jax._linalg.sparse.structure import Structure
from tests.helpers import close


def kkt(P, A, diagonal, rows):
    """Its matrix, on the host too, and the weights that make it symmetric."""
    J, size = np.block([[P, -A.T], [A, np.zeros((len(A), len(A)))]]), len(rows)
    M, (i, j) = rows[:, None] * J + np.diag(diagonal), np.nonzero(abs(J) + np.eye(size))
    signs = np.where(np.arange(size) < len(P), 1, -1)
    return M, HostMatrix(i, j, M[i, j], size), signs * (rows != 0) / np.where(rows, rows, 1)


@pytest.mark.parametrize("ridge", [1, 1e-8, 0])
def test_held_and_scaled_rows_match_numpy_without_superlu(ridge, monkeypatch):
    monkeypatch.setattr(superlu, "solve", None)
    rng = np.random.default_rng(0)
    rows = rng.uniform(0.1, 10, 12) * (np.arange(12) % 5 > 0)
    M, matrix, weights = kkt(np.eye(8), rng.normal(size=(4, 8)), np.where(rows, ridge, 2), rows)
    b = rng.normal(size=12)
    close(ldl.solve(matrix, weights, b), np.linalg.solve(M, b))


def test_a_matrix_that_needs_pivots_is_solved_too():
    rng = np.random.default_rng(0)
    for _ in range(10):
        A = rng.normal(size=(6, 6)) * 10 ** rng.uniform(-3, 3, 6)
        M, matrix, weights = kkt(np.zeros((6, 6)), A, np.zeros(12), np.ones(12))
        x = rng.normal(size=12)
        close(ldl.solve(matrix, weights, M @ x), x, 1e-3)


def test_one_ordering_serves_all_steps_and_later_solves(monkeypatch):
    made, solver = [], ldl.qdldl.Solver
    monkeypatch.setattr(Structure, "if_it_fits", lambda *_: None)  # as with much fill-in
    monkeypatch.setattr(ldl, "_kept", [])
    monkeypatch.setattr(ldl.qdldl, "Solver", lambda *a, **k: made.append(1) or solver(*a, **k))
    A = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(29, 30))
    for slope in (1, 2):  # the nearest rising sequence to a falling one is its mean
        sol = gcp.solve_qp(scipy.sparse.eye_array(30), slope * np.arange(30.0), A, u=0)
        assert sol.success and sol.iterations > 3
        close(sol.x, np.full(30, -14.5 * slope))
    assert len(made) == 1


def test_a_long_convex_fit_with_huge_multipliers():
    """Second differences have singular values near 1/n², which a heavy ridge would hide."""
    n, t = 4000, np.linspace(0, 1, 4000)
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    concave = np.sin(np.pi * t)
    sol = gcp.solve_qp(scipy.sparse.eye_array(n), -concave, A, l=0)
    assert sol.success
    close(sol.x, np.full(n, concave.mean()), 1e-4)
