"""The interior-point method, on the problems that it is there for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

import gcp_jax as gcp
from benchmarks.problems import families, lubrication
from gcp_jax import Phase
from tests.helpers import close, residual, tolerance

ALONE = gcp.Options(active_set_start=False, history=True, max_iterations=100)


def last_phase(sols):
    return np.take_along_axis(
        np.asarray(sols.history.phase), np.asarray(sols.iterations)[..., None], -1
    )


def test_flat_lps_match_scipy_and_end_exactly_on_their_bounds():
    M, q = families.linear_programs(200, 5, 4, seed=1).args
    sols = jax.vmap(gcp.solve_lcp)(M, q)
    assert sols.success.all()
    expected = [linprog(b[:4], -a[4:, :4], b[4:]).fun for a, b in zip(M[:40], q[:40], strict=True)]
    close(np.sum(q[:40, :4] * sols.x[:40, :4], axis=1), expected, 1e-6)
    assert not np.asarray(sols.x)[sols.f > 1e-5].any()


def test_a_sparse_lp_with_equations_in_either_sign():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((30, 70), density=0.15, rng=rng)
    b, c, signs = (
        A @ rng.uniform(0, 1e3, 70),
        rng.uniform(1e-3, 1e-2, 70),
        rng.choice([-1.0, 1], 30),
    )
    lower, results = np.r_[np.zeros(70), np.full(30, -np.inf)], []
    for s in (np.ones(30), signs):
        M = scipy.sparse.block_array([[None, -A.T], [scipy.sparse.diags_array(s) @ A, None]])
        results.append(gcp.solve_lcp(M, np.r_[c, -s * b], lower=lower))
        close(c @ results[-1].x[:70], linprog(c, A_eq=A, b_eq=b).fun)
    assert results[0].evaluations == results[1].evaluations < 30


@pytest.mark.parametrize("G", [lambda x: x, jnp.sinh], ids=["box", "general G"])
def test_a_curved_f_with_every_kind_of_bound(G, dtype):
    lower = np.array([0, -np.inf, -np.inf, 0, 2, 0], dtype)
    upper = np.array([np.inf, np.inf, 1, 1, 2, np.inf], dtype)
    target = np.array([-1, -2, 3, 3, 0, 0.5], dtype)

    def F(x):
        return G(x) - target + (G(x) - target) ** 3 / 10

    sol = gcp.solve(F, G, np.zeros(6, dtype), lower=lower, upper=upper, options=ALONE)
    assert sol.success and last_phase(sol) == Phase.INTERIOR
    close(sol.g, np.clip(target, lower, upper), 10 * tolerance(dtype))


def test_far_starts_on_a_steep_exponential():
    starts, lower = families.lubricated_contacts(4, 30, seed=0).starts, lubrication.lower(30)
    for start in starts:
        sol = gcp.solve_mcp(lubrication.F, start, lower=lower)
        assert residual(lubrication.F(sol.x), sol.x, lower) <= 1.01e-6


def test_easy_instances_do_not_enter_it():
    sol = gcp.solve_lcp([[2, 1], [1, 2]], [-2, 1], options=gcp.Options(history=True))
    assert Phase.INTERIOR not in np.asarray(sol.history.phase)


def test_a_kkt_system_with_many_rows_is_solved_as_an_lcp():
    rng = np.random.default_rng(0)
    A, q = rng.normal(size=(60, 5)), np.r_[9 * rng.normal(size=5), np.ones(60)]
    M, lower = (
        np.block([[np.eye(5), A.T], [-A, np.zeros((60, 60))]]),
        np.r_[[-np.inf] * 5, [0] * 60],
    )
    sol = gcp.solve_lcp(M, q, lower=lower)
    assert residual(M @ sol.x + q, sol.x, lower) <= 1e-6 and sol.is_unbounded is None


def test_an_ill_conditioned_qp_is_not_left_where_it_first_passes_the_tolerance():
    """The nearest convex sequence. Curvatures of -1e-6 at each point add up to a wrong answer."""
    n = 2000
    t = np.linspace(0, 1, n)
    y = np.sqrt(t)  # concave, so the answer is its least-squares line
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    sol = gcp.solve_qp(scipy.sparse.eye_array(n), -y, A, 0, options=ALONE)
    assert sol.success
    close(sol.x, np.polyval(np.polyfit(t, y, 1), t), 1e-5)


def test_a_far_bound_gives_the_answer_of_none_unless_it_binds(dtype):
    rng = np.random.default_rng(0)
    A, costs = rng.normal(size=(12, 5)), rng.uniform(0.1, 1, 5)

    def solve(far, costs, high):
        options = gcp.Options(methods="interior")
        given = dict(lower=-2, upper=far, soft=far, options=options)
        return gcp.solve_qp(None, costs, A.astype(dtype), -far, high, **given)

    solve, fars = jax.vmap(solve, (0, None, None)), np.array([1e8, 1e9, 1e15, 2e19, np.inf], dtype)
    sols = solve(fars, costs.astype(dtype), np.ones(12, dtype))
    assert sols.success.all() and len(set(sols.iterations.tolist())) == 1
    close(sols.x, np.tile(linprog(costs, A, np.ones(12), bounds=(-2, None)).x, (5, 1)), 1e-4)
    box = gcp.solve_qp(None, -costs.astype(dtype), lower=0, upper=1e6)
    assert box.success
    close(box.x / 1e6, np.ones(5))
