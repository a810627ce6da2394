"""The rows of an affine F that cannot all have their signs."""

import numpy as np
import scipy.sparse

from gcp_jax._diagnostics.local import Local


def conflicting_rows(local: Local) -> np.ndarray:
    """The support of a Farkas certificate: the rows that bind when the worst violation is least."""
    from scipy.optimize import linprog  # slow to import

    jacobian = scipy.sparse.csr_array(local.of_f)
    sides, rows = np.nonzero([local.upper == np.inf, local.lower == -np.inf])
    signs = 2.0 * sides - 1
    weights = signs / np.where(local.f_rows > 0, local.f_rows, 1)[rows]
    # Minimize t over (x, t), with weights * F[rows] <= t.
    slopes = scipy.sparse.diags_array(weights) @ jacobian[rows]
    program = linprog(
        np.append(np.zeros(len(local.x)), 1),
        scipy.sparse.hstack([slopes, -np.ones((len(rows), 1))]),
        slopes @ local.x - weights * local.f[rows],
        bounds=np.column_stack([np.append(local.lower, 0), np.append(local.upper, np.inf)]),
    )
    if program.status != 0 or program.fun <= 0:
        return rows[:0]
    return np.unique(rows[np.abs(program.ineqlin.marginals) > 1e-9])
