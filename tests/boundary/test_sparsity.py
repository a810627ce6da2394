"""A detected pattern holds every entry of the Jacobian, and few more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gcp_jax as gcp
from gcp_jax._boundary import intake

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


@pytest.mark.parametrize("case", CASES)
def test_the_assembled_jacobian_is_the_true_one(case):
    F, longest = CASES[case]
    data = intake.from_functions(F, None, np.ones(N), (), 0.0, np.inf, SPARSE).data
    (rows, columns, seeds), jacobian = data.colouring, jax.jit(jax.jacfwd(F))
    for x in np.random.default_rng(0).normal(size=(6, N)):
        true, assembled = np.asarray(jacobian(x)), np.zeros((N, N))
        np.add.at(assembled, (rows, columns), (seeds @ true.T).ravel())
        np.testing.assert_array_equal(assembled, true)
    off_diagonal = (rows != columns).reshape(-1, N).sum(axis=0)
    assert off_diagonal.max() <= longest


@pytest.mark.parametrize("size", [1500, 50_000])
def test_a_nearly_dense_pattern_is_refused(size):
    with pytest.raises(ValueError, match="nearly dense.*matrix-free"):
        gcp.solve_ncp(lambda x: x + x.mean(), np.ones(size), options=SPARSE)
