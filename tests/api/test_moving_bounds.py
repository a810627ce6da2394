"""Bounds that are functions of x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import central_differences, close

pytestmark = pytest.mark.usefixtures("two_methods")
INF = np.inf


def friction(theta, **options):
    """A normal force n and a friction force t, with |t| <= μn, under a load and a push."""
    return gcp.solve_mcp(
        lambda x, theta: {"n": x["n"] - theta[0], "t": x["t"] - theta[1]},
        {"n": theta.dtype.type(1), "t": theta.dtype.type(0)},
        (theta,),
        lower=lambda x, theta: {"n": 0, "t": -theta[2] * x["n"]},
        upper=lambda x, theta: {"n": INF, "t": theta[2] * x["n"]},
        options=gcp.Options(**options),
    )


# A load, a push and μ; the friction force; and its gradient in them.
CASES = [
    ([2, 0.3, 0.5], 0.3, [0, 1, 0]),
    ([2, 3, 0.5], 1, [0.5, 0, 2]),
    ([2, -3, 0.5], -1, [-0.5, 0, -2]),
    ([-1, 3, 0.5], 0, [0, 0, 0]),  # lifted off, so the bounds meet and stay together
    ([2, 3, 0], 0, [0, 0, 2]),  # they meet, and part as μ grows
    ([2, -3, 0], 0, [0, 0, -2]),
]


def test_sticking_sliding_and_bounds_that_meet(dtype):
    thetas, forces, gradients = (np.array(part, dtype) for part in zip(*CASES, strict=True))

    def force(theta):
        sol = friction(theta)
        return (sol.x["t"] + sol.g["t"]) / 2, sol

    (found, sols), slopes = jax.jit(jax.vmap(jax.value_and_grad(force, has_aux=True)))(thetas)
    assert sols.success.all() and found.dtype == dtype
    close(found, forces, 1e-4)
    close(slopes, gradients, 1e-4)
    close(sols.f["t"], forces - thetas[:, 1], 1e-4)


def test_crossed_bounds_are_a_status():
    assert friction(np.array([2, 3, -0.5])).status == gcp.Status.INVALID_BOUNDS


def test_smoothing_lets_a_sticking_contact_feel_the_bound():
    slopes = jax.grad(lambda theta: friction(theta, derivative_smoothing=1e-2).x["t"])
    assert 0 < slopes(np.array([2, 0.9, 0.5]))[2] < 2


SIZE = 12
STRING = 2.5 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
LOAD = 2 * np.sin(np.linspace(0, 6, SIZE))
BOUNDS = {
    "both": (lambda x, a: a[0] * jnp.roll(x, 1) - 0.5, lambda x, a: a[1] * jnp.tanh(x[0]) + 1),
    "lower": (lambda x, a: a[0] * jnp.roll(x, 1) - a[1], INF),
    "upper": (-INF, lambda x, a: a[0] * jnp.roll(x, 1) + a[1]),
    "upper, over a constant": (-0.5, lambda x, a: a[0] * jnp.roll(x, 1) + a[1]),
}


@pytest.mark.parametrize("case", BOUNDS)
def test_a_string_between_walls_that_give_way(case):
    def F(x, a):
        return STRING @ x + 0.1 * x**3 - LOAD

    def G(x, a):
        return 2 * x

    @jax.jit
    def by_projection(a):
        def step(_, x):
            low, high = (b(x, a) if callable(b) else b for b in BOUNDS[case])
            return jnp.clip(x - 0.2 * F(x, a), low / 2, high / 2)

        return 2 * jax.lax.fori_loop(0, 2000, step, jnp.zeros(SIZE))

    a, bounds = np.array([0.3, 0.6]), dict(zip(["lower", "upper"], BOUNDS[case], strict=True))
    options = gcp.Options(jacobian="sparse" if case == "both" else "dense")

    def solve(a):
        return gcp.solve(F, G, np.zeros(SIZE), (a,), **bounds, options=options)

    sol = solve(a)
    close(sol.g, by_projection(a), 1e-5)
    close(jax.jacrev(lambda a: solve(a).g)(a), central_differences(by_projection, a), 1e-5)
    assert gcp.merit(F, G, sol, (a,), **bounds) < 1e-11 < gcp.merit(F, G, sol.x / 2, (a,), **bounds)
    assert gcp.diagnose(F, G, sol, (a,), **bounds).derivative_reliable


def test_misuse():
    with pytest.raises(TypeError, match="lower is called as lower"):
        gcp.solve_mcp(lambda x, c: x - c, 0.0, (1.0,), lower=lambda x: x - 1)
    with pytest.raises(ValueError, match="upper does not fit"):
        gcp.solve_mcp(lambda x: x, np.zeros(2), upper=lambda x: jnp.ones(3))
    with pytest.raises(TypeError, match="write it as an inequality"):
        gcp.minimize(lambda x: x**2, 0.0, lower=lambda x: x - 1)


def test_neither_the_verdict_nor_the_gradient_depends_on_the_units_of_f(dtype):
    """A spring would rest at `free`, and a stop holds it below `stop`."""

    def solve(stop, stiffness, free):
        sol = gcp.solve_mcp(lambda x: stiffness * (x * x - free * free), free, upper=lambda x: stop)
        return sol.x, sol

    stiffness = np.repeat(np.logspace(-9, 9, 7, dtype=dtype), 20)
    free = np.resize(np.linspace(0.9, 1.1, 20, dtype=dtype), 140)
    slopes, sols = jax.vmap(jax.grad(solve, has_aux=True))(np.ones(140, dtype), stiffness, free)
    assert sols.success.all()
    close(sols.x, np.minimum(free, 1), 1e-5)
    close(slopes, 1.0 * (free > 1), 1e-4)
