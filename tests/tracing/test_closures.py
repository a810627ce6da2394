"""Outside `jit`: new values never compile again and are never stale."""

import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import gcp_jax as gcp
from gcp_jax._problem import intake
from tests.helpers import close, counting_compilations

pytestmark = pytest.mark.usefixtures("two_methods")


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
    return intake.from_functions(F, None, 1.0, (), (0.0, np.inf), gcp.Options()).model.f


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


def test_a_jitted_f_compiles_once_and_keeps_its_checks_and_derivative():
    F = jax.jit(lambda x, theta: x**2 - theta)

    def solve(theta, upper=9.0):
        return gcp.solve_mcp(F, np.ones(2), (theta,), upper=upper).x

    solve(1.0)
    with counting_compilations() as compilations:
        close([solve(4.0), solve(25.0, 3.0)], [[2, 2], [3, 3]])
    assert not compilations
    close(jax.grad(lambda theta: solve(theta)[0])(4.0), 0.25)
    closed = jax.grad(lambda theta: gcp.solve_ncp(jax.jit(lambda x: x**2 - theta), 1.0).x)
    close([closed(4.0), closed(1.0)], [0.25, 0.5])
    with pytest.raises(ValueError, match="no room"):
        solve(4.0, -1.0)


def test_the_settings_under_which_an_operation_was_traced_tell_functions_apart():
    def with_bits(are_partitionable):
        def F(x):
            with jax.threefry_partitionable(are_partitionable):
                return x - jax.random.uniform(jax.random.key(3), (2,))

        return F

    for F in map(with_bits, (True, False)):
        close(gcp.solve_ncp(F, np.zeros(2)).x, -F(np.zeros(2)))


def test_rules_that_differ_only_in_a_higher_derivative():
    def second_derivative(curvature, wrap):
        slope, cube = jax.custom_jvp(lambda t: 3 * t**2), jax.custom_jvp(lambda t: t**3)
        slope.defjvps(lambda tangent, *_: curvature * tangent)
        cube.defjvps(lambda tangent, _, t: slope(t) * tangent)
        return wrap(jax.hessian(lambda t: gcp.solve_ncp(lambda x: x - cube(t), 1.0).x))(2.0)

    for wrap in (jax.jit, lambda f: f):
        close([second_derivative(12.0, wrap), second_derivative(5.0, wrap)], [12, 5])


def test_a_jitted_f_is_read_anew_after_its_cache_is_cleared_and_its_arrays_are_freed():
    state = {"table": jnp.full(3, 2.0)}
    F, reference = jax.jit(lambda x: x - state["table"].mean()), weakref.ref(state["table"])
    close(gcp.solve_ncp(F, 0.0).x, 2)
    state["table"] = jnp.full(3, 7.0)
    F.clear_cache()
    with counting_compilations() as compilations:
        close(gcp.solve_ncp(F, 0.0).x, 7)
    gc.collect()
    assert not compilations and reference() is None


def test_no_tracer_is_kept():
    with jax.checking_leaks():
        close(jax.jit(lambda t: gcp.solve_ncp(lambda x: jnp.sinh(x - t), 1.0).x)(3.0), 3)


def test_an_objective_with_a_reverse_rule_compiles_once():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x), x), lambda x, bar: (bar * jnp.exp(x),))
    for is_first in (True, False):
        with counting_compilations() as compilations:
            close(gcp.minimize(lambda x: exp(x) - 2 * x, 0.0).x, np.log(2))
        assert bool(compilations) == is_first


def _with_an_axis_name(t):
    return lambda x: x - lax.psum(t, "batch")


def _with_a_check(t):
    return lambda x: (checkify.check(t > 0, "positive"), x - t)[1]


def _with_an_ordered_print(t):
    return lambda x: (jax.debug.print("{}", x, ordered=True), x - t)[1]


def _with_a_rule_that_closes_over_a_tracer(t):
    times = jax.custom_jvp(lambda x: t * x)
    times.defjvps(lambda tangent, *_: t * tangent)
    return times


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (_with_an_axis_name, "axis name 'batch'"),
        (_with_a_check, "checkify"),
        (_with_an_ordered_print, "ordered=True"),
        (_with_a_rule_that_closes_over_a_tracer, "custom_jvp"),
    ],
)
def test_what_cannot_run_inside_the_solver_is_refused_by_name(make, cause):
    solve = jax.jit(jax.vmap(lambda t: gcp.solve_ncp(make(t), 1.0).x, axis_name="batch"))
    with pytest.raises((TypeError, ValueError), match=f"^F .*{cause}"):
        checkify.checkify(solve)(np.ones(2))
