"""Bounds, integers, triangles and prices, as people write them."""

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close

EYE, ROW = np.eye(2, dtype=np.float32), np.ones((1, 2), np.float32)
Q = np.array([-3, -1], np.float32)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_1e20_is_no_bound(wrap):
    solve = wrap(lambda big: gcp.solve_qp(EYE, Q, ROW, -big, 2.0, lower=-big, upper=big).x)
    close([solve(np.float32(1e20)), solve(np.float32(1e30))], [[2, 0]] * 2, 1e-5)
    unbounded = wrap(lambda big: gcp.solve_qp(None, Q, lower=0.0, upper=big).success)
    assert not unbounded(np.float32(1e20))


@pytest.mark.parametrize("kind", [np.uint8, np.int8, bool])
def test_integers_and_booleans_mean_their_values(kind):
    one = np.ones(1, kind)
    close(gcp.solve_qp(EYE.astype(kind), Q, ROW.astype(kind), u=one).x, [1.5, -0.5], 1e-5)
    close(gcp.solve_qp(EYE, -Q, ROW, l=one).x, [-0.5, 1.5], 1e-5)


def test_a_triangle_is_refused_or_a_status():
    triangle = np.array([[2, 1], [0, 2]], np.float32)
    with pytest.raises(ValueError, match="symmetric"):
        gcp.solve_qp(triangle, Q)
    sols = jax.vmap(lambda P: gcp.solve_qp(P, Q))(np.stack([triangle, EYE]))
    assert sols.status.tolist() == [gcp.Status.INVALID_MATRIX, 0]


def test_soft_rows_that_conflict_are_met_as_far_as_their_prices_pay(dtype):
    def solve(prices):  # x >= 3 and x <= 1
        P, A, bounds = np.eye(1, dtype=dtype), np.ones((2, 1), dtype), ([3, -np.inf], [np.inf, 1])
        return gcp.solve_qp(P, np.zeros(1, dtype), A, *bounds, soft=prices)

    prices = np.array([[0.5, 9], [4, 2], [9, 2], [np.inf, 2], [np.inf, np.inf], [-1, 1]], dtype)
    sols = jax.vmap(solve)(prices)
    close(sols.x[:4, 0], [0.5, 2, 3, 3], 1e-5)
    assert sols.status[4:].tolist() == [gcp.Status.INFEASIBLE, gcp.Status.INVALID_BOUNDS]
    close(jax.grad(lambda prices: solve(prices).x[0])(prices[1]), [1, -1], 1e-4)


def test_a_problem_past_the_limit_is_refused_from_its_shapes():
    shapes = [jax.ShapeDtypeStruct(shape, "float32") for shape in [(50_000, 50_000), (50_000,)]]
    with pytest.raises(ValueError, match="limit"):
        jax.eval_shape(gcp.solve_qp, *shapes)
