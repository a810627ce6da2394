"""The quick solves of a derivative: right where they accept an answer, and refusing the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax._linalg import shortcuts
from gcp_jax._linalg.control import Target, standard_arithmetic
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.kkt.range_space import RangeSpace
from gcp_jax._problem.affine import Quadratic
from tests.helpers import close, monotone_lcps


def reference(M, known, b, is_transposed):
    matrix = np.where(known[:, None] | known, np.diag(1.0 * known), M.astype(float))
    return np.linalg.solve(matrix.T if is_transposed else matrix, b.T).T


@standard_arithmetic()
def of_qp(P, A, known, b, is_transposed=False):
    M = Quadratic(False, len(P), 0).matrix((jnp.asarray(P), jnp.asarray(A), b[0]))
    return shortcuts.of_qp(M, RangeSpace.of(M), jnp.asarray(known), b, is_transposed)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_qp_in_any_units_matches_numpy(dtype, is_transposed):
    rng = np.random.default_rng(0)
    root, A, units = rng.normal(size=(6, 6)), rng.normal(size=(5, 6)), 10 ** rng.uniform(-3, 3, 11)
    M = np.block([[root @ root.T + np.eye(6), -A.T], [A, np.zeros((5, 5))]])
    M, b = (a.astype(dtype) for a in (units[:, None] * M * units, units * rng.normal(size=(2, 11))))
    known = np.isin(np.arange(11), [1, 7, 10])
    x, is_right = of_qp(M[:6, :6], M[6:, :6], known, jnp.asarray(b), is_transposed)
    assert is_right
    np.testing.assert_allclose(x, reference(M, known, b, is_transposed), rtol=1e-3)


@pytest.mark.parametrize(("angle", "curvature"), [(0, 1), (1e-4, 1), (1, 0), (1, -1)])
def test_dependent_rows_or_a_flat_cost_are_left_to_the_checked_solve(angle, curvature):
    P, A = np.diag([1, 1, curvature]), np.array([[1, 0, 0], [1, angle, 0]])
    b = jnp.ones((1, 5), np.float32)
    assert not of_qp(P.astype(np.float32), A.astype(np.float32), np.zeros(5, bool), b)[1]


@pytest.mark.parametrize(
    ("free", "rank", "expected"), [(9, 18, True), (9, 8, False), (15, 18, False)]
)
def test_an_lcp_is_accepted_if_its_free_block_is_small_and_regular(free, rank, expected, dtype):
    rng = np.random.default_rng(0)
    M = (rng.normal(size=(18, rank)) @ rng.normal(size=(rank, 18))).astype(dtype)
    known, b = rng.permutation(18) >= free, rng.normal(size=(1, 18)).astype(dtype)
    with standard_arithmetic():
        x, is_right = shortcuts.of_lcp(
            Dense(jnp.asarray(M), Target.CPU), known, jnp.asarray(b), True
        )
    assert is_right == expected
    if expected:
        np.testing.assert_allclose(x, reference(M, known, b, True), rtol=1e-3)


def test_a_batch_of_lcps_has_its_gradient_whether_or_not_the_free_block_fits(two_methods):
    M, q = monotone_lcps(4, 18)
    q[::2] = -np.sum(M[::2], axis=2)  # x = 1, with every variable free

    def loss(q):
        x = jax.vmap(gcp.solve_lcp)(M, q).x
        return x.sum(), x

    gradient, x = jax.grad(loss, has_aux=True)(q)
    for a, one, found in zip(M, np.asarray(x), gradient, strict=True):
        close(found, -reference(a, one == 0, 1.0 * (one > 0), is_transposed=True))


@pytest.mark.parametrize("size", [3, 20])
def test_a_layer_has_its_gradient_in_instances_with_and_without_a_repeated_row(size):
    """x is the projection of -q onto x_0 <= u_0, 2 x_0 <= u_1 and x_1 <= u_2."""
    A, weights = np.eye(size)[[0, 0, 1]] * [[1], [2], [1]], np.arange(1, size + 1, dtype=np.float32)
    q, u = (
        np.full((3, size), -2, np.float32),
        np.array([[1, 2, 5], [1, 9, 1], [9, 9, 9]], np.float32),
    )

    def loss(q, u):
        return (
            gcp.solve_qp(np.eye(size, dtype=np.float32), q, A.astype(np.float32), u=u).x @ weights
        )

    expected = -np.tile(weights, (3, 1))
    expected[0, 0] = expected[1, :2] = 0
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(q, u), expected, atol=1e-4)
