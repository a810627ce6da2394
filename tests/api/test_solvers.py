"""What may be passed in, and what comes back."""

import collections
import copy
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close, identity, output_of, start_python

Pair = collections.namedtuple("Pair", "low high")


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (np.zeros(2, np.float32), np.float32),
        (jnp.zeros(2, "float32"), np.float32),
        (np.zeros(2, int), np.float64),
        ([0, 3], np.float64),
        ([0.0, 3.0], np.float64),
    ],
)
def test_the_dtype_follows_x0(x0, expected):
    with jax.numpy_dtype_promotion("standard"):
        sol = gcp.solve_ncp(lambda x: x - np.ones(2), x0)
    chex.assert_type([sol.x, sol.f, sol.g, sol.residual, sol.merit], expected)
    close(sol.x, [1, 1])


@pytest.mark.parametrize("convert", [list, np.array, jnp.array])
def test_lists_and_integer_arrays_act_as_jax_arrays(convert):
    M, q, x0, upper = map(convert, ([[2, 1], [1, 2]], [-9, -3], [1, 1], [2, 5]))
    close(gcp.solve_lcp(M, q, x0, upper=upper).x, [2, 0.5])
    with jax.numpy_dtype_promotion("standard"):
        close(gcp.solve_mcp(lambda x, M, q: M @ x + q, x0, (M, q), upper=upper).x, [2, 0.5])


def test_pytrees_keep_their_structure_and_bounds_may_be_prefixes():
    target = {"a": np.arange(-2.0, 4).reshape(2, 3), "b": Pair(np.float64(5), np.float64(-5))}
    sol = gcp.solve_mcp(
        lambda x, target: jax.tree.map(jnp.subtract, x, target),
        {"a": np.ones((2, 3)), "b": Pair(0, 0.0)},
        args=target,
        lower={"a": 0, "b": Pair(0.0, -np.inf)},
        upper={"a": [1, 2, 2], "b": 4},
    )
    expected = {"a": np.array([[0, 0, 0], [1, 2, 2.0]]), "b": Pair(4.0, -5.0)}
    chex.assert_trees_all_close(sol.x, expected, atol=1e-6)
    chex.assert_trees_all_equal_shapes(sol.x, sol.f, sol.g)


def test_f_and_g_may_be_structured_unlike_x():
    sol = gcp.solve(
        lambda x: jnp.array([x["p"] - 1, x["q"] + 1]),
        lambda x: jnp.array([x["p"], x["q"]]),
        {"p": 3.0, "q": 3.0},
    )
    close([sol.x["p"], sol.x["q"], *sol.f], [1, 0, 0, 1])


def test_args_may_hold_anything_and_f_may_return_a_list():
    def F(x, mode, power, pair, function):
        assert mode == "shift"
        return [x[0] ** power - pair.high, function(x[1]) - pair.low]

    close(gcp.solve_ncp(F, [1, 1], ("shift", 2, Pair(1.0, 9.0), jnp.abs)).x, [3, 1])
    close(gcp.solve_ncp(lambda x, pair: x - pair.high, 0, Pair(1.0, 9.0)).x, 9)


def test_no_variables():
    for sol in (gcp.solve_ncp(identity, np.zeros(0)), gcp.solve_lcp(np.zeros((0, 0)), [])):
        assert (sol.success, sol.residual, sol.x.shape) == (True, 0, (0,))
    assert jax.grad(lambda a: gcp.solve_mcp(identity, [], lower=a).x.sum())(1.0) == 0


def test_traced_bounds_without_room_are_a_status():
    sols = jax.vmap(lambda a: gcp.solve_mcp(lambda x: x - 3, 0.0, lower=a, upper=1.0))(
        np.array([0.0, 2.0, np.nan])
    )
    assert list(sols.status) == [gcp.Status.SUCCESS, *[gcp.Status.INVALID_BOUNDS] * 2]


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_scan_with_warm_starts(self):
        def advance(x, target):
            sol = gcp.solve(lambda x: x**3 - target, lambda x: x - 1, x)
            return sol.x, (sol.x, sol.iterations)

        run = self.variant(lambda targets: jax.lax.scan(advance, 5.0, targets)[1])
        x, iterations = run(jnp.array([8.0, 8.0, -1.0]))
        close(x, [2, 2, 1])
        assert iterations[1] == 0


def test_solutions_and_options_can_be_copied():
    sol, options = gcp.solve_ncp(lambda x: x - 1, [0.0, 3.0]), gcp.Options.paper(tol=1e-3)
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(sol)), sol)
    assert pickle.loads(pickle.dumps(options)) == copy.deepcopy(options) == options


def test_import_changes_no_setting_and_float32_is_the_default():
    script = (
        "import jax; before = dict(jax.config.values); import gcp_jax as gcp\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "import numpy; sol = gcp.solve_ncp(lambda x: x - 1, numpy.zeros(1))\n"
        "print(sol.x.dtype, sol.success)"
    )
    assert output_of(start_python("-W", "error", "-c", script)).split()[-2:] == ["float32", "True"]
