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


def test_a_failure_has_nan_for_its_derivative_and_on_request_for_x():
    x, slopes = jax.vmap(jax.value_and_grad(root("status")))(MIXED)
    close(slopes[::2], [1 / 4, 1 / 6], 1e-3)
    assert np.isnan(slopes[1::2]).all() and np.isfinite(x).all()
    for run in (jax.vmap, lambda f: jax.jit(jax.vmap(f))):
        marked, marked_slopes = run(jax.value_and_grad(root("nan")))(MIXED)
        assert np.isnan([marked[1::2], marked_slopes[1::2]]).all()
        close([marked[::2], marked_slopes[::2]], [x[::2], slopes[::2]])


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_shared_parameter_has_nan_unless_the_loss_masks_the_failures(mode):
    def losses(a, mask):
        x = jax.vmap(root("status"))(a * np.float32([4, -1, 9]) + np.float32([0, np.nan, 0]))
        return jnp.sum(x, where=mask)

    slope = jax.jit(mode(losses))
    close(slope(np.float32(1), np.array([True, False, True])), 2.5, 1e-4)
    assert np.isnan(slope(np.float32(1), np.ones(3, bool)))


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
