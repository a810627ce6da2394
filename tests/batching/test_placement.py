import os

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from tests.helpers import close, output_of, start_python


def test_devices_do_not_communicate():
    process = start_python("-m", "tests.sharded", xla_flags=os.environ["XLA_FLAGS"])
    assert "nothing was gathered" in output_of(process)


def test_a_solution_survives_export_with_a_symbolic_batch():
    options = gcp.Options(history=True, max_iterations=30)
    solve = jax.vmap(lambda t: gcp.solve_ncp(lambda x: x**2 - t, jnp.ones(2), options=options))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    restored = jax.export.deserialize(jax.export.export(jax.jit(solve))(shape).serialize())
    sols = restored.call(np.full((70, 2), 4.0))
    close(sols.x, np.full((70, 2), 2))
    assert isinstance(sols, gcp.Solution) and sols.history.phase.shape == (70, 31)
