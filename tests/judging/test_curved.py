"""Poles, tails and plateaus: where every row can seem to hold far from any solution."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import lambertw

import gcp_jax as gcp
from tests.helpers import close


def test_a_bound_beside_a_pole_is_no_solution(dtype):
    def solve(margin, x0):
        return gcp.solve_mcp(lambda x: 1 / (7 - x) - 0.25, x0, upper=7 - margin)

    margins = np.finfo(dtype).eps * np.geomspace(20, 1e5, 12, dtype=dtype)
    sols = jax.vmap(solve)(np.tile(margins, 2), np.repeat([0, 7], 12).astype(dtype))
    assert sols.success.all()
    close(sols.x, 3, 1e-5)


def test_a_monopolist_comes_back_from_the_tail_of_its_demand(dtype):
    def solve(quality, x0):
        return gcp.solve_ncp(jax.grad(lambda p: (1 - p) * jax.nn.sigmoid(quality - 2 * p)), x0)

    quality, starts = np.random.default_rng(0).uniform([[2], [0.1]], [[8], [9]], (2, 60))
    sols = jax.vmap(solve)(quality.astype(dtype), starts.astype(dtype))
    assert sols.success.all()
    close(sols.x, 1 + (1 + lambertw(np.exp(quality - 3)).real) / 2, 1e-4)


def test_a_tail_without_a_root_is_reported_as_a_runaway(dtype):
    def F(x, along_a_ray):  # the rows add up to -exp(-x₀)
        gap = jnp.where(along_a_ray, x[0] - x[1], 0)
        return jnp.stack([gap - jnp.exp(-x[0]), x[1] - x[0]])

    sols = jax.vmap(lambda k: gcp.solve_ncp(F, np.zeros(2, dtype), k))(np.array([False, True]))
    assert (sols.status == int(gcp.Status.RAN_AWAY)).all()
    found = gcp.diagnose(F, None, jax.tree.map(lambda a: a[0], sols), False)
    assert "ran away" in found.advice[0] and "float64" not in str(found)


def test_a_root_far_down_a_tail_is_still_found(dtype):
    levels = np.array([1e-3, 1e-8, 1e-14], dtype)
    sols = jax.vmap(lambda c: gcp.solve_ncp(lambda x: c - jnp.exp(-x), dtype(0)))(levels)
    assert sols.success.all()
    close(sols.x, -np.log(levels), 1e-5)


def test_a_plateau_is_a_solution_from_its_edge_on(dtype):
    def solve(x0):  # Newton's step overshoots the edge
        return gcp.solve_ncp(lambda x: -jnp.log1p(jnp.maximum(3 - x, 0)), x0)

    sols = jax.vmap(solve)(np.array([0, 2.5, 8], dtype))
    assert sols.success.all()
    close(sols.x, [3, 3, 8], 1e-3)


def test_an_unrelated_row_excuses_nothing(dtype):
    def solve(large):  # the first row has no constant, and small units
        def F(x):
            return jnp.stack([1e-9 * x[0] * (x[0] ** 2 - 4), x[1] - large])

        return gcp.solve_mcp(F, jnp.stack([3, large]), lower=-np.inf)

    sizes = np.array([1, 1e6, 1e12, 1e17], dtype)
    close(jax.vmap(solve)(sizes).x[:, 0], 2, 1e-4)
    empty_row = lambda large: gcp.solve_lcp(np.diag([1, 0]).astype(dtype), jnp.stack([large, -1]))  # noqa: E731
    assert not jax.vmap(empty_row)(sizes).success.any() and not empty_row(sizes[-1]).success


def test_a_degenerate_solution_with_split_variables_is_no_ray_without_end():
    """The KKT system of Powell's exponential program, with each free variable as a difference."""

    def constraints(x):
        return jnp.array([x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1])

    def F(z):
        x, u = z[:5] - z[5:10], z[10:13] - z[13:]
        slope = jax.grad(lambda x: jnp.exp(x.prod()) - u @ constraints(x))(x)
        return jnp.concatenate([slope, -slope, constraints(x), -constraints(x)])

    sols = jax.vmap(lambda z: gcp.solve_ncp(F, z))(
        np.random.default_rng(0).uniform(0, 2, (200, 16))
    )
    solved = np.asarray(sols.x)[np.asarray(sols.success)]
    assert len(solved) >= 160 and np.abs(jax.vmap(F)(solved)).max() <= 1e-6


def test_a_curved_row_without_a_constant_is_not_excused_by_a_large_one_elsewhere(dtype):
    """The first two rows need y = 0, and the third y = 1."""

    def F(v):
        gap, y, z = v[0] - v[1], v[2], v[3]
        return jnp.array([jnp.tanh(gap) - y, -jnp.tanh(gap), y - 1, z - 1e6])

    starts = np.array([[a, a, 1, 1e6] for a in (1, 1e4, 1e8, 1e12, 1e17)], dtype)
    assert not jax.vmap(lambda v: gcp.solve_mcp(F, v, lower=-np.inf))(starts).success.any()


def test_the_interior_method_leaves_a_tail_in_time_for_the_next():
    def F(price, cost, quality):
        share = jax.nn.sigmoid(quality - 2 * price)
        return share * (2 * (1 - share) * (price - cost) - 1)

    cost, quality, start = np.random.default_rng(0).uniform([0.5, 2, 0.2], [2, 8, 9], (500, 3)).T
    options = gcp.Options(methods=["active_set", "interior", "trust_region"])
    sols = jax.vmap(lambda x, *args: gcp.solve_ncp(F, x, args, options=options))(
        start, cost, quality
    )
    best = cost + (1 + lambertw(np.exp(quality - 2 * cost - 1)).real) / 2
    is_solved = np.asarray(sols.success)
    assert is_solved.mean() >= 0.99
    close(sols.x[is_solved], best[is_solved], 1e-4)
