"""The different solutions that many starts have found."""

import numbers
from typing import Any

import jax
import numpy as np

from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._solution import Solution
from gcp_jax._tolerances import epsilon, noise


def distinct(solutions: Solution, *, rtol: float = 1e-3) -> Solution:
    """The successes of a batch whose x differ, the most often found first.

    It runs on the host, and compiles nothing. Solutions that are not isolated, such as those along
    a ray, count as many.

    Args:
        solutions: A batch, as from `jax.vmap` over starts. It may have several leading axes.
        rtol: Two values of a variable are the same within this share of their size, or within the
            `resolution` of their solves. Neither depends on the units.

    Returns:
        A smaller batch, of NumPy arrays. Each entry is the one of its kind with the least residual.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> import gcp_jax as gcp
        >>> solve = lambda x0: gcp.solve_ncp(lambda x: (x - 1) * (x - 3), x0)
        >>> print(gcp.distinct(jax.vmap(solve)(jnp.array([4.0, 5.0, 6.0, 0.0]))).x.round(3))
        [3. 0.]
    """
    _check(solutions, rtol)
    axes = np.ndim(solutions.success)
    count = np.size(solutions.success)
    batch = jax.tree.map(lambda a: np.reshape(np.asarray(a), (count, *a.shape[axes:])), solutions)
    x = _as_rows(batch.x, batch.residual)
    reported = None if batch.resolution is None else _as_rows(batch.resolution, batch.residual)
    blur = resolution(x, reported)
    reach = (rtol / 2 + 4 * epsilon(x)) * np.abs(x) + blur
    left = np.flatnonzero(batch.success)
    left = left[np.argsort(batch.residual[left], kind="stable")]
    firsts = []
    counts = []
    while len(left):
        is_same = (np.abs(x[left] - x[left[0]]) <= reach[left] + reach[left[0]]).all(1)
        is_same[0] = True  # even if it holds NaN
        # The first may have less blur than others of its kind, by chance.
        widest = left[is_same][np.argmax(blur[left[is_same]].sum(1))]
        is_same |= (np.abs(x[left] - x[widest]) <= blur[left] + 2 * blur[widest]).all(1)
        firsts.append(left[0])
        counts.append(is_same.sum())
        left = left[~is_same]
    chosen = np.array(firsts, int)[np.argsort(-np.array(counts, int), kind="stable")]
    return jax.tree.map(lambda a: a[chosen], batch)


def resolution(x: Any, reported: Any) -> Any:
    """Of flat solutions. If none is reported, x was computed in float64 and then rounded."""
    if reported is not None:
        return reported
    return 16 * epsilon(x) * abs(x) + noise(np.float64) * abs(x).max(-1, keepdims=True, initial=0)


def _as_rows(tree: Any, like: np.ndarray) -> np.ndarray:
    leaves = [a.reshape(len(a), int(np.prod(a.shape[1:]))) for a in jax.tree.leaves(tree)]
    return np.hstack([np.zeros((len(like), 0), like.dtype), *leaves])


def _check(solutions: Solution, rtol: float) -> None:
    if not isinstance(solutions, Solution):
        raise TypeError(
            f"solutions must be a Solution, not {type(solutions).__name__}. Pass the whole result "
            "of jax.vmap(solve)(starts)."
        )
    if is_traced(solutions):
        raise TypeError("solutions is traced, but distinct needs values. Call it outside jit.")
    if not np.ndim(solutions.success):
        raise ValueError("solutions is one instance. Make a batch with jax.vmap(solve)(starts).")
    if isinstance(rtol, bool) or not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < np.inf):
        raise ValueError(f"rtol must be a finite number, 0 or more, not {rtol!r}.")
