"""HJB quasi-variational inequalities."""

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from benchmarks.problems import optimal_control
from gcp_jax import problems
from gcp_jax._problem import intake
from tests.helpers import central_differences, close

SPARSE = gcp.Options(jacobian="sparse")


@pytest.mark.filterwarnings("ignore:Matrix is exactly singular")
@pytest.mark.parametrize("name", ["inventory", "forest_rotation", "follower", "savings"])
def test_few_more_evaluations_than_policy_iteration(name):
    model = getattr(optimal_control, name)(200)
    V, count = model.howard(np.zeros(200))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        sols = [gcp.solve(model.F, model.G, V * 0 + v, (1.0,), options=SPARSE) for v in (0, 100)]
    assert sols[0].evaluations <= 3 * count + 10 and sols[1].evaluations < 100
    close([sol.x for sol in sols], [V, V], 1e-4)


def test_the_bundled_models_meet_their_closed_forms():
    def value(problem):
        return gcp.solve(problem.F, problem.G, np.zeros(801), options=SPARSE).x

    x = np.linspace(0, 5, 801)  # invest at twice the cost
    close(value(problems.investment), np.where(x < 2, x**2 / 4, x - 1), 1e-4)
    x, (a, b) = np.linspace(0, 8, 801), np.roots([0.5, 0.5, -0.1])
    barrier = np.log(b**2 / a**2) / (a - b)
    kept, slope = np.minimum(x, barrier), a * np.exp(a * barrier) - b * np.exp(b * barrier)
    close(value(problems.dividends), (np.exp(a * kept) - np.exp(b * kept)) / slope + x - kept, 2e-2)


def test_the_gradient_of_an_impulse_problem(dtype):
    def solve(fee):
        problem = problems.exchange_rate
        return gcp.solve(problem.F, problem.G, problem.starts[0].astype(fee.dtype), (fee[0],))

    fee = np.array([0.11])
    expected = central_differences(lambda fee: solve(fee).x[40], fee)
    close(jax.grad(lambda fee: solve(fee).x[40])(fee.astype(dtype)), expected, 1e-2)


@pytest.mark.parametrize("loops", [False, True])
def test_a_maximum_has_a_derivative_however_xla_rounds_its_entries(loops):
    """On this F, `jax.jit(jax.jacfwd(F))` itself has NaN rows."""

    def F(V):
        once = problems.exchange_rate.F
        return jax.lax.fori_loop(0, 1, lambda _, V: once(V), V) if loops else once(V)

    model, data, *_ = intake.from_functions(
        F, None, np.zeros(81, "f"), (), (0, np.inf), gcp.Options()
    )
    for V in np.random.default_rng(0).normal(size=(5, 81)).astype("f"):
        found = jax.jit(model.f.jacobian)(V, data.f)[1]
        close(found, jax.jacfwd(problems.exchange_rate.F)(V), 1e-2)
