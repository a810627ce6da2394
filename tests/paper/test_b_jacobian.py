import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gcp_jax._linalg.control import Target, standard_arithmetic
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._paper.b_jacobian import b_jacobian, kink_direction
from gcp_jax._paper.reformulation import Slacks
from tests.helpers import close, each_lane

GENERIC = np.random.default_rng(0).normal(size=(2, 4, 4))
CASES = {
    "generic": GENERIC,
    "the first d fails three times": (np.diag([1.0, 100, 0.01, 3]), GENERIC[1]),
    "a correction could cancel a long row": (
        np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [1, -2, 0, 0], [0, 0, 0, 1]]),
        GENERIC[1],
    ),
    "rows of ∇F are zero": (np.diag([0.0, 1, 0, 1]), np.eye(4)),
    "a row of both is zero": (np.diag([1.0, 0, 1, 1]), np.diag([2.0, 0, -1, 1])),
}


@jax.jit
@standard_arithmetic()
def select_element(A, B, f, g):
    jacobians = Jacobians(Dense(A, Target.CPU), Dense(B, Target.CPU))
    d = kink_direction(jacobians, (f == 0) & (g == 0), jnp.zeros_like(f))
    return b_jacobian(Slacks(f, g), jacobians).entries, d


@pytest.mark.parametrize("offset", [[0.0, 0, 0, 0], [0.0, 0, 0, -1]])
@pytest.mark.parametrize("case", CASES)
def test_v_is_the_limit_of_true_jacobians_along_d(case, offset):
    (A, B), offset = CASES[case], np.array(offset)
    has_gradient = A.any(axis=1) | B.any(axis=1)

    def h(x):
        f, g = (A @ x + offset + (A @ x) ** 2)[has_gradient], jnp.sin(B @ x)[has_gradient]
        return jnp.sqrt(f**2 + g**2) - f - g

    v, d = map(np.asarray, select_element(A, B, offset, np.zeros(4)))
    gradients = np.where(A.any(axis=1, keepdims=True), A, B)
    assert (gradients @ d != 0)[has_gradient & (offset == 0)].all()  # (7.1)
    close(v[has_gradient], jax.jacfwd(h)(1e-12 * d))
    assert not v[~has_gradient].any()


def test_lanes_choose_their_own_directions():
    A, B = (np.stack(parts) for parts in zip(*CASES.values(), strict=True))
    together = each_lane(select_element, A, B, *np.zeros((2, len(CASES), 4)))[0]
    for lane, case in enumerate(CASES.values()):
        close(together[lane], select_element(*case, *np.zeros((2, 4)))[0], 1e-12)
