"""What is compiled when, with the hint to XLA and without it."""

import jax
import numpy as np
from jax import lax

import gcp_jax as gcp
from gcp_jax._batching import one_kernel
from tests.helpers import close, counting_compilations


def test_without_the_experimental_api(monkeypatch):
    monkeypatch.setattr(one_kernel, "_hint", lambda: None)
    sols = jax.vmap(lambda c: gcp.solve_ncp(lambda x: x**5 - c, 1.0))(np.array([32.0, -1.0]))
    close(sols.x, [2, 0])


def test_outside_jit_a_late_stage_is_compiled_only_when_it_is_needed():
    def solve(shift):
        return gcp.solve_lcp(
            np.array([[0, 0, 4, 1], [0, 0, 1, 6], [8, 5, 0, 0], [2, 3, 0, 0]]), np.full(4, shift)
        )

    with counting_compilations() as easy:
        assert solve(1.0).success
    with counting_compilations() as hard:
        assert solve(-1.0).success
    assert len(easy) == 1 < len(hard)  # the first method with the result; then later methods


def test_a_solve_of_known_values_runs_plainly_and_inside_any_transformation():
    """The plain call compiles with options that an inner `jit` may not have."""

    def scaled(a):
        return a * gcp.solve_ncp(lambda x: x**3 - 8, 1.0, options=gcp.Options(interior=False)).x

    close([scaled(1.0), jax.jit(scaled)(1.0), jax.grad(scaled)(1.0)], [2, 2, 2])
    close([jax.vmap(scaled)(np.ones(2)), lax.map(scaled, np.ones(2))], np.full((2, 2), 2))
