"""The hint to XLA is given where it is safe, and every other F compiles with its optimizer on."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gcp_jax as gcp
from gcp_jax._batching import one_kernel
from tests.helpers import close

B, LONG = np.eye(4) + 0.1, np.linspace(0, 0.1, 9000)


def on_host(c):
    return jax.pure_callback(
        np.positive, jax.ShapeDtypeStruct(c.shape, c.dtype), c, vmap_method="expand_dims"
    )


def own_sum(a):
    return lax.reduce(a, 0.0, lambda left, right: left + right, (1,))


# Each has its root at c.
FUNCTIONS = {
    "plain": lambda x, c: x - c + jnp.sin(x - c).sum() / 9,
    "matrix product": lambda x, c: ((x - c).reshape(2, 2) @ B[:2, :2]).ravel(),
    "sort": lambda x, c: x - c + jnp.sort(x - c) / 10,
    "scatter": lambda x, c: (x - c).at[np.array([0, 0])].add((x - c)[1:3] / 10),
    "callback": lambda x, c: x - on_host(c),
    "linear solve": lambda x, c: jnp.linalg.solve(B, x - c),
    "own sum": lambda x, c: (
        x
        - c
        + own_sum(np.linspace(0, 1, 36_000).reshape(4, -1) * lax.stop_gradient(x - c)[0]) / 1e9
    ),
    "long dot": lambda x, c: x - c + jnp.sin((x - c)[0] * LONG) @ LONG / 1000,
    "long sum": lambda x, c: x - c + jnp.mean(jnp.sin((x - c)[0] * LONG)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_f_compiles_alone_and_in_a_batch(name):
    def solve(c):
        return gcp.solve_ncp(
            FUNCTIONS[name], jnp.ones(4), c, options=gcp.Options(methods="active_set")
        ).x

    short = 70 * (name == "plain")

    def each_way(roots):  # a long batch gets other kernels than a short one
        return solve(roots[0]), jax.vmap(solve)(roots), jax.vmap(solve)(roots[:short])

    roots = np.random.default_rng(0).uniform(1, 2, (520, 4))
    kernels = re.findall(r"call @.*xla_cpu_small_call", jax.jit(solve).lower(roots[0]).as_text())
    is_whole = len(kernels) == 2  # the method and the judge
    assert not kernels if one_kernel._hint() is None else is_whole == (name == "plain")
    alone, long, short_batch = jax.jit(each_way)(roots)
    close([alone, *long, *short_batch], [roots[0], *roots, *roots[:short]], 1e-4)
