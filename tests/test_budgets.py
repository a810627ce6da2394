"""Compile time follows the number of fused kernels, so each kind of problem has a budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp

SIZE = 12
ROOT = np.random.default_rng(0).normal(size=(SIZE, SIZE)).astype(np.float32)


def ncp(c):
    return gcp.solve_ncp(lambda x: jnp.tanh(ROOT @ x) + x - c, 0 * c).x


def qp(c):
    return gcp.solve_qp(ROOT @ ROOT.T, c, ROOT[:6], u=1).x


def program(c):
    return gcp.minimize(lambda x: jnp.cos(x - c).sum(), c, inequalities=lambda x: 1 - x @ x).x


def game(c):
    def costs(x):
        return tuple(jnp.cos(x[0] * x[1] + own).sum() for own in x)

    shared = lambda x: c[0] - x[0] @ x[1]  # noqa: E731
    return gcp.solve_game(costs, tuple(jnp.split(c, 2)), inequalities=shared).x[0]


def contact(c):
    return gcp.solve_contact(ROOT @ ROOT.T, c, jnp.full(4, 0.5)).x


# Of a batch's gradient, a little above the count on JAX 0.12.2. On 0.10.2 it is a quarter lower.
BUDGETS = {ncp: 655, qp: 815, program: 915, game: 1095, contact: 760}


@pytest.mark.parametrize("solve", BUDGETS, ids=lambda solve: solve.__name__)
def test_a_program_stays_within_its_budget(solve):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        gradient = jax.jit(jax.grad(lambda data: jax.vmap(solve)(data).sum()))
        count = gradient.lower(jnp.ones((64, SIZE))).compile().as_text().count(" fusion(")
    assert BUDGETS[solve] / 2 < count <= BUDGETS[solve]
