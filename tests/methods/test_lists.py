"""`Options(methods=...)`, and the host's part in running a list."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gcp_jax as gcp
from gcp_jax._methods import damped, trust_region
from gcp_jax._solution import METHODS
from tests.helpers import close

INF = np.inf


def solve(target, methods, x0=np.float32(1), **options):  # noqa: B008
    """The least point of a parabola, in a form that the method takes."""
    options = gcp.Options(methods=methods, **options)
    if "damped" in methods:
        return gcp.solve_lcp([[2.0]], -2 * target[None], x0[None], lower=-INF, options=options)
    return gcp.solve_qp([[2.0]], -2 * target[None], x0=x0[None], upper=9.0, options=options)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_alone_solves_or_gives_a_status(name):
    targets = np.float32([3, -2, np.nan])
    sols = jax.vmap(lambda target: solve(target, name, history=True))(targets)
    close(sols.x[:2, 0], targets[:2], 1e-3)
    assert sols.status.tolist() == [0, 0, gcp.Status.INVALID_START]
    assert sols.history.phase[:, 0].tolist() == [gcp.Phase.START] * 3
    assert f"finished by {name} (3)" in str(sols)


@pytest.mark.parametrize("name", ["active_set", "dual", "interior", "lemke", "trust_region"])
def test_what_the_last_method_leaves_is_a_failure_at_the_best_point(name):
    sol = gcp.solve_lcp([[-1.0]], [-1.0], [3.0], options=gcp.Options(methods=name))
    assert not sol.success and gcp.Status(int(sol.status)).name in ("STALLED", "INFEASIBLE")
    close(sol.f, -sol.x - 1)


def test_methods_run_in_the_order_given_and_each_only_where_it_is_needed():
    def run(M):
        return gcp.solve_lcp(M, [-1.0, -1.0], options=gcp.Options(methods=["dual", "lemke"]))

    definite, game = np.eye(2), np.array([[0.0, 2], [4, 0]])
    for apply in (jax.vmap(run), jax.jit(jax.vmap(run))):
        sols = apply(np.array([definite, game, definite]))
        close(sols.x, [[1, 1], [0.25, 0.5], [1, 1]])
        assert "finished by dual (2), lemke (1)" in str(sols)
    assert "finished by lemke," in str(run(game))


@pytest.mark.parametrize("name", ["dual", "lemke", "damped", "descent"])
def test_a_method_that_cannot_apply_says_what_it_needs(name):
    with pytest.raises(ValueError, match=f"'{name}' cannot solve this problem: it needs"):
        gcp.solve_ncp(jnp.exp, 1.0, options=gcp.Options(methods=["active_set", name]))


@pytest.mark.parametrize(("methods", "hint"), [("lemky", "mean 'lemke'"), ((), "one or a list")])
def test_bad_lists(methods, hint):
    with pytest.raises(ValueError, match=hint):
        gcp.Options(methods=methods)


def _one(c, x0=1.0):
    return gcp.solve_ncp(lambda x: jnp.cbrt(x + 1) - c, x0)


def _fit(c):
    solve_one = lambda scale, x0, c: _one(scale * c, x0)  # noqa: E731
    with jax.numpy_dtype_promotion("standard"):  # which optax's L-BFGS needs
        result = gcp.fit(solve_one, 0.9, c, c**3 - 1, x0=1.0, optimizer=optax.lbfgs(), steps=12)
    return result.solutions.x


@pytest.mark.parametrize(
    "run",
    [
        lambda c: jax.vmap(_one)(c).x,
        lambda c: c * jax.grad(lambda c: jax.vmap(_one)(c).x.sum())(c) / 3 - 1,
        lambda c: gcp.solve_batch(_one, c).x,
        _fit,
    ],
    ids=["vmap", "grad", "solve_batch", "fit"],
)
def test_outside_jit_a_method_that_no_instance_needs_is_not_traced(run, monkeypatch):
    monkeypatch.delattr(trust_region, "step")
    c = np.array([1.1, 1.2, 1.3])
    close(run(c), c**3 - 1, 1e-4)


def test_a_method_after_the_trust_region_gets_its_turn():
    def status(*methods):
        return gcp.solve_lcp([[-1.0]], [-1.0], [3.0], options=gcp.Options(methods=methods)).status

    assert status("trust_region") == gcp.Status.STALLED
    assert status("trust_region", "lemke") == gcp.Status.INFEASIBLE


def test_a_traced_bound_does_not_bring_in_the_method_for_systems(monkeypatch):
    monkeypatch.delattr(damped, "step")
    solve = jax.jit(lambda lower: gcp.solve_mcp(lambda x: x**3 - 8, 1.0, lower=lower).x)
    close([solve(-INF), solve(3.0)], [2, 3])
