from decimal import Decimal, localcontext

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax._paper.reformulation import diagonals, equations, phi, slacks_of
from tests.helpers import central_differences, close, identity


def exact_phi(a, b):
    with localcontext(prec=1400):
        a, b = Decimal(float(a)), Decimal(float(b))
        return float((a * a + b * b).sqrt() - a - b)


def test_phi_is_accurate_over_the_whole_range(dtype):
    huge = np.finfo(dtype).max / 8
    sizes = np.array([0, 1e-30, 1e-4, 1, 3, 1e4, 1e30, huge], dtype)
    a, b = (grid.ravel() for grid in np.meshgrid(*[np.concatenate([sizes, -sizes])] * 2))
    expected = [exact_phi(*pair) for pair in zip(a, b, strict=True)]
    np.testing.assert_allclose(phi(a, b), expected, rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("penalty", [0.0, 0.2])
def test_diagonals_are_the_slopes_of_h_for_every_kind_of_bound(penalty):
    lower = np.tile([0, -np.inf, -1, -np.inf, 0.5], 8)
    upper = np.tile([np.inf, 1, 1, np.inf, 0.5], 8)
    f, g = 2 * np.random.default_rng(0).normal(size=(2, 40))

    def h(f, g):
        return equations(slacks_of(f, g, lower, upper), penalty)

    d_f, d_g = diagonals(slacks_of(f, g, lower, upper), 0 * f, 0 * f, penalty)
    close(d_f, (h(f + 1e-6, g) - h(f - 1e-6, g)) / 2e-6)
    close(d_g, (h(f, g + 1e-6) - h(f, g - 1e-6)) / 2e-6)


class TestMerit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_value_and_gradient_at_a_kink(self):
        def F(x):
            return jnp.array([x[0] + x[1] - 1, x[1] ** 2 - 3])

        def textbook(x):
            f = np.asarray(F(x))
            return np.sum((np.hypot(f, x) - f - x) ** 2) / 2

        x = np.array([0.0, 1.0])  # F_0 = x_0 = 0
        value, gradient = self.variant(jax.value_and_grad(lambda x: gcp.merit(F, identity, x)))(x)
        chex.assert_shape([value, gradient], [(), (2,)])
        close(value, textbook(x), 1e-12)
        close(gradient, central_differences(textbook, x, 1e-7), 1e-5)


def test_merit_has_finite_derivatives_with_infinite_bounds_and_tiny_values(dtype):
    def merit(x):
        bounds = {"lower": [0, 0, -np.inf, 1], "upper": [np.inf, 1, np.inf, 1]}
        return gcp.merit(lambda x: x, None, x, **bounds)

    x = np.array([0, 1e-30, 2, 1], dtype)
    close(jax.jit(jax.grad(merit))(x), [0, 0, 2, 0])
    chex.assert_tree_all_finite(jax.jit(jax.hessian(merit))(np.array([0, 1, 2, 1], dtype)))
