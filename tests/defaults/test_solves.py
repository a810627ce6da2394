"""Default options under `jit` and `vmap`, against enumeration and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from tests import enumeration
from tests.helpers import close


def test_these_are_the_defaults():
    assert jnp.ones(1).dtype == np.float32
    assert not jax.config.read("jax_disable_most_optimizations")


def test_the_status_of_small_integer_lcps():
    M, q, is_monotone = enumeration.integer_lcps(600, 3, seed=5)
    sols = jax.jit(jax.vmap(gcp.solve_lcp))(M.astype("f"), q.astype("f"))
    enumeration.check_statuses(sols, sols.x, M, q, is_monotone)


def test_a_safety_filter_and_its_gradient():
    """The projection onto a half-plane, in units from millimetres to kilometres."""
    rng = np.random.default_rng(0)
    unit = 10 ** rng.uniform(-3, 3, (500, 1))
    wanted, normal, level = (
        unit * rng.normal(size=(500, 2)),
        *np.split(rng.normal(size=(500, 3)), [2], 1),
    )
    level *= unit

    def first(wanted, normal, level):
        sol = gcp.solve_qp(np.eye(2), -wanted, normal[None], l=level, lower=-1e8, upper=1e8)
        return sol.x[0], sol

    slopes, sols = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(wanted, normal, level)
    pushed = normal / (normal**2).sum(1, keepdims=True)
    lack = np.maximum(level - (normal * wanted).sum(1, keepdims=True), 0)
    assert sols.success.all()
    close(sols.x / unit, (wanted + lack * pushed) / unit, 1e-4)
    close(slopes, [1, 0] - (lack > 0) * pushed[:, :1] * normal, 1e-4)


def test_a_contraction_of_warm_starts_on_a_small_f_reaches_its_fixed_point():
    def step(x, _):  # the root is 0.97 x + 3, so x tends to 100
        sol = gcp.solve_ncp(lambda y: (0.97 * x + 3) ** -2 - y**-2, x)
        return sol.x, sol.success

    x, solved = jax.jit(lambda x: jax.lax.scan(step, x, length=600))(50.0)
    assert solved.all()
    close(x, 100, 5e-4)
