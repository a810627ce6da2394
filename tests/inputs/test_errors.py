"""Misuse fails at once, with the cause and the fix."""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import identity as same

X = np.ones(3)


def fill_with_numpy(x):
    out = np.zeros(3)
    out[0] = x[0]
    return out


MISUSES = {
    r"F must be a function.*solve_ncp\(F, x0": lambda: gcp.solve_ncp(X, same),
    "G must be a function.*solve_ncp": lambda: gcp.solve(same, X, ()),
    "x0 must be a number.*only gcp.solve takes a G": lambda: gcp.solve_ncp(same, same, X),
    "F is called as.*missing.*'theta'.*args=": lambda: gcp.solve_ncp(lambda x, theta: x, X),
    "G is called as.*both receive": lambda: gcp.solve(same, lambda x: x, X, (1.0,)),
    "x0 is complex.*real and imaginary": lambda: gcp.solve_ncp(same, X + 1j),
    "result of F is complex": lambda: gcp.solve_ncp(lambda x: x.astype(complex), X),
    "x0 is float16.*float32": lambda: gcp.solve_ncp(same, X.astype(np.float16)),
    "x0 must hold real numbers": lambda: gcp.solve_ncp(same, "one"),
    "x0 is not a rectangular": lambda: gcp.solve_ncp(same, [[1, 2], [3]]),
    r"F returned shape \(3, 1\).*\(3,\).*ravel": lambda: gcp.solve_ncp(lambda x: x[:, None], X),
    r"F returned shape \(2,\).*one value for each": lambda: gcp.solve_ncp(lambda x: x[1:], X),
    r"G returned shape \(\)": lambda: gcp.solve(same, jnp.sum, X),
    r"F returned shapes \['b'\]": lambda: gcp.solve_ncp(lambda x: {"b": x["a"]}, {"a": X}),
    "but G returned.*same structure": lambda: gcp.solve(same, lambda x: x["a"], {"a": X}),
    "F returned None": lambda: gcp.solve_ncp(lambda x: None, X),
    "F returned booleans": lambda: gcp.solve_ncp(lambda x: x >= 1, X),
    "F needs the value.*jax.numpy": lambda: gcp.solve_ncp(np.exp, X),
    "G needs the value.*jax.numpy": lambda: gcp.solve(same, math.exp, 1.0),
    "Write F with jax.numpy": lambda: gcp.solve_ncp(fill_with_numpy, X),
    "F branches.*jnp.where": lambda: gcp.solve_ncp(lambda x: x if x > 0 else -x, 1.0),
    r"no room at index \[1\]": lambda: gcp.solve_mcp(same, X, lower=[0, 2, 0], upper=1),
    r"index \['a'\]\[2\]": lambda: gcp.solve_mcp(same, {"a": X}, upper={"a": [1, 1, np.nan]}),
    r"upper does not fit.*shape \(2,\).*scalar": lambda: gcp.solve_mcp(same, X, upper=[1, 2]),
    "lower does not fit.*structure": lambda: gcp.solve_mcp(same, {"a": X}, lower={"b": 0}),
    "upper holds None.*inf": lambda: gcp.solve_mcp(same, X, upper=[1, None, 2]),
    r"M must be a square.*\(2, 3\)": lambda: gcp.solve_lcp(np.ones((2, 3)), X),
    r"q has shape \(3, 1\)": lambda: gcp.solve_lcp(np.eye(3), X[:, None]),
    "M must be a matrix.*solve_ncp": lambda: gcp.solve_lcp(same, X),
    r"P has shape \(2, 2\), but q has 3": lambda: gcp.solve_qp(np.eye(2), X),
    "P has entries on only one side": lambda: gcp.solve_qp(np.tri(3), X),
    r"A has shape \(1, 2\).*\(m, 3\)": lambda: gcp.solve_qp(None, X, [[1, 2]]),
    "l and u leave no room in row 1": lambda: gcp.solve_qp(None, X, np.eye(3), [0, 2, 0], 1),
    r"u has shape \(2,\), but A has 3 rows": lambda: gcp.solve_qp(None, X, np.eye(3), u=[1, 2]),
    "there is no A.*lower=": lambda: gcp.solve_qp(None, X, l=0),
    "objective must return a scalar": lambda: gcp.minimize(same, X),
    "inequalities must be a function": lambda: gcp.minimize(jnp.sum, X, inequalities=X),
    "one entry for each player": lambda: gcp.solve_game(same, X),
    "costs must return one scalar for each": lambda: gcp.solve_game(same, (X, X)),
    "mu must be finite and not negative": lambda: gcp.solve_contact(np.eye(3), X, [-0.1]),
    "mu has 2 entries, but q has 3": lambda: gcp.solve_contact(np.eye(3), X, [0.1, 0.1]),
    "tol must be one real number.*vmap": lambda: gcp.Options(tol=X),
    "options must be.*not dict": lambda: gcp.solve_ncp(same, X, options={"tol": 1e-3}),
    "'max_iter'. Did you mean 'max_iterations'": lambda: gcp.Options(max_iter=3),
    "Unknown option 'tolerance'": lambda: gcp.Options.paper(tolerance=1e-3),
    "keywords only": lambda: gcp.Options(1e-3),
    "tol must be a positive": lambda: gcp.Options(tol=0),
    "tol must be.*not nan": lambda: gcp.Options.paper(tol=math.nan),
    "max_iterations must be an integer": lambda: gcp.Options(max_iterations=2.5),
    "memory must be an integer from 0": lambda: gcp.Options(memory=-1),
    "accept_ratio.*below expand_ratio": lambda: gcp.Options(accept_ratio=0.9),
    "jacobian must be one of": lambda: gcp.Options(jacobian="banded"),
    "history must be True or False": lambda: gcp.Options(history="yes"),
    "Add jacobian='sparse'": lambda: gcp.Options(sparsity=np.eye(2)),
    "sparsity is 2 by 2": lambda: gcp.solve_ncp(
        same, X, options=gcp.Options(jacobian="sparse", sparsity=np.eye(2))
    ),
    r"100,000 variables needs about \d+ GB.*sparse": lambda: gcp.solve_ncp(
        lambda x: x + x.mean(), np.ones(10**5)
    ),
}


@pytest.mark.parametrize("message", MISUSES)
def test_misuse(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISUSES[message]()


@pytest.mark.parametrize("convert", [list, jnp.array])
def test_known_bounds_are_checked_under_jit_too(convert):
    lower = convert([0.0, 2.0, 0.0])
    with pytest.raises(ValueError, match=r"index \[1\]"):
        jax.jit(lambda x: gcp.solve_mcp(same, x, lower=lower, upper=1.0))(X)


def test_a_broken_extra_is_not_called_missing(monkeypatch, tmp_path):
    (tmp_path / "matplotlib.py").write_text("from jax import a_removed_name")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(ImportError, match="installed but fails to import.*a_removed_name"):
        gcp.plot.batch(gcp.Solution(*[X] * 9))


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        gcp.plot.batch(gcp.Solution(*[X] * 9))
