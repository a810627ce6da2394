import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gcp_jax as gcp
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("two_methods")
DEMANDS = np.linspace(2, 30, 12)


@pytest.fixture(autouse=True)
def _promotion_as_optax_needs_it():
    with jax.numpy_dtype_promotion("standard"):
        yield


def solve_one(params, x0, demand):
    return gcp.solve_ncp(lambda x: params["cost"] * x**3 + x - demand, x0)


def observations(cost):
    return np.array([max(np.roots([cost, 0, 1, -demand]).real) for demand in DEMANDS])


def test_recovers_a_parameter_and_warm_starts_save_iterations(capsys):
    settings = {"x0": 9.0, "optimizer": optax.adam(0.05), "steps": 250}
    problem = solve_one, {"cost": 1.0}, DEMANDS, observations(2.0)
    warm = gcp.fit(*problem, **settings, progress=True)
    cold = gcp.fit(*problem, **settings, warm_start=False)
    close(warm.params["cost"], 2, 1e-3)
    close(warm.solutions.x, observations(2.0), 1e-3)
    assert warm.losses[-1] < 1e-6 * warm.losses[0]
    assert warm.iterations.sum() < cold.iterations.sum() / 2
    assert "250/250" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*instance:RuntimeWarning")
def test_failed_instances_are_counted_and_left_out_even_with_a_line_search():
    demands, observed = np.append(DEMANDS, np.nan), np.append(observations(2.0), np.nan)
    result = gcp.fit(
        solve_one,
        {"cost": 1.5},
        demands,
        observed,
        x0=1.0,
        optimizer=optax.lbfgs(),
        steps=12,
        loss=lambda sol, seen: jnp.log(sol.x / seen) ** 2,
    )
    close(result.params["cost"], 2, 1e-4)
    close(result.losses[0], np.mean(np.log(observations(1.5) / observations(2.0)) ** 2))
    assert (result.failures == 1).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": DEMANDS[1:]}, "same length"),
        ({"observed": np.ones((12, 2))}, "Pass loss="),
        ({"optimizer": optax.adam}, "optax optimizer"),
        ({"steps": 0}, "steps must be"),
    ],
)
def test_misuse(change, message):
    settings = {"observed": DEMANDS, "x0": 1.0, "optimizer": optax.sgd(0.1), "steps": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        gcp.fit(solve_one, {"cost": 1.0}, DEMANDS, **settings | change)


@pytest.mark.parametrize(("optimizer", "steps"), [(optax.lbfgs(), 12), (optax.adam(1.0), 40)])
def test_the_loss_cannot_fall_by_losing_instances(optimizer, steps):
    def solve(a, x0, b):
        return gcp.solve_ncp(lambda x: x - jnp.sqrt(b - a), x0)

    b, observed = np.array([4.0, 9.0]), np.array([0.5, 1.0])
    result = gcp.fit(solve, 0.0, b, observed, x0=1.0, optimizer=optimizer, steps=steps)
    assert not result.failures.any() and result.solutions.success.all()
    assert 3.5 < result.params < 4


def test_an_instance_without_a_derivative_is_left_out():
    def solve(a, x0, b):
        return gcp.solve_ncp(lambda x: x - a - jnp.sqrt(b * a), x0)

    b = np.array([0.0, 1.0])
    with pytest.warns(RuntimeWarning, match="1 of 2") as warnings:
        result = gcp.fit(solve, 3.0, b, 4 + 2 * b, x0=1.0, optimizer=optax.sgd(0.3), steps=20)
    assert len(warnings) == 1
    close(result.params, 4, 1e-3)
    assert (result.failures == 1).all()
