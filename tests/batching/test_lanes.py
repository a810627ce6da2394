"""Code for one instance gives in lanes what it gives instance by instance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gcp_jax._linalg.control import Target, only_if, rarely_if, usually_if
from tests.helpers import close, each_lane

SHARED = np.arange(16.0).reshape(4, 4)


def doubled(x):
    """Its count is the same in all lanes at work, but ends at a value for each."""
    return lax.while_loop(lambda c: abs(c[1]).max() < 9, lambda c: (c[0] + 1, 2 * c[1]), (0, x))


def late_mixing(a, x):
    """The state comes to differ by lane one part at a time."""
    return lax.fori_loop(0, 3, lambda _, s: (s[1], s[2], s[2] + x[0]), (1.0, 2.0, 3.0))


FUNCTIONS = {
    "moves": lambda a, x: jnp.pad(jnp.hstack([a.T[::-1], x[:, None]]).reshape(2, -1)[:, 1::3], 1),
    "products": lambda a, x: (a @ x, x @ a, x @ x, SHARED @ x, a @ SHARED[0], a @ a.T, a @ SHARED),
    "reductions": lambda a, x: (a.sum(0), a.max(1), (a > 0).any(), a.argmin(0), x.cumsum()),
    "own index": lambda a, x: (a[x.argmax()], a[:, x.argmin()], a.at[x.argmax()].set(x)),
    "own update": lambda a, x: lax.dynamic_update_index_in_dim(a, x, 3 * x.argmax(), 1),
    "own window": lambda a, x: lax.dynamic_update_slice(x, a[0, :2], [x.argmax()]),
    "while": lambda a, x: doubled(x),
    "mapped while": lambda a, x: jax.vmap(doubled)(a),
    "late mixing": late_mixing,
    "scan": lambda a, x: lax.scan(lambda c, row: (c + row @ x, c), 0.0, a, reverse=True),
    "switch": lambda a, x: lax.switch(
        x.argmax(), [jnp.sin, lambda x: a @ x, lambda x: SHARED[1]], x
    ),
    "nested": lambda a, x: only_if(
        x[0] > 0, lambda: usually_if(x[1] > 0, lambda: doubled(x)[1], -x), x
    ),
    "rare": lambda a, x: rarely_if(x[0] > 0, lambda: jnp.linalg.pinv(a) @ x, x),
    "library": lambda a, x: only_if(x[0] > 0, lambda: jnp.linalg.solve(a, x), jnp.diagonal(a)),
}


@pytest.mark.parametrize("target", Target, ids=lambda target: target.name)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_matches_a_loop_over_the_instances(name, target):
    rng = np.random.default_rng(0)
    a, x = rng.normal(size=(7, 4, 4)), rng.normal(size=(7, 4))
    expected = jax.tree.map(lambda *own: np.stack(own), *map(jax.jit(FUNCTIONS[name]), a, x))
    found = each_lane(FUNCTIONS[name], a, x, target=target)
    jax.tree.map(
        lambda one, other: close(np.float64(one), np.float64(other), 1e-10), found, expected
    )


def test_a_loop_does_not_wait_for_lanes_that_skip_its_branch():
    """Doubling zero would never end."""
    x = np.array([[0.0], [1.0]])
    close(each_lane(lambda x: only_if(x[0] > 0, lambda: doubled(x)[1], x), x), [[0], [16]])
