"""The different solutions that many starts have found."""

import numbers

import jax
import numpy as np

from gcp_jax._solution import Solution
from gcp_jax._tolerances import default_tolerance


def distinct(solutions: Solution, *, rtol: float = 1e-3) -> Solution:
    """The successes of a batch whose x differ, the most often found first.

    It runs on the host, and compiles nothing. Solutions that are not isolated, such as those along
    a ray, count as many.

    Args:
        solutions: A batch, as from `jax.vmap` over starts. It may have several leading axes.
        rtol: Two values of a variable are the same within this share of the larger. Near zero they
            are also the same within a tenth of that share of x's largest entry, or of 1 if less.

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
    axes, count = np.ndim(solutions.success), np.size(solutions.success)
    batch = jax.tree.map(lambda a: np.reshape(np.asarray(a), (count, *a.shape[axes:])), solutions)
    leaves = [a.reshape(count, int(np.prod(a.shape[1:]))) for a in jax.tree.leaves(batch.x)]
    x = np.hstack([np.zeros((count, 0), batch.residual.dtype), *leaves])
    left = np.flatnonzero(batch.success)
    left, firsts, counts = left[np.argsort(batch.residual[left], kind="stable")], [], []
    while len(left):
        is_same = _is_same(x[left], x[left[0]], rtol)
        firsts.append(left[0])
        counts.append(is_same.sum())
        left = left[1:][~is_same[1:]]
    chosen = np.array(firsts, int)[np.argsort(-np.array(counts, int), kind="stable")]
    return jax.tree.map(lambda a: a[chosen], batch)


def _is_same(points: np.ndarray, other: np.ndarray, rtol: float) -> np.ndarray:
    sizes = np.maximum(np.abs(points), np.abs(other))
    largest = sizes.max(axis=1, keepdims=True, initial=0)
    noise = 4 * np.finfo(sizes.dtype).eps * largest + default_tolerance(sizes.dtype) / 10
    return (np.abs(points - other) <= rtol * (sizes + np.minimum(largest, 1) / 10) + noise).all(1)


def _check(solutions: Solution, rtol: float) -> None:
    if not isinstance(solutions, Solution):
        raise TypeError(
            f"solutions must be a Solution, not {type(solutions).__name__}. Pass the whole result "
            "of jax.vmap(solve)(starts)."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(solutions)):
        raise TypeError("solutions is traced, but distinct needs values. Call it outside jit.")
    if not np.ndim(solutions.success):
        raise ValueError("solutions is one instance. Make a batch with jax.vmap(solve)(starts).")
    if isinstance(rtol, bool) or not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < np.inf):
        raise ValueError(f"rtol must be a finite number, 0 or more, not {rtol!r}.")
