"""The structured KKT operator does what the matrix written out does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gcp_jax._linalg.control import Target, standard_arithmetic
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.host import OnHost
from gcp_jax._linalg.kkt import Blocks, Kkt
from tests.helpers import close


@pytest.mark.parametrize("twins", [0, 4])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_matches_numpy(is_sparse, twins):
    rng, size = np.random.default_rng(0), 7 + twins
    root, A = rng.normal(size=(3, 3)), rng.normal(size=(4, 3))
    both = np.vstack([A, A[:twins]])
    J = np.block([[root @ root.T, -both.T], [both, np.zeros((size - 3,) * 2)]])
    rows, columns, diagonal, b = rng.uniform(0.5, 2, (4, size))
    rows[4], diagonal[5] = 0, 0  # a held multiplier, and an active row
    full = rows[:, None] * J * columns + np.diag(diagonal)

    @jax.jit
    @standard_arithmetic()
    def results(rows, columns, diagonal, b):
        places = (jnp.asarray(a, jnp.int32) for a in np.nonzero(J[:7, :7]))
        entries = jnp.asarray(J[:7, :7][J[:7, :7] != 0])
        P = Dense(jnp.asarray(root @ root.T), Target.CPU)
        core = OnHost(entries, Target.CPU, *places, 7) if is_sparse else Blocks(P, jnp.asarray(A))
        matrix = Kkt(core, 3, twins, rows, columns, diagonal)
        solves = matrix.solve(b), matrix.T.solve(b)
        return matrix.explicit().to_dense(), matrix @ b, matrix.row_norms(), *solves

    solves = np.linalg.solve(full, b), np.linalg.solve(full.T, b)
    expected = full, full @ b, np.linalg.norm(full, axis=1), *solves
    for actual, wanted in zip(results(rows, columns, diagonal, b), expected, strict=True):
        close(actual, wanted, 1e-7)
