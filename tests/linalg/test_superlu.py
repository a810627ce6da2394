import os
import sys

import pytest
import scipy.sparse

import gcp_jax as gcp
from gcp_jax._linalg import host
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
    monkeypatch.setattr(host, "buffer_callback", None)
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
