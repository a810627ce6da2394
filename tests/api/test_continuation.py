"""`follow`, against a cubic's roots and an LCP's exact path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close, counting_compilations, enumerate_solutions, monotone_lcps

NEWTON = gcp.Options(methods="active_set")


def cubic(c, x0, slope=3):
    return gcp.solve_mcp(lambda x: x**3 - slope * x - c, x0, lower=-np.inf, options=NEWTON)


def test_each_branch_is_kept_up_to_its_fold_and_no_further(dtype):
    levels = np.array([0, 1.5, 1.9999, 2.5, 1], dtype)  # the lower two branches meet at 2
    paths = jax.jit(jax.vmap(lambda x0: gcp.follow(cubic, levels, x0)))(
        np.array([-2, 0.1, 2], dtype)
    )
    assert paths.success.tolist() == [[True] * 3 + [False] * 2] * 2 + [[True] * 5]
    close(
        paths.x[:, :3], np.transpose([np.sort(np.roots([1, 0, -3, -c])) for c in levels[:3]]), 2e-3
    )
    close(paths.x[:2, 3:], -np.ones((2, 2)), 1e-2)
    assert (paths.status[:2, 3:] == int(gcp.Status.STALLED)).all()


def test_gradients_in_the_parameters_and_in_what_is_closed_over():
    def total(levels, slope, masks=True):
        path = gcp.follow(lambda c, x0: cubic(c, x0, slope), levels, -2.0)
        return path.x.sum(where=path.success | ~np.array(masks))

    x = np.array([np.roots([1, 0, -3, -c]).min() for c in (0, 1)])
    of_levels, of_slope = jax.grad(total, (0, 1))(np.array([0.0, 1, 3]), 3.0)
    close(of_levels, [*1 / (3 * x**2 - 3), 0])
    close(of_slope, np.sum(x / (3 * x**2 - 3)))
    assert np.isnan(jax.grad(total, 1)(np.array([0.0, 1, 3]), 3.0, masks=False))


def test_an_lcps_path_through_changes_of_its_active_set(dtype):
    (M, _), (first, last) = monotone_lcps(2, 5, seed=3)
    q = np.linspace(abs(first), -abs(last), 4)
    posed = {"q": q.astype(dtype), "unused": np.arange(4)}
    path = gcp.follow(lambda p, x0: gcp.solve_lcp(M.astype(dtype), p["q"], x0), posed, None)
    exact = [next(enumerate_solutions(M, one, np.zeros(5), np.full(5, np.inf))) for one in q]
    assert path.success.all() and not exact[0].any() and np.count_nonzero(exact[-1]) > 2
    close(path.x, exact, 1e-4)


def test_a_program_stays_in_its_own_well():
    def solve(tilt, x0):
        def objective(x):
            return (x["a"] ** 2 - 1) ** 2 + tilt * x["a"]

        return gcp.minimize(objective, x0, inequalities=lambda x: 1.05 - x["a"])

    path = gcp.follow(solve, jnp.array([-1.0, 0, 1, 2]), {"a": 1.0})
    assert path.success.tolist() == path.is_local_minimum.tolist() == [True] * 3 + [False]
    close(path.x["a"][:3], [1.05, 1, np.roots([4, 0, -4, 1]).max()])


@pytest.mark.parametrize(
    ("solve_one", "parameters", "name"),
    [
        (None, [1.0], "solve_one"),
        (lambda c, x0: c, [1.0], "solve_one"),
        (cubic, 1.0, "parameters"),
        (cubic, (np.ones(2), np.ones(3)), "parameters"),
        (cubic, [1, 2], "parameters"),
    ],
)
def test_a_bad_argument_is_named(solve_one, parameters, name):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        gcp.follow(solve_one, parameters, 1.0)


@pytest.mark.parametrize("case", ["small units", "beside a large variable", "with an offset"])
def test_a_fold_ends_the_path_in_any_units(case, dtype):
    unit, other, offset = {"s": (1e-8, 1, 0), "b": (1, 1e9, 0), "w": (1, 1, 5e3)}[case[0]]

    def solve(c, x0):
        def F(v):
            x = (v[0] - offset) / unit
            return jnp.stack([x**3 - 3 * x - c, v[1] - other])

        return gcp.solve_mcp(F, x0, lower=-np.inf, options=NEWTON)

    path = gcp.follow(
        solve, np.array([0, 1, 3], dtype), np.array([offset - 2 * unit, other], dtype)
    )
    assert path.success.tolist() == [True, True, False]


def test_infinite_parameters_and_smoothing_compile_once():
    options = gcp.Options(methods="active_set", derivative_smoothing=0.1)

    def solve(upper, x0):
        return gcp.solve_mcp(lambda x: (x - 5) / 100, x0, upper=upper, options=options)

    gcp.follow(solve, np.array([[1, np.inf], [2, np.inf]]), np.zeros(2))
    with counting_compilations() as compilations:
        path = gcp.follow(solve, np.array([[2, np.inf], [7, np.inf]]), np.zeros(2))
    assert path.success.all() and not compilations
    close(path.x, [[2, 5], [5, 5]])


def test_a_path_stops_where_an_lp_changes_its_vertex():
    solve = lambda cost, x0: gcp.solve_qp(None, cost, x0=x0, lower=0, upper=1)  # noqa: E731
    path = gcp.follow(solve, np.array([[1.0], [0.4], [-1]]), None)
    assert path.success.tolist() == [True, True, False]
