"""Run by test_placement, with four devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

import gcp_jax as gcp
from gcp_jax._batching import chunks

ROOTS = np.linspace(1, 2, 16, dtype=np.float32).reshape(8, 2)
QUICK = gcp.Options(active_set_start=False, interior=False)


def solve(c, slope=1.0):
    return gcp.solve_ncp(
        lambda x: jax.nn.relu(jnp.where(c > 0, slope * x, 0)) - c, jnp.ones(2), options=QUICK
    )


def communication(program):
    return re.findall(r" (all-gather|all-reduce|all-to-all|collective-\w+)[-(]", program.as_text())


def under_jit(mesh):
    roots = jax.device_put(ROOTS, jax.NamedSharding(mesh, jax.P("batch")))
    program = jax.jit(jax.vmap(solve)).lower(roots).compile()
    assert not communication(program)
    np.testing.assert_allclose(program(roots).x, ROOTS, atol=1e-3)
    assert not program(roots).x.sharding.is_fully_replicated
    gradient = jax.jit(jax.vmap(jax.grad(lambda c: (solve(c).x ** 2).sum()))).lower(roots).compile()
    assert set(communication(gradient)) <= {"all-reduce"}  # of a stand-in for failures
    np.testing.assert_allclose(gradient(roots), 2 * ROOTS, atol=1e-3)


def under_shard_map(mesh):
    def total(slope):
        solve_all = jax.vmap(lambda c, slope: solve(c, slope).x, (0, None))
        specs = {"in_specs": (jax.P("batch"), jax.P()), "out_specs": jax.P("batch")}
        return jax.shard_map(solve_all, mesh=mesh, **specs)(ROOTS, slope).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(2.0), -ROOTS.sum() / 4, rtol=1e-3)

    def masked(slope, roots, mask):  # the first device has no solved instance, and F is NaN there
        solve_all = jax.vmap(lambda c, slope: solve(c, slope).x, (0, None))
        specs = {"in_specs": (jax.P("batch"), jax.P()), "out_specs": jax.P("batch")}
        return jax.shard_map(solve_all, mesh=mesh, **specs)(roots, slope).sum(where=mask)

    is_good, slope = np.arange(8)[:, None] >= 4, jax.jit(jax.grad(masked))
    roots = np.where(is_good, ROOTS, np.nan)
    np.testing.assert_allclose(slope(2.0, roots, is_good), -ROOTS[4:].sum() / 4, rtol=1e-3)
    assert np.isnan(slope(2.0, roots, is_good | True))
    assert slope(2.0, np.nan * roots, is_good & False) == 0


def streamed(mesh):
    programs, solver_for = [], chunks._chunk_solver

    def recording(*key):
        def run(*arguments):
            programs.append(solver_for(*key).lower(*arguments).compile())
            return programs[-1](*arguments)

        return run

    chunks._chunk_solver = recording
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(gcp.solve_batch(solve, ROOTS, mesh=mesh).x, ROOTS, atol=1e-3)
    assert not communication(programs[0])
    spread = jax.device_put(ROOTS, jax.NamedSharding(mesh, jax.P("batch")))
    assert communication(jax.jit(jnp.sum).lower(spread).compile())  # the check can fail


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    automatic = jax.make_mesh((4,), ("batch",), (AxisType.Auto,))
    explicit = jax.make_mesh((2, 2), ("batch", "model"), (AxisType.Explicit,) * 2)
    under_jit(automatic)
    with jax.set_mesh(explicit):
        under_jit(explicit)
    under_shard_map(jax.make_mesh((2, 2), ("batch", "model"), (AxisType.Auto,) * 2))
    streamed(explicit)
    print("nothing was gathered")
