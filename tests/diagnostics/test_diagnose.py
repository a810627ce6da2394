import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax import problems
from tests.helpers import close


def at(F, x, G=None, status=gcp.Status.SUCCESS, **more):
    """The diagnosis at a chosen point, which spares compiling a solve."""
    return gcp.diagnose(F, G, gcp.Solution(x, x, x, True, np.int32(status), 0, 0, 0, 0), **more)


def test_a_regular_solution_of_a_general_g():
    problem = problems.outrata_zowe_2
    found = gcp.diagnose(problem.F, problem.G, gcp.solve(problem.F, problem.G, np.zeros(4)))
    assert (found.regular, found.locally_unique, found.derivative_reliable) == (True, True, True)
    assert not found.advice
    assert "Locally unique: yes" in str(found)


def test_index_sets_and_degeneracy_of_kojshin():
    found = at(problems.kojshin.F, np.array([6**0.5 / 2, 0, 0, 0.5]))
    sets = [found.index_sets[name] for name in ("alpha", "beta", "gamma")]
    assert sets == [("F[0]", "F[3]"), ("F[2]",), ("F[1]",)]
    assert found.derivative_reliable is False
    assert "derivative_smoothing" in str(found)


@pytest.mark.parametrize(
    ("M", "regular"),
    [
        ([[1, 9], [0, 1]], True),  # a P-matrix that is not definite
        ([[1, 2], [2, 1]], False),
        (np.eye(20), True),
        (np.eye(20) + 9 * np.eye(20, k=1), None),
    ],
)
def test_proposition_6_1_at_a_degenerate_solution(M, regular):
    found = at(lambda x: np.array(M, float) @ x, np.zeros(len(M)))
    assert found.regular is regular
    assert {True: "R-regular", False: "only sufficient", None: "for size"}[regular] in str(found)


def test_a_singular_solution_is_not_trusted():
    found = at(lambda x: jnp.full(2, x.sum() - 1), np.array([0.5, 0.5]))
    assert (found.locally_unique, found.derivative_reliable) == (None, False)
    assert found.condition > 1e14


@pytest.mark.parametrize(("x", "regular"), [(-0.005, False), (3.0, True)])
def test_proposition_4_4_on_billups(x, regular):
    found = at(problems.billups.F, x, status=gcp.Status.STATIONARY_POINT)
    assert found.regular is regular
    assert found.index_sets["P" if regular else "N"] == ("F",)


def test_faults_are_named_by_path():
    def F(x):
        return {"flow": jnp.array([1e9 * x["flow"][0] - 3e9, -2]), "price": x["price"] - 1}

    found = at(F, {"flow": np.ones(2), "price": 1.0}, status=gcp.Status.STALLED)
    assert [component.path for component in found.worst] == ["F['flow'][0]", "F['flow'][1]"]
    close(found.worst[0].violation, 2e9)
    assert (found.zero_rows, found.zero_columns) == (("F['flow'][1]",), ("x['flow'][1]",))
    assert "badly scaled" in str(found)


def test_values_and_slopes_that_are_not_finite():
    found = at(jnp.sqrt, np.array([-1.0, 0.0, 1.0]), lower=-9.0, status=gcp.Status.INVALID_START)
    assert found.non_finite == ("F[0]", "∇F[0]", "∇F[1]")
    assert "skipped" in found.regularity


def test_a_large_problem_skips_the_dense_tests():
    found = at(lambda x: x - 1, np.ones(9000))
    assert "for size" in found.regularity
    assert found.derivative_reliable is None


def test_a_batch_is_refused():
    sols = jax.tree.map(lambda _: np.zeros(3, int), gcp.Solution(*range(9)))
    with pytest.raises(ValueError, match="Pick instance"):
        gcp.diagnose(jnp.sin, None, sols)


@pytest.mark.parametrize(("power", "x"), [(2, 1 + 5e-4), (1, 1.0), (1, 1 + 1e-8)])
def test_the_edge_of_a_continuum_is_not_called_isolated(power, x):
    found = at(lambda x: jnp.maximum(x - 1, 0) ** power, x)
    assert (found.locally_unique, found.derivative_reliable) == (None, False)
    assert "flat region" in found.derivative_obstacle


@pytest.mark.parametrize("F", [lambda x, c: (x - 1) ** 2 - c, lambda x, c: x * x - 2 * x + 1 - c])
def test_a_derivative_near_a_fold_is_trusted_only_if_it_is_right(F, dtype):
    """The root is 1 + √c. In the second F, the terms that cancel leave x in doubt by √ε."""

    def root(c):
        sol = gcp.solve_ncp(F, dtype(2.3), args=(c,))
        return sol.x, sol

    slope_at = jax.jit(jax.grad(root, has_aux=True))
    trusted = []
    for c in dtype([0, 1e-20, 1e-16, 1e-12, 1e-9, 1e-3, 0.1]):
        slope, sol = slope_at(c)
        trusted.append(gcp.diagnose(F, None, sol, (c,)).derivative_reliable)
        if trusted[-1]:
            close(2 * np.sqrt(c) * slope, 1, 1e-2 if dtype is np.float32 else 1e-4)
    assert not trusted[0] and all(trusted[-2:])


def test_a_gradient_that_is_zero_in_every_cost_leads_to_smoothing():
    def advises_smoothing(P, options):
        program = P, [-1.0, -2.0], [[1.0, 1.0]], -np.inf, 1.0
        sol = gcp.solve_qp(*program, lower=0, options=options)
        found = gcp.diagnose(gcp.solve_qp, program, sol, lower=0, options=options)
        return any("To learn those" in line for line in found.advice)

    assert advises_smoothing(None, gcp.Options())
    assert not advises_smoothing(None, gcp.Options(derivative_smoothing=0.1))
    assert not advises_smoothing(2 * np.eye(2), gcp.Options())
