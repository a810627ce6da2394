"""Run by test_streaming: a batch on a mesh, in one process or as one of two."""

import sys

import jax
import numpy as np

import gcp_jax as gcp
from gcp_jax.problems import kojshin

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        port, rank = sys.argv[1:]
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    assert jax.device_count() == 2
    starts = np.random.default_rng(0).uniform(0, 3, (301, 4))

    def solve_one(x0):
        return gcp.solve_ncp(kojshin.F, x0)

    mesh = jax.make_mesh((2,), ("devices",))
    spread = gcp.solve_batch(solve_one, starts, chunk_size=99, mesh=mesh)
    alone = gcp.solve_batch(solve_one, starts)
    assert spread.success.all()
    np.testing.assert_allclose(spread.x, alone.x, atol=1e-9)
    np.testing.assert_array_equal(spread.evaluations, alone.evaluations)
    print("the answers agree")
