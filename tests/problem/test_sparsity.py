"""A detected pattern holds every entry of the Jacobian, and few more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gcp_jax as gcp
from gcp_jax._problem import intake
from gcp_jax._problem.task import Task
from tests.helpers import close

N = 12
INDEX, EDGE = np.arange(N), np.arange(N) % 3 == 0
SPARSE = gcp.Options(jacobian="sparse")


def straight_through(x):
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvps(lambda tangent, *_: jnp.roll(tangent, 1))
    return rounded(x) + x + lax.stop_gradient(jnp.floor(x) - x[::-1])


def spread(x):
    return x + jnp.roll(x, 1) ** 2


# Each with the most entries that a row may have.
CASES = {
    "two wheres": (lambda x: jnp.where(EDGE, x, 4 * x) - jnp.where(x > 0, jnp.roll(x, 1), 0), 2),
    "two takes": (lambda x: jnp.take(x, INDEX[::-1]) * jnp.take(x, (INDEX + 2) % N), 2),
    "computed indices": (lambda x: x[(jnp.arange(N) + 1) % N] + x[jnp.arange(N) // 2], 2),
    "straight through": (straight_through, 2),
    "while": (
        lambda x: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x[::-1]), (0, x))[
            1
        ],
        2,
    ),
    "a loop that spreads": (
        lambda x: lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, spread(c[1])), (0, x))[1],
        N,
    ),
    "fori": (lambda x: lax.fori_loop(0, 2, lambda i, y: y + jnp.roll(x, i + 1), x), 3),
    "scan": (lambda x: lax.scan(lambda last, a: (a, a * last), x[0], x, reverse=True)[1], 2),
    "cond": (lambda x: lax.cond(x[0] > 0, spread, lambda x: x[::-1], x), 3),
    "scatters": (
        lambda x: x.at[INDEX // 2].add(x**2).at[np.array([0, 5])].set(x[-2:]).at[1:3].mul(2.0),
        3,
    ),
    "slices": (lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (4,), (3,)), (0,)), 1),
    "an index from x": (lambda x: x + x[jnp.argmax(x)], N),
    "a table": (lambda x: jnp.interp(x, jnp.arange(-3.0, 4), jnp.arange(7.0) ** 2), 1),
    "a band": (lambda x: (np.eye(N) + np.eye(N, k=2)) @ x + x @ np.eye(N, k=3), 3),
    "blocks": (
        lambda x: (
            (jnp.ones((3, 3)) @ x.reshape(3, 4)).ravel() + jnp.repeat(x.reshape(6, 2).sum(1), 2)
        ),
        4,
    ),
    "batched products": (
        lambda x: jnp.einsum("bij,bjk->bik", *[x.reshape(3, 2, 2)] * 2).ravel(),
        4,
    ),
    "convolution": (lambda x: jnp.convolve(x, jnp.array([1.0, -2, 1]), "same"), 3),
    "cumulative": (lambda x: jnp.cumsum(x.reshape(4, 3), axis=1).ravel(), 3),
    "sort": (lambda x: jnp.sort(x.reshape(4, 3)).ravel(), 3),
    "a solve": (lambda x: jnp.linalg.solve(np.eye(N) + 0.1, x), N),
    "an empty one": (lambda x: jnp.ones(N), 1),
}


def sparse_jacobian(F, size):
    model, data, *_ = intake.from_functions(F, None, np.ones(size), (), (0.0, np.inf), SPARSE)

    @jax.jit
    @jax.numpy_dtype_promotion("standard")
    @jax.numpy_rank_promotion("allow")
    def at(x):
        task = Task(model, data)
        matrix = task.jacobians(task.linearize(x)).f
        places = data.storage if model.storage.structure else matrix
        return places.rows, places.columns, matrix.to_dense()

    return at


@pytest.mark.parametrize("case", CASES)
def test_the_assembled_jacobian_is_the_true_one(case):
    F, longest = CASES[case]
    matrix, jacobian = sparse_jacobian(F, N), jax.jit(jax.jacfwd(F))
    for x in np.random.default_rng(0).normal(size=(6, N)):
        rows, columns, assembled = matrix(x)
        close(assembled, jacobian(x), 1e-12)
    assert np.bincount(rows[rows != columns], minlength=N).max() <= longest


GRID = np.linspace(0, 1, 200)
MOVING = {
    "a maximum": lambda x: x - x.max(),
    "a best target": lambda x: x - jnp.max(x[None] - np.abs(GRID[:, None] - GRID), axis=1),
    "a running minimum": lambda x: x * lax.cummin(x + GRID),
    "an index": lambda x: x + x[jnp.argmax(x)],
    "interpolation": lambda x: x - jnp.interp(jnp.sin(x) ** 2, GRID, x),
}


@pytest.mark.parametrize("case", MOVING)
def test_columns_that_move_with_x_stay_sparse(case):
    matrix = sparse_jacobian(MOVING[case], len(GRID))
    for x in np.random.default_rng(0).normal(size=(3, len(GRID))):
        rows, _, assembled = matrix(x)
        close(assembled, jax.jacfwd(MOVING[case])(x), 1e-10)
    assert len(rows) <= 12 * len(GRID)


def test_a_dense_row_and_column_cost_what_they_hold():
    def F(z):  # the nearest point to GRID whose entries sum to 1
        return jnp.append(z[:-1] - GRID + z[-1], 1 - z[:-1].sum())

    rows, _, assembled = sparse_jacobian(F, len(GRID) + 1)(np.ones(len(GRID) + 1))
    close(assembled, jax.jacfwd(F)(np.ones(len(GRID) + 1)))
    assert len(rows) <= 5 * len(GRID)
    sol = gcp.solve_ncp(F, np.zeros(len(GRID) + 1), options=SPARSE)
    close([sol.x[:-1].sum(), *sol.x[:-1]], [1, *np.maximum(GRID - sol.x[-1], 0)])


@pytest.mark.parametrize("size", [1500, 50_000])
def test_a_nearly_dense_pattern_is_refused(size):
    with pytest.raises(ValueError, match="nearly dense.*matrix-free"):
        gcp.solve_ncp(lambda x: x + x.mean(), np.ones(size), options=SPARSE)
