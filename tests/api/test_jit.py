"""`gcp.jit`."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax._autodiff.linear_system import LinearSolve
from gcp_jax._linalg import singular
from gcp_jax._methods import trust_region
from tests.helpers import close, counting_compilations


def root(c):
    return gcp.solve_ncp(lambda x: jnp.cbrt(x + 2) - c, jnp.ones_like(c))


def test_a_step_compiles_only_the_method_that_it_needs_and_only_once(monkeypatch):
    monkeypatch.delattr(trust_region, "step")

    @gcp.jit(static_argnames="power")
    @chex.assert_max_traces(n=2)
    def step(params, *, power, shift=0.0):
        loss = lambda p: jnp.sum((jax.vmap(root)(p["c"]).x + shift) ** power)  # noqa: E731
        return jax.value_and_grad(loss)(params)

    c = np.float32([1.3, 1.4, 1.5])
    value, gradient = step({"c": c}, power=1, shift=1.0)
    close([value, *gradient["c"]], [np.sum(c**3 - 1), *3 * c**2], 1e-4)
    with counting_compilations() as compilations:
        close(step({"c": c + 0.1}, power=1, shift=0.0)[0], np.sum((c + 0.1) ** 3 - 2), 1e-4)
    assert not compilations
    close(step({"c": c}, power=2, shift=0.0)[0], np.sum((c**3 - 2) ** 2), 1e-4)


def test_a_later_method_joins_when_an_instance_needs_it():
    options = gcp.Options(methods=["dual", "lemke"])
    solve = jax.vmap(lambda M: gcp.solve_lcp(M, [-1.0, -1.0], options=options))
    definite, game, lazy = np.eye(2), np.array([[0.0, 2], [4, 0]]), gcp.jit(solve)
    for M in (np.array([definite, definite]), np.array([definite, game])):
        chex.assert_trees_all_close(lazy(M), jax.jit(solve)(M))


def test_a_layer_factorizes_for_its_gradient_only_if_rows_repeat(monkeypatch):
    A = np.array([[1.0, 0], [2, 0]])
    slope = gcp.jit(jax.grad(lambda q, u: gcp.solve_qp(np.eye(2), q, A, u=u).x.sum()))
    with monkeypatch.context() as patch:
        patch.delattr(LinearSolve, "_factorized")
        close(slope(-2 * np.ones(2), np.array([1.0, 9])), [0, -1])
    close(slope(-2 * np.ones(2), np.array([1.0, 2])), [0, -1])


@pytest.mark.parametrize("static", [{"static_argnums": 1}, {"static_argnames": "name"}])
def test_a_static_argument_may_come_by_position_or_by_name(static):
    pick = gcp.jit(lambda table, name: (table[name], 2.0), **static)
    results = pick({"a": 1.0, "b": 3.0}, "b"), pick({"a": 1.0, "b": 3.0}, name="a")
    assert results == ((3, 2), (1, 2))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))
    with pytest.raises(TypeError):
        gcp.jit(lambda name: 1.0)("text")


@pytest.mark.usefixtures("two_methods")
def test_inside_other_transformations_and_around_a_module():
    lazy, c = gcp.jit(lambda c: root(c).x), np.array([1.3, 1.5])
    close(jax.vmap(jax.grad(lazy))(c), 3 * c**2, 1e-5)
    close(jax.grad(lambda c: gcp.jit(lambda k: root(k * c).x)(1.0))(1.5), 3 * 1.5**2, 1e-5)
    layer = eqx.nn.Linear(1, "scalar", use_bias=False, key=jax.random.key(0))
    layer = eqx.tree_at(lambda layer: layer.weight, layer, jnp.full((1, 1), 1.5))
    gradient = gcp.jit(jax.grad(lambda layer: root(layer(jnp.ones(1))).x))(layer)
    close(gradient.weight, 3 * 1.5**2, 1e-5)


def test_a_regular_derivative_does_not_compile_the_singular_one(monkeypatch):
    def slope(c, weight):
        F = lambda x: jnp.array([x.sum() - c, x.sum() - c + weight * x[1]])  # noqa: E731
        return gcp.solve_mcp(F, jnp.ones(2), lower=-np.inf).x.sum()

    slope = gcp.jit(jax.grad(slope))
    with monkeypatch.context() as patch:
        patch.setattr(singular, "least_norm", lambda *_: pytest.fail("it was traced"))
        close(slope(3.0, 1.0), 1)
    close(slope(3.0, 0.0), 1)
