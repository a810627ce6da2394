"""`minimize` and `solve_game`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from benchmarks import games, predictive_control
from benchmarks.hock_schittkowski import PROGRAMS
from benchmarks.problems.nash_games import GAMES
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


def test_the_objectives_gradient_is_the_multiplier_and_nan_after_a_failure():
    def value(radius):
        return gcp.minimize(
            lambda x: x.sum() + radius, [1.0, 0], inequalities=lambda x: radius**2 - x @ x
        ).objective

    slopes = jax.jit(jax.vmap(jax.grad(value)))(np.array([1.0, np.nan]))
    np.testing.assert_allclose(slopes, [1 - 2**0.5, np.nan], 1e-5)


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
    assert sol.status == gcp.Status.SADDLE_POINT and not sol.is_local_minimum
    assert "curves downward" in gcp.diagnose(gcp.solve_game, costs, sol).advice[0]


@pytest.mark.parametrize("name", ["A.3", "A.8", "A.17"])
def test_own_constraints_give_best_responses(name):
    game = GAMES[name]
    with jax.numpy_dtype_promotion("standard"):
        sol = game.solve(game.split(1.0))
        assert sol.is_local_minimum and game.regret(np.concatenate(sol.x)) < 1e-4
        assert game.solve(sol).iterations == 0


def test_own_multipliers_derivatives_and_diagnosis(dtype):
    def costs(x, c):
        return {"a": (x["a"] - 3) ** 2, "b": (x["b"] - 3) ** 2}

    def equalities(x, c):  # b gains by breaking it, and is free to
        return {"a": x["a"] + x["b"] - c, "b": None}

    own = {"own_equalities": equalities}
    own["own_inequalities"] = lambda x, c: {"a": None, "b": jnp.stack([c / 2 - x["b"], x["a"]])}

    def solve(c):
        return gcp.solve_game(costs, dict.fromkeys("ab", dtype(0)), (c,), **own)

    sol = solve(dtype(4))
    y, z = sol.multipliers["own_equalities"], sol.multipliers["own_inequalities"]
    assert sol.is_local_minimum and y["b"] is None and z["a"] is None
    close([sol.x["a"], sol.x["b"], y["a"], *z["b"]], [2, 2, -2, 2, 0], 1e-4)
    close(jax.grad(lambda c: solve(c).x["a"])(dtype(4)), 0.5, 1e-4)
    assert gcp.diagnose(gcp.solve_game, costs, sol, (dtype(4),), **own).locally_unique


def test_a_rivals_constraint_does_not_make_a_maximum_a_minimum():
    def solve(owner):
        def rule(x):
            return tuple(x[0] + 2 * x[1] if k == owner else None for k in range(2))

        return gcp.solve_game(lambda x: (x[0] ** 2, -(x[1] ** 2)), (1.0, 1.0), own_equalities=rule)

    assert solve(0).status == gcp.Status.SADDLE_POINT and solve(1).is_local_minimum


def test_a_shifted_warm_start_pays_inside_scan():
    control, advance = predictive_control.control, predictive_control.advance
    now = np.array([0, 0.3, 0, 0], np.float32)
    plan = {"states": np.zeros((20, 4), np.float32), "forces": np.zeros(20, np.float32)}

    def step(carry, _):
        now = advance(carry[1], carry[0].x["forces"][0])
        sol = control(predictive_control.shifted(carry[0]), now)
        return (sol, now), sol

    with jax.numpy_dtype_promotion("standard"):
        (_, last), sols = jax.lax.scan(step, (control(plan, now), now), length=60)
    assert sols.success.all() and np.median(sols.iterations) <= 3
    assert np.abs(last).max() < 0.1


def test_an_unbounded_program_says_so(dtype):
    def solve(sign):
        return gcp.minimize(
            lambda x: sign * x[0] + (x[1] - 1) ** 4,
            np.ones(2, dtype),
            inequalities=lambda x: x[0] - x[1] ** 2,
        )

    sols = jax.vmap(solve)(np.array([-1, 1], dtype))
    assert sols.status.tolist() == [gcp.Status.UNBOUNDED, 0]
    assert sols.is_unbounded.tolist() == [True, False] and sols.iterations.max() < 200


def test_soft_constraints_are_the_exact_penalty(dtype):
    def solve(price):  # x² + price · max(0, x⁴ - 1) less 8x, and y² + price · |y - 2|
        return gcp.minimize(
            lambda x: x @ x - 8 * x[0],
            np.zeros(2, dtype),
            equalities=lambda x: x[1] - 2,
            inequalities=lambda x: 1 - x[0] ** 4,
            soft={"equalities": price, "inequalities": price},
        )

    sols = jax.vmap(solve)(np.array([0.125, 10, np.inf], dtype))
    close(sols.x, [[2, 0.0625], [1, 2], [1, 2]], 1e-3)


def test_a_shallow_saddle_is_no_minimum(dtype):
    def cost(x):
        return 1e3 * x[0] ** 2 - 1e-3 * x[1] ** 2

    sol = gcp.minimize(cost, np.zeros(2, dtype), options=gcp.Options(methods="active_set"))
    assert sol.status == gcp.Status.SADDLE_POINT and not sol.is_local_minimum
