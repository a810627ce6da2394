import os
import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph

import gcp_jax as gcp
from gcp_jax._linalg.host import callback, superlu
from gcp_jax._linalg.host.callback import HostMatrix
from tests.helpers import close, output_of, start_python


def test_singular_patterns_are_harmless_and_x64_may_be_a_context():
    script = """
import jax, numpy as np, scipy.sparse as sp, gcp_jax as gcp
rng = np.random.default_rng(0)
A = sp.random_array((40, 90), density=0.15, rng=rng)
M, q = sp.block_array([[None, -A.T], [A, None]]), np.r_[rng.uniform(1, 2, 90), -np.ones(40)]
with jax.enable_x64(True):
    for options in gcp.Options(), gcp.Options(interior=False, active_set_start=False):
        sol = gcp.solve_lcp(M, q, options=options)
        print(sol.x.dtype, sol.success)
"""
    output = output_of(start_python("-c", script, xla_flags=os.environ["XLA_FLAGS"]))
    assert "illegal" not in output
    assert output.split()[:2] == ["float64", "True"]


def test_without_the_experimental_callback(monkeypatch):
    monkeypatch.setattr(callback, "buffer_callback", None)
    close(gcp.solve_lcp(scipy.sparse.csr_array([[2.0, 1], [1, 2]]), [-3, -3]).x, [1, 1])


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_repeated_solves_keep_no_old_factorizations():
    script = """
import numpy as np, scipy.sparse as sp, gcp_jax as gcp
line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
for k in range(30):
    M = sp.kronsum(line, line) + (k + 1) * sp.eye_array(10_000)
    assert gcp.solve_lcp(M, -np.ones(10_000)).success
    print(open("/proc/self/statm").read().split()[1])
"""
    output = output_of(start_python("-c", script, xla_flags=os.environ["XLA_FLAGS"]))
    megabytes = [int(pages) * os.sysconf("SC_PAGESIZE") / 1e6 for pages in output.split()]
    assert megabytes[-1] - megabytes[9] < 40  # twenty factorizations take over 100


def test_a_budget_row_fills_no_factorization(monkeypatch):
    n, sizes, splu = 3000, [], scipy.sparse.linalg.splu

    def counted(*args, **keywords):
        factor = splu(*args, **keywords)
        sizes.append(factor.nnz)
        return factor

    monkeypatch.setattr(scipy.sparse.linalg, "splu", counted)
    weights = np.linspace(1, 2, n)
    sol = gcp.solve_qp(scipy.sparse.eye_array(n) / 100, np.zeros(n), weights[None], n, n)
    assert sol.success and sol.is_local_minimum and 0 < max(sizes) < 30 * n
    close(sol.x, n * weights / (weights @ weights))


@pytest.mark.parametrize("falling", [0, 1, 2, 3])
def test_definiteness_with_long_rows_matches_the_eigenvalues(falling):
    n, rng = 200, np.random.default_rng(0)
    H = np.diag(np.where(np.arange(n) < falling, -0.01, 1))
    R = 100 * np.r_[rng.normal(size=(2, n)), np.eye(n)[-1:]]
    entries = scipy.sparse.coo_array(np.c_[np.r_[H, R], np.zeros((n + 3, 3))])
    matrix = HostMatrix(*entries.coords, entries.data, n + 3)
    found = superlu.is_definite_with(matrix, 1.0 * (np.arange(n + 3) >= n))
    assert found[0] == (np.linalg.eigvalsh(H + R.T @ R)[0] > 0)


def test_the_structural_rank_is_scipys():
    patterns = [scipy.sparse.random_array((30, 30), density=0.1, rng=seed) for seed in range(30)]
    ranks = [scipy.sparse.csgraph.structural_rank(a.tocsr()) for a in patterns]
    assert [superlu._structural_rank(a.tocsr()) for a in patterns] == ranks
    assert min(ranks) < max(ranks) == 30
