"""`Options.paper()` against what Jiang, Fukushima, Qi and Sun (1998) print."""

import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax import problems
from tests.helpers import close

PAPER = gcp.Options.paper()


@pytest.mark.parametrize(
    ("problem", "start", "iterations", "printed_nf", "merit"),
    [
        (problems.outrata_zowe_1, 0, 5, 17, 7.64995e-18),
        (problems.outrata_zowe_1, 1, 4, 16, 9.7148e-15),
        (problems.outrata_zowe_1, 2, 5, 11, 3.4347e-24),
        (problems.outrata_zowe_2, 0, 5, 17, 1.0474e-18),
        (problems.outrata_zowe_2, 1, 4, 16, 4.88604e-15),
        (problems.outrata_zowe_2, 2, 5, 11, 7.054e-22),
    ],
)
def test_table_8_3(problem, start, iterations, printed_nf, merit):
    sol = gcp.solve(problem.F, problem.G, problem.starts[start], options=PAPER)
    assert sol.success
    assert (sol.iterations, sol.evaluations + sol.iterations) == (iterations, printed_nf)
    np.testing.assert_allclose(sol.merit, merit, rtol=2e-3)


@pytest.mark.parametrize(
    ("problem", "iterations", "evaluations", "merit"),
    [
        (problems.bertsekas, 17, 42, 1.97117e-16),
        (problems.billups, 81, 1085, 4.97509e-05),
        (problems.explcp, 19, 42, None),
        (problems.josephy, 26, 45, 2.97784e-14),
        (problems.kojshin, 13, 14, 4.59541e-13),
        (problems.nash, 8, 9, None),
    ],
)
def test_table_8_2(problem, iterations, evaluations, merit):
    sol = gcp.solve(problem.F, problem.G, problem.starts[0], options=PAPER)
    assert (sol.iterations, sol.evaluations) == (iterations, evaluations)
    is_billups = problem is problems.billups
    assert sol.status == (gcp.Status.STATIONARY_POINT if is_billups else gcp.Status.SUCCESS)
    assert sol.success != is_billups
    if merit:
        np.testing.assert_allclose(sol.merit, merit, rtol=1e-4)


def test_convergence_is_quadratic_near_a_regular_solution():
    options = gcp.Options.paper(tol=1e-14, history=True)
    sol = gcp.solve_ncp(problems.josephy.F, [1.3, 0.05, 0.05, 0.6], options=options)
    close(sol.x, [6**0.5 / 2, 0, 0, 0.5], 1e-13)
    errors = np.sqrt(sol.history.merit[: sol.iterations + 1])  # ‖H‖ is equivalent to ‖x - x*‖
    assert len(errors) >= 4
    assert (errors[1:] <= 5 * errors[:-1] ** 2 + 1e-14).all()


@pytest.mark.parametrize(("memory", "is_monotone"), [(0, True), (3, False)])
def test_memory_decides_whether_the_merit_may_rise(memory, is_monotone):
    options = gcp.Options.paper(memory=memory, history=True, max_iterations=40)
    sol = gcp.solve_ncp(problems.josephy.F, np.zeros(4), options=options)
    steps = slice(1, int(sol.iterations) + 1)
    assert (np.diff(sol.history.merit[: steps.stop]) < 0).all() == is_monotone
    assert (sol.history.ratio[steps] >= options.accept_ratio).all()


@pytest.mark.parametrize("radius", [100.0, np.inf])
def test_a_trial_point_outside_the_domain_is_a_rejected_step(radius):
    sol = gcp.solve_ncp(
        lambda x: jnp.log(x) + 3, 5.0, options=gcp.Options.paper(initial_radius=radius)
    )
    assert sol.success
    assert sol.evaluations > sol.iterations + 1
    close(sol.x, np.exp(-3))


def test_the_iteration_limit_returns_the_best_point():
    options = gcp.Options.paper(max_iterations=6, history=True)
    sol = gcp.solve_ncp(problems.josephy.F, np.zeros(4), options=options)
    assert (sol.status, sol.iterations) == (gcp.Status.MAX_ITERATIONS, 6)
    close(sol.merit, sol.history.merit.min(), 1e-12)
    close(sol.merit, gcp.merit(problems.josephy.F, None, sol.x), 1e-12)
