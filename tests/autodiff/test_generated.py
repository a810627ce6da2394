"""Generated problems whose derivatives are known in closed form: right, or NaN, never wrong.

Each is the KKT system of a strictly convex QP with a planted solution, posed in random units.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp

COUNT, N, INF = 24, 6, np.inf
# x is free, at a lower bound, at an upper one, fixed, inside a box, above a bound. Then come the
# multipliers of an equality, of a multiple of it or else another one, and of a slack inequality.
PLANTED = np.array([1.0, 0, 2, 1, 1, 1, 1, 1, 0])
FORCES = np.array([0.0, 1, -1, 1, 0, 0, 0, 0, 1])
LOWER = np.array([-INF, 0, -INF, 1, 0, 0, -INF, -INF, 0])
UPPER = np.array([INF, INF, 2, 1, 3, INF, INF, INF, INF])


def generate(rng, is_redundant):
    root, A = rng.normal(size=(N, N)), rng.normal(size=(3, N))
    push = rng.normal(size=(N + 3, 2))  # how two parameters move F
    if is_redundant:
        A[1], push[N + 1] = 2 * A[0], 2 * push[N]
    M = np.block([[root @ root.T / N + np.eye(N), -A.T], [A, np.zeros((3, 3))]])
    free = FORCES == 0
    slopes = np.zeros((N + 3, 2))
    slopes[free] = -np.linalg.pinv(M[np.ix_(free, free)], rcond=1e-12) @ push[free]
    rows, columns = 2.0 ** rng.integers(-10, 11, (2, N + 3))
    return M, push, rows, columns, slopes[:N]


@pytest.mark.parametrize(
    ("jacobian", "has_g", "mode"),
    [
        ("dense", False, jax.jacrev),
        ("dense", True, jax.jacfwd),
        ("sparse", False, jax.jacfwd),
        ("sparse", True, jax.jacrev),
        ("matrix-free", False, jax.jacrev),
    ],
)
def test_right_or_loud(jacobian, has_g, mode, dtype):
    rng = np.random.default_rng(0)
    *arrays, expected = map(
        np.array, zip(*(generate(rng, k % 2) for k in range(COUNT)), strict=True)
    )
    planted, forces, lower, upper = (a.astype(dtype) for a in (PLANTED, FORCES, LOWER, UPPER))
    options = gcp.Options(jacobian=jacobian, active_set_start=False, interior=False, proximal=False)

    def solve(theta, M, push, rows, columns):
        def plain(v):
            change = v * columns
            return change + jnp.sin(jnp.roll(change, 1)) / 2 if has_g else change

        def F(v):
            return rows * (forces + M @ plain(v) + push @ theta)

        bounds = {"lower": (lower - planted) / columns, "upper": (upper - planted) / columns}
        G = (lambda v: plain(v) / columns) if has_g else (lambda v: v)
        sol = gcp.solve(F, G, 0 * planted, options=options, **bounds)
        return plain(sol.x)[:N], sol.success

    differentiate = jax.jit(jax.vmap(mode(solve, has_aux=True), (None, 0, 0, 0, 0)))
    slopes, success = jax.device_get(
        differentiate(np.zeros(2, dtype), *(a.astype(dtype) for a in arrays))
    )
    assert success.all()
    errors = np.abs(slopes - expected).max(axis=(1, 2)) / np.abs(expected).max(axis=(1, 2))
    assert not (errors > (1e-7 if dtype == np.float64 else 3e-3)).any()
    may_be_loud = COUNT // 2 if jacobian == "matrix-free" else 0 if dtype == np.float64 else 2
    assert np.isnan(errors).sum() <= may_be_loud
