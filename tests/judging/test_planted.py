"""A slice of `benchmarks.planted`, and cases of the kinds that it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from benchmarks import planted
from tests.helpers import close


@pytest.mark.parametrize("kind", ["QP", "LP", "LCP", "NCP"])
def test_nothing_is_wrong_in_any_units(kind, dtype):
    with jax.numpy_dtype_promotion("standard"):
        found = {name: mask.sum() for name, mask in planted.check(kind, dtype, 200, 1)[0].items()}
    assert found["false successes"] == found["false proofs"] == found["wrong gradients"] == 0
    assert found["unsolved"] <= 1 and found["NaN gradients"] <= 8 and found["well posed"] > 100


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_ray_of_solutions_is_told_from_a_ray_without_any(is_curved, dtype):
    found = planted.check_singular(is_curved, dtype, 300, 1)
    assert not found["false successes"].any() and not found["false proofs"].any()
    assert found["unsolved"].sum() <= 1 and found["with a ray"].sum() > 100


def test_rounding_is_a_success_unless_tol_is_given():
    def solve(c, **options):
        options = gcp.Options(**options)
        return gcp.solve_ncp(lambda x: 1e5 * (x**2 - c), np.float32(1), options=options)

    c = np.linspace(2, 3, 9, dtype=np.float32)
    sols = jax.vmap(solve)(c)
    assert sols.success.all() and sols.residual.max() > 1e-3
    close(sols.x, c**0.5)
    strict = jax.vmap(lambda c: solve(c, tol=1e-4))(c)
    assert (strict.success == (strict.residual <= 1e-4)).all() and not strict.success.all()


def test_a_positive_definite_lcp_is_never_proved_infeasible(dtype):
    gaps = np.finfo(dtype).eps * np.array([1, 2, 8, 64, 1024], dtype)
    M = np.array([[[1 + gap, -1], [-1, 1]] for gap in gaps], dtype)
    sols = jax.vmap(lambda M: gcp.solve_lcp(M, -np.ones(2, dtype)))(M)
    assert set(sols.status.tolist()) <= {gcp.Status.SUCCESS, gcp.Status.PRECISION_LIMIT}


def test_a_complex_parameter_and_a_hessian():
    def root(w):
        return gcp.solve_ncp(lambda x: x**2 - jnp.abs(w) ** 2, 1.0).x

    close(jax.grad(root)(3 + 4j), jax.grad(jnp.abs)(3 + 4j))

    def nearest(c):  # to (c, c) with a sum of at most 1, in a metric that depends on c
        return gcp.solve_qp(jnp.diag(jnp.stack([c, 1])), -jnp.stack([c * c, c]), [[1, 1]], u=1).x[0]

    close(jax.hessian(nearest)(2.0), jax.hessian(lambda c: (c * c - c + 1) / (c + 1))(2.0))


def test_diagnose_agrees_with_a_success_by_rounding():
    def F(x):
        return 1e5 * (x**2 - 2)

    sol = gcp.solve_ncp(F, np.float32(1))
    found = gcp.diagnose(F, None, sol)
    assert sol.success and found.residual > 1e-3 and found.derivative_reliable and not found.advice
