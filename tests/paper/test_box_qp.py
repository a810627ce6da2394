import numpy as np
import pytest
from scipy.optimize import lsq_linear

from gcp_jax._linalg.control import Target
from gcp_jax._linalg.dense import Dense
from gcp_jax._paper.box_qp import BoxQP, solve_box_qp
from tests.helpers import close, each_lane

COUNT = 40


def solve_all(iterations, *arrays):
    def solve(v, *vectors):
        return solve_box_qp(BoxQP(Dense(v, Target.CPU), *vectors), iterations)

    return each_lane(solve, *arrays)


def subproblems(kind, size, dtype):
    rng = np.random.default_rng(size)
    v, h = rng.normal(size=(COUNT, size, size)), rng.normal(size=(COUNT, size))
    if kind == "rank-deficient":
        v = v[:, :, : size // 2] @ v[:, : size // 2]
        v[::4, :, 0] = v[0] = 0
    if kind == "badly scaled":
        span = 4 if dtype == np.float64 else 1.5
        v *= 10 ** rng.uniform(-span, span, (COUNT, 1, size))
        v *= 10 ** rng.uniform(-span / 2, span / 2, (COUNT, size, 1))
    lower, upper = rng.uniform(0.1, 1, (2, COUNT, size)) * 10 ** rng.uniform(-2, 2, (COUNT, 1))
    lower[:, -1] = 0
    return [array.astype(dtype) for array in (v, h, -lower, upper)]


def model(v, h, s):
    return np.sum((h + np.einsum("bij,bj->bi", v.astype(float), np.asarray(s, float))) ** 2, 1) / 2


KINDS = pytest.mark.parametrize("kind", ["random", "rank-deficient", "badly scaled"])


@KINDS
@pytest.mark.parametrize("size", [6, 20])
def test_reaches_scipys_minimum(kind, size, dtype):
    v, h, lower, upper = arrays = subproblems(kind, size, dtype)
    s = solve_all(None, *arrays)
    expected = [
        lsq_linear(a, -b, bounds, method="bvls", tol=1e-14).x
        for a, b, *bounds in zip(*(array.astype(float) for array in arrays), strict=True)
    ]
    assert ((lower <= s) & (s <= upper)).all()
    gap = (model(v, h, s) - model(v, h, expected)) / model(v, h, 0 * h)
    assert gap.max() < (1e-9 if dtype == np.float64 else 1e-3)


@KINDS
@pytest.mark.parametrize("iterations", [0, 2])
def test_capped_solve_has_the_decrease_of_lemma_5_1(kind, iterations):
    v, h, _, upper = subproblems(kind, 6, np.float64)
    radius = upper[:, 0]
    box = np.repeat(radius[:, None], 6, axis=1)
    decrease = model(v, h, 0 * h) - model(v, h, solve_all(iterations, v, h, -box, box))
    gradient = np.linalg.norm(np.einsum("bij,bi->bj", v, h), axis=1)
    curvature = np.linalg.norm(v, 2, axis=(1, 2)) ** 2 + 1e-300
    assert (decrease >= gradient * np.minimum(radius, gradient / curvature) / 2 - 1e-12).all()


def test_a_wide_box_gives_the_newton_step():
    v, h, *_ = subproblems("random", 6, np.float64)
    wide = np.full_like(h, 1e9)
    close(solve_all(0, v, h, -wide, wide), np.linalg.solve(v, -h[..., None])[..., 0], 1e-9)


def test_a_singular_v_gives_the_shortest_minimizer():
    v, h, *_ = subproblems("random", 6, np.float64)
    v[:, -1], h[:, -1] = v[:, 0] - v[:, 1], h[:, 0] - h[:, 1]  # consistent, but for rounding
    wide = np.full_like(h, 1e3)
    shortest = (np.linalg.pinv(v, rcond=1e-12) @ -h[..., None])[..., 0]
    close(solve_all(None, v, h, -wide, wide), shortest, 1e-8)
