"""`minimize` and `solve_game`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from benchmarks import games
from benchmarks.hock_schittkowski import PROGRAMS
from tests.helpers import close


@pytest.mark.parametrize("number", [7, 29, 71])
def test_published_optima(number):
    sol = PROGRAMS[number].solve(np.array(PROGRAMS[number].start, float))
    assert sol.is_local_minimum
    close(sol.objective, PROGRAMS[number].optimum, 1e-5)


def test_starts_at_and_beside_maxima_and_saddles_end_at_minima(dtype):
    def wells(x):
        return jnp.sum(x**4 - 2 * x**2)

    starts = np.vstack([[[0, 0], [1, 0]], np.random.default_rng(0).uniform(-0.5, 0.5, (30, 2))])
    sols = jax.vmap(lambda x0: gcp.minimize(wells, x0))(starts.astype(dtype))
    assert sols.is_local_minimum.all()
    close(np.abs(sols.x), 1, 1e-3)


def on_circle(radius, x0, options=None):
    return gcp.minimize(
        lambda x, r: x["a"] + x["b"].sum(),
        x0,
        radius,
        equalities=lambda x, r: {"circle": r**2 - x["a"] ** 2 - x["b"][0] ** 2},
        inequalities=lambda x, r: (x["a"] + 9, x["b"][1:]),
        options=options or gcp.Options(),
    )


@pytest.mark.parametrize("jacobian", ["dense", "sparse"])
def test_pytrees_multipliers_and_warm_starts(jacobian):
    options = gcp.Options(jacobian=jacobian)
    sol = on_circle(2**0.5, {"a": 1.0, "b": np.array([0.8, 3.0])}, options)  # near the maximum
    close(
        [sol.x["a"], *sol.x["b"], sol.multipliers["equalities"]["circle"]], [-1, -1, 0, 0.5], 1e-5
    )
    close(np.hstack(sol.multipliers["inequalities"]), [0, 1], 1e-5)
    assert sol.is_local_minimum and on_circle(2**0.5, sol, options).iterations == 0


def test_the_objectives_gradient_is_the_multiplier_and_zero_after_a_failure():
    def value(radius):
        return gcp.minimize(
            lambda x: x.sum() + radius, [1.0, 0], inequalities=lambda x: radius**2 - x @ x
        ).objective

    close(jax.jit(jax.vmap(jax.grad(value)))(np.array([1.0, np.nan])), [1 - 2**0.5, 0], 1e-5)


@pytest.mark.parametrize("game", [games.harker, games.rosen, games.river_basin])
def test_published_equilibria(game):
    sol, published = game()
    assert sol.is_local_minimum
    close(sol.x, published, 1e-3)


def test_a_saddle_for_one_player_is_reported_and_diagnosed():
    def costs(x):
        return {
            "first": jnp.sum((x["first"] - x["second"]) ** 2),
            "second": -((x["second"] - 1) ** 2),
        }

    sol = gcp.solve_game(costs, {"first": np.zeros(2), "second": 0.0})
    assert sol.success and not sol.is_local_minimum
    close([*sol.x["first"], sol.objective["second"]], [1, 1, 0])
    assert gcp.diagnose(gcp.solve_game, costs, sol).locally_unique
