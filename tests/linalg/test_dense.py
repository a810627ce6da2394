"""Dense solves, with and without the shortcut for held variables."""

import jax.numpy as jnp
import numpy as np
import pytest

from gcp_jax._linalg.control import Target, standard_arithmetic
from gcp_jax._linalg.dense import Dense, lu
from tests.helpers import each_lane


def systems(size):
    """Most, few and all rows held; a zero and a tiny first pivot."""
    rng = np.random.default_rng(size)
    a = rng.normal(size=(5, size, size)) + size**0.5 * 2 * np.eye(size)
    held = rng.random((5, size)) < np.array([0.6, 0.1, 1, 0.6, 0.6])[:, None]
    held[3:, :2] = False
    a[3, 0, 0], a[4, 0, 0] = 0, 1e-7
    return np.where(held[..., None], np.eye(size), a), rng.normal(size=(5, size)), held


@pytest.mark.parametrize("size", [20, 60])
def test_matches_numpy(size, dtype):
    a, b, held = systems(size)
    a, b = a.astype(dtype), b.astype(dtype)

    x = each_lane(lambda a, b, held: Dense(a, Target.CPU).solve(b, held), a, b, held)
    expected = np.linalg.solve(a.astype(float), b[..., None])[..., 0]
    np.testing.assert_allclose(x, expected, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("target", Target, ids=lambda target: target.name)
@pytest.mark.parametrize("size", [3, 20])
@standard_arithmetic()
def test_a_zero_pivot_gives_no_finite_answer(size, target):
    """A row that has served must not serve again when the rest of a column is zero."""
    a = np.eye(size)
    a[:2, :2] = 1
    inverse, least_pivot = lu.factorize(jnp.asarray(a), target)
    assert not least_pivot > 0 and not np.isfinite(inverse(jnp.ones(size))).all()
