"""A saddle is left or reported, and a degenerate minimum stays a success."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import gcp_jax as gcp
from tests.helpers import close


def test_a_start_on_a_line_of_symmetry_ends_at_a_minimum(dtype):
    def solve(x0):  # on the unit circle, with maxima at y = 0
        return gcp.minimize(lambda v: v[0] ** 2, x0, equalities=lambda v: v @ v - 1)

    sols = jax.vmap(solve)(np.array([[1, 0], [-3, 0], [0.2, 0]], dtype))
    assert sols.is_local_minimum.all()
    close(abs(sols.x), [[0, 1]] * 3, 1e-4)


def test_only_a_feasible_direction_counts(dtype):
    """At the origin both bounds are active with no force. xy is least there, and -xy is not."""
    P = np.array([[[0, 1], [1, 0]], [[0, -1], [-1, 0]]], dtype)
    by_bounds = jax.vmap(lambda P: gcp.solve_qp(P, 0 * P[0], lower=0, upper=1))(P)
    assert by_bounds.success.all()
    close(by_bounds.objective, [0, -1])


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_a_saddle_fails_unless_a_constraint_rules_out_its_descent(convert):
    P = convert(np.diag([1e3, -1e-3]))
    free, held, boxed = (gcp.solve_qp(P, [1.0, 0], [[0.0, 1]], -a, a) for a in (np.inf, 0.0, 2.0))
    assert free.status == gcp.Status.SADDLE_POINT and not free.is_local_minimum
    assert held.is_local_minimum and boxed.is_local_minimum
    close([held.x[1], abs(boxed.x[1])], [0, 2])


def test_degenerate_minima_stay_successes(dtype):
    costs = [lambda v: (v @ v - 1) ** 2, lambda v: (v[0] * v[1]) ** 2, lambda v: jnp.sum(v**4)]
    starts = np.random.default_rng(0).uniform(-2, 2, (30, 2)).astype(dtype)
    solve = lambda k, x0: gcp.minimize(lambda v: jax.lax.switch(k, costs, v), x0)  # noqa: E731
    sols = jax.vmap(solve)(np.arange(30) % 3, starts)
    assert sols.success.all() and sols.objective.max() < 1e-8


def test_a_point_without_curvature_is_left_if_the_cost_falls_beyond_it(dtype):
    """Each cost is stationary at the origin, and its least value in the box is known."""
    costs = [
        lambda v: v[0] ** 3 + v[1] ** 2 + v[2] ** 2,
        lambda v: v[0] ** 6 - v[0] ** 4 + v[1] ** 2 + v[2] ** 2,
        lambda v: (v[0] + v[1]) ** 3 + (v[0] - v[1]) ** 2 + v[2] ** 2,
        lambda v: (v[0] * v[1] * v[2] - 1) ** 2,
    ]

    def solve(k, x0):
        return gcp.minimize(lambda v: jax.lax.switch(k, costs, v), x0, lower=-2, upper=2)

    starts = np.repeat(np.array([[0, 0, 0], [0.9, 0.6, 0.7]], dtype), 4, axis=0)
    sols = jax.vmap(solve)(np.arange(8) % 4, starts)
    assert sols.success.all()
    close(sols.objective, [-8, -4 / 27, -64, 0] * 2, 1e-4)


def test_one_falling_direction_is_found_among_several_without_curvature(dtype):
    """The cost is r⁶ - r⁴ along the axis of the negative weight, and no lower anywhere else."""

    def solve(weights, axes):
        cost = lambda v: weights @ (axes @ v) ** 4 + (v @ v) ** 3  # noqa: E731
        return gcp.minimize(cost, np.zeros(4, dtype))

    weights = np.vstack([2 - 3 * np.eye(4), 2 - 3 * np.eye(4), np.full(4, 2)])
    rotations = np.linalg.qr(np.random.default_rng(7).normal(size=(5, 4, 4)))[0]
    axes = np.concatenate([[np.eye(4)] * 4, rotations])
    sols = jax.vmap(solve)(weights.astype(dtype), axes.astype(dtype))
    assert sols.success.all()
    close(sols.objective, [-4 / 27] * 8 + [0], 1e-4)


def test_a_minimum_stays_if_the_lower_points_are_infeasible_or_beyond_a_rise(dtype):
    costs = [
        lambda v: v[0] ** 3 + v[1] ** 2,
        lambda v: 2 * v[1] ** 2 - v[0] ** 4,
        lambda v: v @ v - 1e6 * (v @ v) ** 2,
    ]
    constraints = [lambda v: v[0], lambda v: v[1] - v[0] ** 2, lambda v: 1 + v[0]]

    def solve(k):
        cost, constraint = (partial(jax.lax.switch, k, own) for own in (costs, constraints))
        return gcp.minimize(cost, np.zeros(2, dtype), inequalities=constraint)

    sols = jax.vmap(solve)(np.arange(3))
    assert sols.success.all() and not sols.x.any()


def test_a_concave_cost_is_least_at_a_vertex(dtype):
    def solve(x0):
        return gcp.minimize(lambda v: -jnp.cosh(v).sum(), x0, inequalities=lambda v: 1 - v**2)

    starts = np.random.default_rng(0).uniform(-1, 1, (8, 2)).astype(dtype)
    sols = jax.vmap(solve)(starts)
    assert sols.is_local_minimum.all()
    close(abs(sols.x), np.ones((8, 2)), 1e-4)


def test_each_player_ends_at_a_minimum_of_its_own_cost(dtype):
    def costs(x):
        return (x[0] ** 2 - 1) ** 2, (x[1] ** 2 - 2 - x[0] ** 2) ** 2

    starts = np.array([[0, 0], [1, 0], [0, 2**0.5], [0.1, -0.1]], dtype)
    sols = jax.vmap(lambda x0: gcp.solve_game(costs, tuple(x0)))(starts)
    assert sols.is_local_minimum.all()
    close(np.abs(sols.x).T, [[1, 3**0.5]] * 4, 1e-4)
