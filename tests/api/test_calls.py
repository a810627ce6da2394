"""What surrounds a call: the caller's arrays, device and settings, and an interruption."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import gcp_jax as gcp
from gcp_jax._front_ends import contact, quadratic
from gcp_jax._problem import intake
from tests.helpers import close, counting_compilations, output_of, start_python

NEWTON = gcp.Options(methods="active_set")


def test_no_array_that_a_solve_reads_is_the_callers():
    M, q, x0 = np.eye(4), -np.ones(4), np.ones(4)
    read = [
        intake.from_matrix(M, q, x0, q, x0, NEWTON).data,
        intake.from_functions(lambda x, q: M @ x + q, None, x0, (q,), (q, x0), NEWTON).data,
        quadratic._checked((M, q, M, q, x0), x0, (q, x0), x0, NEWTON)[1],
        contact._checked(M, q, x0[:2], x0, NEWTON, 0.0)[0],
    ]
    before = jax.tree.map(np.array, read)
    for array in (M, q, x0):
        array *= 3
    jax.tree.map(np.testing.assert_array_equal, read, before)


def test_a_numpy_matrix_of_bfloat16():
    M, q = np.diag([2, 4]).astype(jnp.bfloat16), np.array([-1, -1], np.float32)
    close([gcp.solve_lcp(M, q).x, gcp.solve_qp(M, q).x], [[0.5, 0.25]] * 2)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_matrix_free_qp_stays_on_the_device(form):
    def solve(q):
        options = gcp.Options(jacobian="matrix-free")
        return gcp.solve_qp(form(np.eye(3)), q, form(np.ones((1, 3))), u=1.0, options=options).x

    lowered = jax.jit(solve).lower(-np.ones(3))
    assert "callback" not in lowered.as_text()
    close(lowered.compile()(-np.ones(3)), np.full(3, 1 / 3))


def test_diagnose_takes_an_lcp():
    M, q = np.array([[2.0, 1], [1, 2]]), np.array([-1.0, 3])
    found = gcp.diagnose(gcp.solve_lcp, (M, q), gcp.solve_lcp(M, q))
    assert found.locally_unique and found.index_sets["gamma"] == ("F[1]",)


def test_an_interrupted_compilation_is_not_repeated_for_ever():
    def interrupt(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            raise KeyboardInterrupt

    def solve():
        return gcp.solve_lcp(np.eye(7), -np.ones(7), options=NEWTON).x

    jax.monitoring.register_event_duration_secs_listener(interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve()
    jax.monitoring.unregister_event_duration_listener(interrupt)
    close(solve(), np.ones(7))
    with counting_compilations() as compilations:
        solve()
    assert not compilations


def test_solve_batch_works_on_the_default_device():
    script = """
import jax, numpy as np, gcp_jax as gcp
used, wait = set(), jax.block_until_ready
jax.block_until_ready = lambda sols: (used.update(sols.x.devices()), wait(sols))[1]
options = gcp.Options(methods="active_set")
with jax.default_device(jax.devices()[1]):
    gcp.solve_batch(lambda c: gcp.solve_ncp(lambda x: x - c, 0.0, options=options), np.arange(4.0))
assert used == {jax.devices()[1]}, used
"""
    output_of(start_python("-c", script, xla_flags="--xla_force_host_platform_device_count=2"))


def _solved_through_a_rule(q):
    M = 2 * np.eye(3)  # which the rule closes over
    product = jax.custom_vjp(lambda x: M @ x)
    product.defvjp(lambda x: (M @ x, None), lambda _, cotangent: (cotangent @ M,))
    return gcp.solve_ncp(lambda x: product(x) + q, np.ones(3), options=NEWTON).x.sum()


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_a_reverse_rule_that_closes_over_an_array(is_upgraded):
    if not hasattr(jax.config, "jax_custom_vjp3"):
        pytest.skip("this JAX has one form of custom_vjp")
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", is_upgraded)
    try:
        value, slopes = jax.value_and_grad(_solved_through_a_rule)(-np.ones(3))
    finally:
        jax.config.update("jax_custom_vjp3", before)
    close([value, *slopes], [1.5, -0.5, -0.5, -0.5])


def test_a_reverse_rules_products_have_full_precision_on_a_gpu():
    traced = jax.jit(jax.grad(_solved_through_a_rule)).trace(-np.ones(3))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall("stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


def test_a_mutable_array_is_refused_by_name():
    with pytest.raises(TypeError, match="^F uses a mutable array"):
        gcp.solve_ncp(lambda x: jax.new_ref(x)[...] - 1, jnp.ones(3))
