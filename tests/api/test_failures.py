"""`Options(on_failure=...)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("two_methods")
MIXED = np.array([4, np.nan, 9, np.nan], np.float32)


def root(on_failure):
    options = gcp.Options(on_failure=on_failure)
    return lambda c: gcp.solve_ncp(lambda x: x**2 - c, np.float32(1), options=options).x


def test_a_failure_has_a_zero_derivative_or_nan():
    x, slopes = jax.vmap(jax.value_and_grad(root("status")))(MIXED)
    close(slopes, [1 / 4, 0, 1 / 6, 0], 1e-3)
    for run in (jax.vmap, lambda f: jax.jit(jax.vmap(f))):
        marked, marked_slopes = run(jax.value_and_grad(root("nan")))(MIXED)
        assert np.isnan([marked[1::2], marked_slopes[1::2]]).all()
        close([marked[::2], marked_slopes[::2]], [x[::2], slopes[::2]])


def test_nan_reaches_the_gradient_of_a_shared_parameter():
    def loss(a):
        return jnp.nansum(jax.vmap(root("nan"))(a + MIXED))

    assert np.isnan(jax.grad(loss)(np.float32(0)))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.grad], ids=["plain", "jit", "grad"])
def test_raise_names_the_status_and_the_count(wrap):
    run = wrap(lambda c: jax.vmap(root("raise"))(c).sum())
    assert np.isfinite(run(np.nan_to_num(MIXED, nan=1))).all()
    with pytest.raises(Exception, match="2 of 4 instances failed .INVALID_START: 2"):
        jax.block_until_ready(run(MIXED))


def test_solve_batch_warns_once():
    with pytest.warns(RuntimeWarning, match="2 of 4") as warnings:
        gcp.solve_batch(lambda c: gcp.solve_ncp(lambda x: x**2 - c, np.float32(1)), MIXED)
    assert len(warnings) == 1


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match="on_failure"):
        gcp.Options(on_failure="warn")
