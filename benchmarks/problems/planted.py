"""Small QPs, LPs, LCPs and NCPs with planted solutions, posed in bad units.

Every one is F(z) = Mz + q + c z³ over z >= lower in well-scaled units, where the answer is known.
The solver is given it with its rows, columns and costs rescaled.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp

KINDS = "QP", "LP", "LCP", "NCP"
VARIANTS = "plain", "nearly parallel", "repeated", "weakly active"
SPANS = 0, 2, 6  # units are drawn from 10^-span to 10^span
N, ROWS = 5, 7


@dataclasses.dataclass
class Planted:
    kind: str
    variant: np.ndarray
    span: np.ndarray
    M: np.ndarray
    q: np.ndarray
    z: np.ndarray
    is_free: np.ndarray  # the rows of the solution's equations, with one copy of a repeated row
    rows: np.ndarray  # F is posed as rows · F(columns · z)
    columns: np.ndarray
    weights: np.ndarray  # of the loss, which is their product with the first N variables

    @property
    def cubic(self) -> float:
        return 0.3 if self.kind == "NCP" else 0.0


def make(kind: str, count: int, seed: int) -> Planted:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    is_program = kind in ("QP", "LP")
    variant, span = rng.integers(0, len(VARIANTS), count), rng.choice(SPANS, count)
    variant = variant if is_program else np.where(variant == 2, 0, variant)  # x would not be unique
    size = ROWS if is_program else N
    A, root = rng.normal(size=(count, size, N)), rng.normal(size=(count, N, N))
    angle = np.where(variant == 1, 10 ** rng.uniform(-8, -1, count), 0)[:, None]
    A[:, 1] = np.where(np.isin(variant, (1, 2))[:, None], A[:, 0] + angle * A[:, 1], A[:, 1])

    active = N + (variant == 2) if kind == "LP" else rng.integers(2, N, count)
    is_active = np.arange(size) < active[:, None]
    is_weak = (variant == 3)[:, None] & (np.arange(size) == size - 1)
    z = rng.uniform(0.5, 2, (count, size)) * is_active
    f = rng.uniform(0.5, 2, (count, size)) * ~is_active * ~is_weak
    is_free = is_active & ~((variant == 2)[:, None] & (np.arange(size) == 1))
    rows, columns = 10 ** (span[:, None] * rng.uniform(-1, 1, (2, count, size + N * is_program)))
    if is_program:
        P = (root @ root.mT / N + 0.1 * np.eye(N)) * (kind == "QP")
        M = np.block([[P, -A.mT], [A, np.zeros((count, size, size))]])
        z, f = np.c_[rng.normal(size=(count, N)), z], np.c_[np.zeros((count, N)), f]
        is_free = np.c_[np.ones((count, N), bool), is_free]
        cost = 10 ** (span * rng.uniform(-1, 1, count))[:, None]
        rows[:, :N], columns[:, N:] = cost * columns[:, :N], rows[:, N:] / cost
    else:
        M = A @ A.mT / N + (variant != 1)[:, None, None] * (0.1 * np.eye(N) + root - root.mT)
    planted = Planted(
        kind, variant, span, M, f, z, is_free, rows, columns, rng.normal(size=(count, N))
    )
    planted.q = f - np.einsum("bij,bj->bi", M, z) - planted.cubic * z**3
    return planted


def solve(planted: Planted, dtype: Any) -> tuple[gcp.Solution, np.ndarray, np.ndarray]:
    """The results; and in well-scaled units, z and the loss's gradient in the first N of q."""
    rows, columns, kind = planted.rows, planted.columns, planted.kind

    def loss(q: Any, M: Any, rest: Any, cubic: Any, weights: Any) -> tuple[Any, gcp.Solution]:
        if kind == "NCP":
            sol = gcp.solve_ncp(lambda x: M @ x + q + cubic[0] * (cubic[1] * x) ** 3, 0 * q)
        elif kind == "LCP":
            sol = gcp.solve_lcp(M, q)
        else:  # an LP's gradient in its costs is zero, so its loss moves with the right sides
            P, q, rest = (None, rest, q) if kind == "LP" else (M[:N, :N], q, rest)
            sol = gcp.solve_qp(P, q, M[N:, :N], l=-rest)
        return jnp.sum(weights * sol.x), sol

    moving = _moving(kind)
    q, M = rows * planted.q, rows[:, :, None] * planted.M * columns[:, None]
    cubic = np.stack([planted.cubic * rows, columns], axis=1)
    arrays = q[:, moving], M, np.delete(q, moving, 1), cubic, planted.weights * columns[:, :N]
    gradient, sols = jax.vmap(jax.grad(loss, has_aux=True))(*(a.astype(dtype) for a in arrays))
    z = np.asarray(sols.x) if sols.multipliers is None else np.c_[sols.x, -sols.multipliers]
    return sols, z * columns, np.asarray(gradient) * rows[:, moving]


def _moving(kind: str) -> slice:
    return slice(N, None) if kind == "LP" else slice(N)


def backward_errors(planted: Planted, z: np.ndarray) -> np.ndarray:
    f = np.einsum("bij,bj->bi", planted.M, z) + planted.q + planted.cubic * z**3
    is_bounded = np.arange(z.shape[1]) >= z.shape[1] - (N if z.shape[1] == N else ROWS)
    return np.abs(np.where(is_bounded, np.minimum(f, z), f)).max(1) / (1 + np.abs(z).max(1))


def reference(planted: Planted) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, refined in extended precision, and the condition number of its equations."""
    size, is_free = planted.z.shape[1], planted.is_free
    jacobian = planted.M + 3 * planted.cubic * planted.z[:, None] ** 2 * np.eye(size)
    system = np.where(is_free[:, None] & is_free[..., None], jacobian, np.eye(size)).mT
    b = -np.pad(planted.weights, ((0, 0), (0, size - N))) * is_free
    inverse, gradient = np.linalg.pinv(system, rtol=1e-18), np.zeros_like(b, np.longdouble)
    for _ in range(3):
        left = b - np.einsum("bij,bj->bi", system.astype(np.longdouble), gradient)
        gradient += np.einsum("bij,bj->bi", inverse, left)
    return gradient[:, _moving(planted.kind)].astype(float), np.linalg.cond(system)
