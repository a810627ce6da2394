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
SETTINGS = "cold", "small F", "warm start", "far bounds"
SPANS = 0, 2, 6  # units are drawn from 10^-span to 10^span
N, ROWS = 5, 7


@dataclasses.dataclass
class Planted:
    kind: str
    variant: np.ndarray
    angle: np.ndarray  # between the first two rows, if they are nearly parallel; otherwise 1
    M: np.ndarray
    q: np.ndarray
    z: np.ndarray
    is_free: np.ndarray  # the rows of the solution's equations, with one copy of a repeated row
    rows: np.ndarray  # F is posed as rows · F(columns · z)
    columns: np.ndarray
    weights: np.ndarray  # of the loss, which is their product with the first N variables
    setting: np.ndarray
    start: np.ndarray
    far: np.ndarray  # the size of the bounds that stand for none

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
    weights, setting = rng.normal(size=(count, N)), rng.integers(0, len(SETTINGS), count)
    is_small, is_warm = (np.isin(setting, names)[:, None] for names in ((1, 2), 2))
    rows = rows * np.where(is_small & (span < 6)[:, None], 1e-9, 1)
    start = is_warm * z[:, :N] * rng.uniform(0.97, 1.03, (count, N))
    far = np.where(setting == 3, rng.choice([1e8, 1e15, 2e19], count), np.inf)
    angle = np.where(variant == 1, angle[:, 0], 1)
    planted = Planted(
        kind, variant, angle, M, f, z, is_free, rows, columns, weights, setting, start, far
    )
    planted.q = f - np.einsum("bij,bj->bi", M, z) - planted.cubic * z**3
    return planted


def solve(planted: Planted, dtype: Any) -> tuple[gcp.Solution, np.ndarray, np.ndarray]:
    """The results; and in well-scaled units, z and the loss's gradient in the first N of q."""
    rows, columns, kind = planted.rows, planted.columns, planted.kind

    def loss(q: Any, M: Any, rest: Any, cubic: Any, weights: Any, x0: Any, far: Any) -> tuple:
        if kind == "NCP":
            sol = gcp.solve_mcp(lambda x: M @ x + q + cubic[0] * (cubic[1] * x) ** 3, x0, upper=far)
        elif kind == "LCP":
            sol = gcp.solve_lcp(M, q, x0, upper=far)
        else:  # an LP's gradient in its costs is zero, so its loss moves with the right sides
            P, q, rest = (None, rest, q) if kind == "LP" else (M[:N, :N], q, rest)
            sol = gcp.solve_qp(P, q, M[N:, :N], -rest, x0=x0, lower=-far, upper=far)
        return jnp.sum(weights * sol.x), sol

    moving = _moving(kind)
    q, M = rows * planted.q, rows[:, :, None] * planted.M * columns[:, None]
    cubic = np.stack([planted.cubic * rows, columns], axis=1)
    arrays = q[:, moving], M, np.delete(q, moving, 1), cubic, planted.weights * columns[:, :N]
    arrays += planted.start / columns[:, :N], planted.far[:, None] / columns[:, :N]
    gradient, sols = jax.vmap(jax.grad(loss, has_aux=True))(*(a.astype(dtype) for a in arrays))
    z = np.asarray(sols.x) if sols.multipliers is None else np.c_[sols.x, -sols.multipliers]
    return sols, z * columns, np.asarray(gradient) * rows[:, moving]


def _moving(kind: str) -> slice:
    return slice(N, None) if kind == "LP" else slice(N)


def backward_errors(planted: Planted, z: np.ndarray) -> np.ndarray:
    f = np.einsum("bij,bj->bi", planted.M, z) + planted.q + planted.cubic * z**3
    is_bounded = np.arange(z.shape[1]) >= z.shape[1] - (N if z.shape[1] == N else ROWS)
    terms = np.einsum("bij,bj->bi", abs(planted.M), abs(z)) + 3 * planted.cubic * abs(z) ** 3
    f, z = f / np.maximum(terms, 1), z / np.abs(z).sum(1, keepdims=True).clip(1)
    return np.abs(np.where(is_bounded, np.minimum(f, z), f)).max(1)


def reference(planted: Planted, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, refined in extended precision, and the condition number of its equations.

    A matrix that is given as data has the gradient of its rounded entries.
    """
    size, is_free = planted.z.shape[1], planted.is_free
    jacobian = planted.M + 3 * planted.cubic * planted.z[:, None] ** 2 * np.eye(size)
    if planted.kind != "NCP":
        rows, columns = planted.rows[:, :, None], planted.columns[:, None]
        jacobian = (rows * planted.M * columns).astype(dtype).astype(np.longdouble) / rows / columns
    exact = np.where(is_free[:, None] & is_free[..., None], jacobian, np.eye(size)).mT
    system = exact.astype(float)
    b = -np.pad(planted.weights, ((0, 0), (0, size - N))) * is_free
    inverse, gradient = np.linalg.pinv(system, rtol=1e-18), np.zeros_like(b, np.longdouble)
    for _ in range(12):
        left = b - np.einsum("bij,bj->bi", exact.astype(np.longdouble), gradient)
        gradient += np.einsum("bij,bj->bi", inverse, left)
    return gradient[:, _moving(planted.kind)].astype(float), np.linalg.cond(system)


@dataclasses.dataclass
class Singular:
    """Monotone LCPs of integers with Mv = 0 for a v >= 0, in units that are powers of two.

    Each has either a ray of solutions along v, or none, since v·(Mx + q) < 0 everywhere. A last
    variable, in no other row, is up to a million times as large as the rest.
    """

    M: np.ndarray
    q: np.ndarray
    is_solvable: np.ndarray
    start: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def make(cls, count: int, seed: int) -> "Singular":
        rng = np.random.default_rng(seed)
        v = np.c_[np.ones(count), rng.integers(0, 3, (count, N - 2))]
        B = rng.integers(-2, 3, (count, N - 2, N - 1)) * (rng.random((count, N - 2, N - 1)) < 0.7)
        B[..., 0] = -np.einsum("bij,bj->bi", B[..., 1:], v[:, 1:])
        S = np.triu(rng.integers(-1, 2, (count, N - 2, N - 2)), 1)
        M = np.pad(B.mT @ (np.eye(N - 2) + S - S.mT) @ B, ((0, 0), (0, 1), (0, 1)))
        M[:, -1, -1], is_solvable = 1, rng.random(count) < 0.5
        z = np.c_[rng.integers(0, 3, v.shape), rng.choice([1, 2.0**20], count)]
        v = np.pad(v, ((0, 0), (0, 1)))
        q = rng.integers(0, 3, z.shape) * (z + v == 0) - np.einsum("bij,bj->bi", M, z)
        q[:, 0] -= ~is_solvable
        span = rng.choice([0, 7, 20], count)[:, None]
        rows, columns = 2.0 ** np.round(span * rng.uniform(-1, 1, (2, count, N)))
        rows *= np.where(rng.random((count, 1)) < 0.3, 2.0**-30, 1)
        start = v * rng.choice([0, 0, 1, 2.0**24], (count, 1)) * ~is_solvable[:, None]
        return cls(M, q, is_solvable, start, rows, columns)

    def solve(self, dtype: Any, is_curved: bool) -> tuple[gcp.Solution, np.ndarray]:
        """The results, and their residuals in the integers' units, without the last variable."""

        def one(M: Any, q: Any, x0: Any) -> gcp.Solution:
            if is_curved:  # the same values, from operations that do not show it to be affine
                return gcp.solve_ncp(lambda x: M @ jnp.where(x < 0, -x, x) + q, x0)
            return gcp.solve_lcp(M, q, x0)

        M, q = self.rows[..., None] * self.M * self.columns[:, None], self.rows * self.q
        sols = jax.vmap(one)(*(a.astype(dtype) for a in (M, q, self.start / self.columns)))
        z = np.asarray(sols.x, np.longdouble) * self.columns
        return sols, np.abs(np.minimum(z, (self.M * z[:, None]).sum(2) + self.q))[:, :-1].max(1)
