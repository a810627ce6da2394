import os
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax import problems
from gcp_jax._batching import table
from tests.helpers import close, monotone_lcps, output_of, start_python


@pytest.mark.parametrize("make_options", [gcp.Options, gcp.Options.paper])
def test_a_batch_agrees_with_single_solves(make_options, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_ENTRIES", 1)  # several blocks, refills and an overlap
    monkeypatch.setattr(table, "widths", lambda *_: [4])
    options = make_options(max_iterations=60, history=True)
    starts = np.random.default_rng(0).uniform(0, 3, (149, 4))

    def solve(x0):
        return gcp.solve_ncp(problems.kojshin.F, x0, options=options)

    batch = jax.device_get(jax.vmap(solve)(starts))
    singles = jax.tree.map(lambda *a: np.stack(a), *map(solve, starts))
    chex.assert_trees_all_equal_shapes_and_dtypes(batch, singles)
    np.testing.assert_array_equal(batch.status, singles.status)
    solved = batch.success
    assert solved.sum() > 90
    close(batch.x[solved], singles.x[solved], 1e-5)
    np.testing.assert_array_equal(batch.evaluations[solved], singles.evaluations[solved])
    np.testing.assert_array_equal(batch.history.phase[solved], singles.history.phase[solved])


@pytest.mark.parametrize("size", [20, 60])
@pytest.mark.usefixtures("two_methods")
def test_larger_sizes_agree_with_single_solves(size):
    M, q = monotone_lcps(40, size)
    batch = jax.vmap(gcp.solve_lcp)(M, q)
    assert batch.success.all()
    singles = jax.tree.map(lambda *a: np.stack(a), *map(gcp.solve_lcp, M, q))
    close(batch.x, singles.x, 1e-9)
    np.testing.assert_array_equal(batch.iterations, singles.iterations)
    np.testing.assert_array_equal(batch.evaluations, singles.evaluations)


@pytest.mark.usefixtures("two_methods")
def test_nested_vmap_over_starts_args_closures_and_bounds():
    def solve(x0, a, b, upper):
        return gcp.solve_mcp(lambda x, a: a * x - b, x0, (a,), upper=upper).x

    rng = np.random.default_rng(0)
    x0, a, b, upper = (rng.uniform(1, 3, shape) for shape in [(2, 5), (4,), (3, 2, 4), (3,)])
    inner = jax.vmap(solve, (None, 0, 1, None))
    x = jax.vmap(jax.vmap(inner, (None, None, 0, 0)), (1, None, None, None))(x0, a, b, upper)
    close(x, np.broadcast_to(np.minimum(b / a, upper[:, None, None]).mT, (5, 3, 4, 2)))


@pytest.mark.parametrize("count", [0, 1])
@pytest.mark.usefixtures("two_methods")
def test_tiny_batches(count):
    sols = jax.vmap(lambda c: gcp.solve_ncp(lambda x: x - c, [0.0, 0.0]))(np.ones(count))
    chex.assert_shape([sols.x, sols.status], [(count, 2), (count,)])
    close(sols.x, np.ones((count, 2)))


@pytest.mark.usefixtures("two_methods")
def test_a_shared_argument_is_not_copied_even_for_its_gradient():
    def loss(weights, targets):
        def solve(target):
            return gcp.solve_ncp(lambda x: x + jnp.tanh(weights).mean() * x**3 - target, [1.0, 1.0])

        return jax.vmap(solve)(targets).x.sum()

    weights, targets = np.ones(100_000), np.ones(2000)
    program = jax.jit(jax.value_and_grad(loss)).lower(weights, targets).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10 * weights.nbytes


def test_the_cost_follows_the_mean_work_not_the_slowest_instance():
    calls = []

    def F(x, sign):
        jax.debug.callback(lambda _: calls.append(None), x)
        return sign * jnp.abs(x) - 1

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "widths", lambda *_: [8])
        signs = np.where(np.arange(400) == 7, -1.0, 1.0)
        sols = jax.device_get(jax.vmap(lambda sign: gcp.solve_ncp(F, 0.0, sign))(signs))
    jax.effects_barrier()
    assert len(calls) < 400 * sols.evaluations.max() / 5


@pytest.mark.parametrize(
    "size, G, jacobian",
    [(3, jnp.sinh, "dense"), (20, lambda x: x, "dense"), (3, jnp.sinh, "matrix-free")],
    ids=["small", "medium", "matrix-free"],
)
@pytest.mark.parametrize("batched", [False, True])
def test_lowers_for_cuda_without_the_host(batched, size, G, jacobian):
    def loss(theta):
        options = gcp.Options(jacobian=jacobian)
        return gcp.solve(lambda x: x**3 - theta, G, jnp.ones(size), options=options).x.sum()

    function = jax.vmap(jax.value_and_grad(loss)) if batched else jax.value_and_grad(loss)
    theta = jax.ShapeDtypeStruct((16, size) if batched else (size,), float)
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(theta).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


def test_no_lapack_call_on_the_cpu_is_batched():
    """Two batched ones at once can deadlock."""
    loss = jax.grad(lambda *lcps: jax.vmap(gcp.solve_lcp)(*lcps).x.sum())
    text = jax.jit(loss).lower(*monotone_lcps(64, 32)).as_text()
    operands = re.findall(r"custom_call @lapack.*? : \(tensor<([^>]*)>", text)
    assert operands
    assert all(shape.count("x") == 2 for shape in operands)


def test_two_batched_solves_in_one_jit_return():
    script = """
import jax, gcp_jax as gcp
from tests.helpers import monotone_lcps
jax.config.update("jax_enable_x64", True)
first, second = monotone_lcps(64, 64, 0), monotone_lcps(64, 64, 1)
def both(first, second):
    return sum(jax.vmap(gcp.solve_lcp)(*lcps).x.sum() for lcps in (first, second))
function = jax.jit(jax.value_and_grad(both, (0, 1)))
for _ in range(20):
    jax.block_until_ready(function(first, second))
print("returned")
"""
    assert "returned" in output_of(start_python("-c", script, xla_flags=os.environ["XLA_FLAGS"]))
