import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from tests.helpers import close


def test_it_solves_a_system_on_which_newton_diverges_and_leaves_bounded_ones_alone(default_methods):
    default_methods("damped")
    roots = np.array([1.0, -2.0, 300.0])

    def solve(lower):
        return gcp.solve_mcp(lambda x: jnp.arctan((x - roots) / roots), 9 * roots, lower=lower)

    sols = jax.vmap(solve)(np.array([-np.inf, -1e9]))
    close(sols.x[0], roots, 1e-5)
    assert sols.evaluations[1] == 1 and sols.status[1] == gcp.Status.STALLED
