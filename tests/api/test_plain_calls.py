"""A plain call on arrays takes its own way through the first method. Its result is the same."""

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close

LP = np.array([[0.0, 0, -1], [0, 0, -1], [1, 1, 0]])


@pytest.mark.parametrize(("M", "is_first"), [(np.eye(3), True), (LP, False)])
def test_it_takes_the_steps_that_a_jitted_call_takes(M, is_first):
    def solve(q):
        return gcp.solve_lcp(M, q, options=gcp.Options(methods=["dual", "interior"]))

    plain, jitted = (call(np.array([1.0, 2, -3])) for call in (solve, jax.jit(solve)))
    close(plain.x, [0, 0, 3] if is_first else [3, 0, 1])
    for name in ("status", "method", "iterations", "evaluations"):
        assert getattr(plain, name) == getattr(jitted, name)
    assert ("by dual" in str(plain)) == is_first


def test_constant_arrays_within_jit_are_solved_once(capsys):
    options = gcp.Options(methods=["active_set", "dual"], verbose=True)
    close(jax.jit(lambda: gcp.solve_lcp(np.eye(2), -np.ones(2), options=options).x)(), [1, 1])
    jax.effects_barrier()
    assert capsys.readouterr().out.count("start") == 1


def test_a_repeated_contact_solve_obeys_its_own_tolerance():
    problem = np.eye(2), np.array([-1.0, 2]), np.array([0.5])
    loose, tight = (
        gcp.solve_contact(*problem, options=gcp.Options(tol=tol, scaling=False))
        for tol in (9, 1e-9)
    )
    assert loose.iterations == 0 < tight.iterations
    close(tight.x, [1, -0.5])
