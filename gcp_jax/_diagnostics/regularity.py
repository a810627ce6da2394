"""The regularity conditions of Propositions 4.4 and 6.1, tested in NumPy, each as a sentence."""

import itertools

import numpy as np

LARGEST_ENUMERATED = 12  # a P-matrix test looks at all 2^n principal minors


def condition(matrix: np.ndarray) -> float:
    """The condition number once rows and columns are scaled, so that units do not count."""
    if not matrix.size:
        return 1.0
    for axis in (1, 0):
        norms = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(norms > 0, norms, 1)
    return float(np.linalg.cond(matrix))


def is_p_matrix(matrix: np.ndarray, margin: float) -> bool | None:
    """None if it is too large to enumerate and the sufficient test, definiteness, fails."""
    size = len(matrix)
    least = margin * np.abs(matrix).max(initial=0)
    if not size or np.linalg.eigvalsh(matrix + matrix.T)[0] > 2 * least:
        return True
    if np.diagonal(matrix).min() <= least:
        return False
    if size > LARGEST_ENUMERATED:
        return None
    unit = matrix / np.diagonal(matrix)
    subsets = (s for k in range(2, size + 1) for s in itertools.combinations(range(size), k))
    return all(np.linalg.det(unit[np.ix_(subset, subset)]) > margin for subset in subsets)


def r_regularity(
    m: np.ndarray, alpha: np.ndarray, beta: np.ndarray, signs: np.ndarray, epsilon: float
) -> tuple[bool | None, str]:
    """Proposition 6.1 for M = ∇Fᵀ∇G⁻ᵀ. `signs` is -1 where the active bound is the upper one."""
    m = signs[:, None] * m * signs
    block = m[np.ix_(alpha, alpha)]
    fails = "Newton's equations may be singular here (not R-regular, Proposition 6.1)"
    only_sufficient = "The condition is only sufficient, so the solution may still be isolated."
    if condition(block) * epsilon > 0.01:
        return False, f"{fails}: the equations of the free rows are singular. {only_sufficient}"
    correction = m[np.ix_(beta, alpha)] @ np.linalg.solve(block, m[np.ix_(alpha, beta)])
    verdict = is_p_matrix(m[np.ix_(beta, beta)] - correction, 100 * epsilon)
    if verdict is None:
        return None, (
            f"The test of Newton's equations (Proposition 6.1) was skipped for size ({len(beta)} "
            f"degenerate rows, limit {LARGEST_ENUMERATED}), and a stricter, quick test failed."
        )
    if verdict:
        return True, "Newton's equations are nonsingular here (R-regular, Proposition 6.1)."
    return False, (
        f"{fails}: some choice of active degenerate rows fails the test. {only_sufficient}"
    )


def s0_regularity(
    m: np.ndarray, positive: np.ndarray, negative: np.ndarray
) -> tuple[bool | None, str]:
    """Proposition 4.4: is D M_RR D an S₀-matrix? That is one linear program."""
    import scipy.optimize  # slow to import

    rows = np.concatenate([positive, negative])
    signs = np.concatenate([np.ones(len(positive)), -np.ones(len(negative))])
    block = signs[:, None] * m[np.ix_(rows, rows)] * signs
    norms = np.abs(block).max(axis=1, keepdims=True)
    block = block / np.where(norms > 0, norms, 1)
    ones = np.ones((1, len(rows)))
    program = scipy.optimize.linprog(0 * ones[0], -block, 0 * ones[0], ones, [1])
    if program.status == 0:
        return True, (
            "The merit function can still fall from here, if bounds are ignored (Proposition 4.4)."
        )
    if program.status == 2:
        return False, (
            "This may be a local minimum of the merit function that is no solution: the test of "
            "Proposition 4.4 does not rule that out."
        )
    return None, "The test for a local minimum of the merit function (Proposition 4.4) broke down."
