"""The hint to XLA is given where it is safe, and every other F still compiles."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gcp_jax as gcp
from gcp_jax._batching import one_kernel
from tests.helpers import close, counting_compilations, output_of, start_python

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
def test_any_f_compiles_alone_and_in_a_batch(name, default_methods):
    default_methods("active_set")

    def solve(c):
        return gcp.solve_ncp(FUNCTIONS[name], jnp.ones(4), c).x

    roots = np.random.default_rng(0).uniform(1, 2, (70, 4))
    lowered = jax.jit(lambda roots: (solve(roots[0]), jax.vmap(solve)(roots))).lower(roots)
    kernels = len(re.findall(r"call @.*xla_cpu_small_call", lowered.as_text()))
    assert not kernels if one_kernel._hint() is None else (kernels == 2) == (name == "plain")
    alone, batch = lowered.compile()(roots)
    close([alone, *batch], [roots[0], *roots], 1e-5)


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


def test_the_persistent_cache_hits_across_processes(tmp_path):
    script = f"""
import jax, gcp_jax as gcp
jax.config.update("jax_compilation_cache_dir", "{tmp_path}")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
solve = lambda c: gcp.solve_ncp(lambda x: x**2 - c, 1.0, options=gcp.Options(interior=False))
assert solve(4.0).success and jax.vmap(solve)(jax.numpy.ones(3)).success.all()
print(events.count("cache_hits") > 0, events.count("cache_misses") > 0)
"""
    runs = [
        output_of(start_python("-c", script, xla_flags=os.environ["XLA_FLAGS"])) for _ in range(2)
    ]
    assert [run.split()[-2:] for run in runs] == [["False", "True"], ["True", "False"]]


def test_a_solve_of_known_values_runs_plainly_and_inside_any_transformation():
    """The plain call compiles with options that an inner `jit` may not have."""

    def scaled(a):
        return a * gcp.solve_ncp(lambda x: x**3 - 8, 1.0, options=gcp.Options(interior=False)).x

    close([scaled(1.0), jax.jit(scaled)(1.0), jax.grad(scaled)(1.0)], [2, 2, 2])
    close([jax.vmap(scaled)(np.ones(2)), lax.map(scaled, np.ones(2))], np.full((2, 2), 2))
