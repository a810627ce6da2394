"""The manual's lines of NumPy accept a success of every kind, and refuse points that are none."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import ROOT, identity

MANUAL = {}
exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/method.md").read_text(), re.S)[1], MANUAL)
INF, M = np.inf, np.array([[1.0, -1], [-1, 1]])


def is_solution(x, F, G=identity, lower=0.0, upper=INF):
    x = np.hstack(jax.tree.leaves(x)).astype(float)
    values = [a for function in (F, G) for a in (function(x), jax.jacfwd(function)(x))]
    return MANUAL["is_solution"](x, *values, np.array(lower), np.array(upper))


def ncp(start):
    F = gcp.problems.kojshin.F
    return gcp.solve_ncp(F, start(4)), None, F


def general(start):
    F, G = lambda x: x + 1 - 3 * x[::-1], lambda x: x**3 - 8
    return gcp.solve(F, G, 5 * start(2), upper=19), None, F, G, 0, 19


def ray(start):
    q = np.array([1.0, -1])
    return gcp.solve_lcp(M, q, start(2)), None, lambda x: M @ x + q


def qp(start):
    sol = gcp.solve_qp(2 * np.eye(2), [-4, -5], [[1, 1]], u=2, x0=start(2))
    F = lambda z: jnp.append(2 * z[:2] - np.array([4.0, 5]) + z[2], 2 - z[0] - z[1])  # noqa: E731
    return sol, sol.multipliers, F, identity, [-INF, -INF, 0]


def program(start):
    sol = gcp.minimize(jnp.sum, -start(2), inequalities=lambda x: 3 - x @ x)
    F = lambda z: jnp.append(1 + 2 * z[2] * z[:2], 3 - z[:2] @ z[:2])  # noqa: E731
    return sol, sol.multipliers, F, identity, [-INF, -INF, 0]


def game(start):
    sol = gcp.solve_game(lambda q: tuple(a * (sum(q) - 7) for a in q), tuple(start(2)), lower=0)
    return sol, None, lambda q: q + q.sum() - 7


def contact(start):
    sol = gcp.solve_contact(np.eye(2), [-1.0, 2], [0.3], start(2))

    def F(r):
        return jnp.stack([r[0] - 1, r[1] - jnp.clip(-2.0, -0.3 * r[0], 0.3 * r[0])])

    return sol, None, F, identity, [0, -INF]


def moving_bound(start):
    sol = gcp.solve_mcp(lambda x: x - 3, start(2), upper=lambda x: 1 + x[::-1] / 3)
    return sol, None, lambda x: x - 3, lambda x: x - x[::-1] / 3, -INF, 1


@pytest.mark.parametrize("kind", [ncp, general, ray, qp, program, game, contact, moving_bound])
def test_a_success_passes_and_a_point_beside_it_does_not(kind, dtype):
    with jax.numpy_dtype_promotion("standard"):
        sol, multipliers, *problem = kind(lambda size: np.ones(size, dtype))
        x = np.hstack(jax.tree.leaves((sol.x, multipliers)))
        assert sol.success and is_solution(x, *problem)
        assert not is_solution(x + np.eye(len(x))[0] / 100, *problem)


def test_it_refuses_a_runaway_and_a_fading_f():
    assert not is_solution([3e9, 3e9], lambda x: M @ x - 1)
    assert not is_solution([1e6], lambda x: x**-2)
