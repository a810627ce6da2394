"""With the manual's two lines, a second process compiles nothing."""

import os
import re

import pytest

from tests.helpers import ROOT, output_of, start_python

PROGRAMS = {
    "dense": """
solve = lambda c: gcp.solve_ncp(lambda x: x**2 - c, 1.0)
assert solve(4.0).success and jax.vmap(solve)(jnp.ones(3)).success.all()
""",
    "sparse": """
def solve(load):
    F = lambda x: x + x**3 - jnp.diff(jnp.pad(x, 1), 2) - load
    sol = gcp.solve_ncp(F, jnp.zeros(150), options=gcp.Options(methods=["active_set", "interior"]))
    return sol.x.sum(), sol
slopes, sols = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(jnp.ones(3))
assert sols.success.all() and (slopes > 0).all() and "sparse" in str(sols)
""",
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_second_process_compiles_nothing(name, tmp_path):
    lines = re.findall(r'jax.config.update\("jax_\w*cache.*', (ROOT / "README.md").read_text())
    assert len(lines) == 2
    script = f"""
import os, jax, jax.numpy as jnp, gcp_jax as gcp
os.chdir({str(tmp_path)!r})
{lines[0]}
{lines[1]}
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
{PROGRAMS[name]}
print(events.count("cache_hits"), events.count("compile_requests_use_cache"))
"""
    flags = os.environ["XLA_FLAGS"]
    runs = [output_of(start_python("-c", script, xla_flags=flags)).split()[-2:] for _ in range(2)]
    (first_hits, requests), (hits, second_requests) = ([int(a) for a in run] for run in runs)
    assert first_hits < requests and hits == second_requests > 0
