"""The sparse and matrix-free Jacobians, against the dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import gcp_jax as gcp
from tests.helpers import central_differences, close, residual

SIZE = 30
SECOND_DIFFERENCE = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
BUMP = np.sin(np.linspace(0, 9, SIZE))
EACH_KIND = pytest.mark.parametrize("jacobian", ["sparse", "matrix-free"])


def stiffness(x):
    padded = jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:]


def membrane(p, options):
    """A general G, two bounds, and parameters in F, G and a bound."""
    bump = BUMP.astype(p.dtype)
    return gcp.solve(
        lambda x: stiffness(x) + p[0] * x**3,
        lambda x: x - p[1] * jnp.roll(x, 1),
        jnp.zeros(SIZE, p.dtype),
        lower=p[2] * bump,
        upper=bump**2 + 0.1,
        options=options,
    )


P = np.array([0.1, 0.2, 0.5])


@EACH_KIND
@pytest.mark.parametrize("active_set_start", [True, False])
def test_a_general_g_with_bounds_matches_the_dense_path(jacobian, active_set_start, dtype):
    options = gcp.Options(jacobian=jacobian, active_set_start=active_set_start)
    sol = membrane(P.astype(dtype), options)
    assert sol.success
    close(sol.x, membrane(P, gcp.Options()).x, 1e-4 if dtype == np.float64 else 5e-3)


@EACH_KIND
@pytest.mark.usefixtures("two_methods")
def test_batched_gradients_match_finite_differences(jacobian):
    def loss(p, jacobian="dense"):
        return jnp.sum(membrane(p, gcp.Options(jacobian=jacobian, tol=1e-11)).x ** 2)

    batch = np.array([P, 0.9 * P])
    gradients = jax.jit(jax.vmap(jax.grad(lambda p: loss(p, jacobian))))(batch)
    close(gradients, [central_differences(loss, p, 1e-6) for p in batch], 1e-5)


@pytest.mark.parametrize(
    ("convert", "jacobian"),
    [
        (scipy.sparse.csr_matrix, "dense"),
        (scipy.sparse.csc_array, "matrix-free"),
        (lambda M: BCOO.fromdense(M.toarray(), nse=4 * SIZE), "dense"),
        (lambda M: M.toarray(), "sparse"),
    ],
)
def test_lcps_take_sparse_matrices(convert, jacobian):
    sol = gcp.solve_lcp(convert(SECOND_DIFFERENCE), BUMP, options=gcp.Options(jacobian=jacobian))
    assert sol.success
    assert residual(SECOND_DIFFERENCE @ np.asarray(sol.x) + BUMP, sol.x) <= 1e-6


def test_the_gradient_in_a_bcoo_matrix():
    M = BCOO.from_scipy_sparse(SECOND_DIFFERENCE)

    def total(entries):
        return gcp.solve_lcp(BCOO((entries, M.indices), shape=M.shape), BUMP).x.sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(M.data)
    close(gradient @ M.data, -value)  # x is homogeneous of degree -1 in M


def test_a_given_pattern_serves_where_detection_cannot():
    M = BCOO.from_scipy_sparse(SECOND_DIFFERENCE)
    with pytest.raises(ValueError, match="sparsity=matrix"):
        gcp.solve_ncp(lambda x: M @ x + BUMP, 0 * BUMP, options=gcp.Options(jacobian="sparse"))
    options = gcp.Options(jacobian="sparse", sparsity=SECOND_DIFFERENCE)
    sol = gcp.solve_ncp(lambda x: M @ x + BUMP, 0 * BUMP, options=options)
    assert residual(SECOND_DIFFERENCE @ np.asarray(sol.x) + BUMP, sol.x) <= 1e-6


def test_the_pattern_follows_closed_over_indices():
    for shift in (1, 7):
        index = jnp.roll(jnp.arange(SIZE), shift)
        sol = gcp.solve_mcp(
            lambda x, index=index: x[index] - BUMP,
            0 * BUMP,
            lower=-np.inf,
            options=gcp.Options(jacobian="sparse"),
        )
        close(sol.x, np.roll(BUMP, -shift))


@EACH_KIND
def test_a_singular_matrix_is_handled(jacobian):
    def solve(theta):
        def F(x):
            return jnp.repeat(x[::2] + x[1::2], 2) - theta

        return gcp.solve_mcp(
            F, np.zeros(6), lower=-np.inf, options=gcp.Options(jacobian=jacobian)
        ).x

    x, slope = jax.jvp(solve, (1.0,), (1.0,))
    close(x[::2] + x[1::2], 1)
    close(slope, 0.5, 1e-5)


@EACH_KIND
def test_recovery_works_too(jacobian):
    sol = gcp.solve_ncp(
        lambda x: (x - 1) ** 2 - 1.01, np.zeros(3), options=gcp.Options(jacobian=jacobian)
    )
    close(sol.x, 1 + 1.01**0.5, 1e-5)


def test_a_preconditioner_makes_one_step_of_a_hard_system():
    diagonal = np.logspace(0, 9, 2000)

    def solve(theta, **more):
        options = gcp.Options(jacobian="matrix-free", max_iterations=1, **more)
        return gcp.solve_mcp(
            lambda x: diagonal * x - theta, 0 * diagonal, lower=-np.inf, options=options
        )

    def scaled(theta):
        return jnp.mean(diagonal * solve(theta, preconditioner=lambda v: v / diagonal).x)

    assert not solve(1.0).success
    close(jax.value_and_grad(scaled)(1.0), [1, 1])


def test_a_size_that_the_dense_path_refuses():
    load = np.sin(np.arange(20_000) / 50)
    sol = gcp.solve_ncp(
        lambda x: stiffness(x) + x**3 + x - load, 0 * load, options=gcp.Options(jacobian="sparse")
    )
    assert residual(stiffness(sol.x) + sol.x**3 + sol.x - load, sol.x) <= 1e-6
