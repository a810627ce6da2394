"""Outside `jit`: new values never compile again and are never stale."""

import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax._boundary import intake
from tests.helpers import close, counting_compilations

pytestmark = pytest.mark.usefixtures("two_stages")


@pytest.mark.parametrize("convert", [float, np.float64, jnp.asarray])
def test_fresh_closures_and_new_args_compile_once(convert):
    def solve(theta):
        closed = gcp.solve_ncp(lambda x: jax.nn.relu(x) + x - 2 * theta, 1.0)
        return closed.x, gcp.solve_ncp(lambda x, t: x - t, 1.0, theta).x

    solve(convert(np.float64(0.5)))
    with counting_compilations() as compilations:
        for theta in np.linspace(1, 2, 100):
            close(solve(convert(theta)), theta)
    assert not compilations


def test_gradients_outside_jit_compile_once():
    slope = jax.grad(lambda theta: gcp.solve_ncp(lambda x: x - theta**2, 1.0).x)
    with counting_compilations() as first:
        slope(1.0)
    with counting_compilations() as later:
        close([slope(2.0), slope(3.0)], [4, 6])
    assert first
    assert not later


def test_closed_over_arrays_are_not_kept():
    references = []
    for value in range(3):
        theta = jnp.full(3, float(value))
        references.append(weakref.ref(theta))
        close(gcp.solve_ncp(lambda x, theta=theta: x - theta, np.ones(3)).x, value)
    del theta
    gc.collect()
    assert all(reference() is None for reference in references[1:])


def test_a_changed_variable_gives_the_new_answer():
    state = {"target": np.array([8.0]), "power": 1, "inner": 0.0}

    def F(x):
        shifted = jax.lax.fori_loop(0, 1, lambda _, x: x - state["inner"], x ** state["power"])
        return shifted - state["target"]

    close(gcp.solve_ncp(F, [1.0]).x, 8)
    state["target"][0] = 27
    close(gcp.solve_ncp(F, [1.0]).x, 27)
    state["power"] = 3
    close(gcp.solve_ncp(F, [1.0]).x, 3)
    state["inner"] = 37.0
    close(gcp.solve_ncp(F, [1.0]).x, 4)


def test_a_changed_custom_rule_gives_the_new_derivative():
    def slope_with(factor):
        target = jax.custom_jvp(lambda theta: theta)
        target.defjvps(lambda tangent, *_: factor * tangent)
        return jax.grad(lambda t: gcp.solve_ncp(lambda x: x - target(t), 0.0).x)(1.0)

    close([slope_with(2.0), slope_with(3.0)], [2, 3])


def test_f_is_traced_once_under_jit_vmap_and_grad():
    chex.clear_trace_counter()
    F = chex.assert_max_traces(lambda x, theta: x - theta, n=1)
    loss = jax.jit(jax.grad(lambda t: jax.vmap(lambda t: gcp.solve_ncp(F, 0.0, t).x)(t).sum()))
    for sign in (1, -1):
        close(loss(sign * np.array([1.0, -1.0])), [sign > 0, sign < 0])


def program_of(F):
    return intake.from_functions(F, None, 1.0, (), 0.0, np.inf, gcp.Options()).model.f


def test_rules_that_differ_only_in_which_tangent_they_use_are_told_apart():
    def with_rule(rule):
        product = jax.custom_jvp(lambda a, b: a * b)
        product.defjvp(lambda p, t: (p[0] * p[1], rule(*p, *t)))
        return program_of(lambda x: x - product(jnp.array(2.0), jnp.array(3.0)))

    assert with_rule(lambda a, b, da, db: da * b) != with_rule(lambda a, b, da, db: a * db)


def test_a_reverse_rule_compiles_once_unless_it_changes():
    def with_limit(limit):
        clipped = jax.custom_vjp(lambda w: w)
        clipped.defvjp(lambda w: (w, None), lambda _, g: (jnp.clip(g, -limit, limit),))
        return program_of(lambda x: x - clipped(jnp.array(2.0)))

    assert with_limit(1.0) == with_limit(1.0) != with_limit(2.0)


def test_a_jitted_f_is_not_traced_again_and_keeps_its_checks_and_derivative(monkeypatch):
    F = jax.jit(lambda x, theta: x**2 - theta)

    def solve(theta, upper=9.0):
        return gcp.solve_mcp(F, np.ones(2), (theta,), upper=upper).x

    solve(1.0)
    with monkeypatch.context() as patch:
        patch.delattr(intake, "from_functions")
        close([solve(4.0), solve(25.0, 3.0)], [[2, 2], [3, 3]])
    close(jax.grad(lambda theta: solve(theta)[0])(4.0), 0.25)
    closed = jax.grad(lambda theta: gcp.solve_ncp(jax.jit(lambda x: x**2 - theta), 1.0).x)
    close([closed(4.0), closed(1.0)], [0.25, 0.5])
    with pytest.raises(ValueError, match="no room"):
        solve(4.0, -1.0)
