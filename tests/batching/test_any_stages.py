"""The drivers run a list of stages without knowing what is in it."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax._stages import bookkeeping, chain
from tests.helpers import close


class Guess(NamedTuple):
    is_active: jax.Array


def guessing(value):
    def step(task, state, progress):
        point = task.linearize(jnp.full_like(progress.x, value))
        return Guess(~state.is_active), bookkeeping.observe(task, progress, point)[0]

    return SimpleNamespace(
        applies=lambda *_: True, init=lambda _, progress: Guess(progress.running), step=step
    )


@pytest.mark.parametrize("apply", [jax.vmap, lambda f: lambda a: jax.lax.map(f, a)])
def test_each_stage_runs_for_the_instances_that_still_need_it(apply, monkeypatch):
    monkeypatch.setattr(chain, "STAGES", (guessing(1.0), guessing(2.0), *chain.STAGES))
    roots = np.tile([1.0, 2.0, 3.0], 200)
    sols = apply(lambda root: gcp.solve_ncp(lambda x: x - root, 0.0))(roots)
    close(sols.x, roots)
    np.testing.assert_array_equal(sols.evaluations, np.tile([1, 2, 4], 200))
