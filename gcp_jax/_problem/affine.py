"""F = Mx + q, for a matrix that the user gave."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import Target
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.host import OnHost
from gcp_jax._linalg.kkt import Blocks, Kkt
from gcp_jax._linalg.matrix import Stored
from gcp_jax._linalg.sparse import Sparse
from gcp_jax._linalg.sparse.structure import Structure


@dataclasses.dataclass(frozen=True)
class Affine:
    """Its constants are (M, q), or (rows, columns, entries, q) for a sparse M.

    With a structure, they are its table of entries and q.
    """

    is_sparse: bool
    structure: Structure | None = dataclasses.field(default=None, kw_only=True)
    is_affine = True
    has_loop = False
    has_reverse_rule = False

    def _stored(self, parts: Sequence, size: int, target: Target) -> Stored:
        if self.structure:
            return Sparse(parts[0], target, self.structure)
        if self.is_sparse:
            return OnHost(parts[2], target, parts[0], parts[1], size)
        return Dense(parts[0], target)

    def matrix(self, constants: tuple, target: Target = Target.CPU) -> Any:
        return self._stored(constants, len(constants[-1]), target)

    def __call__(self, x: Array, constants: tuple) -> Array:
        return self.matrix(constants) @ x + constants[-1]

    def along(self, x: Array, constants: tuple, direction: Array) -> tuple[Array, Array]:
        return self(x, constants), self.matrix(constants) @ direction


@dataclasses.dataclass(frozen=True)
class Quadratic(Affine):
    """A QP's KKT system. Its constants are an `Affine`'s without twins; if A is tall, (P, A, q)."""

    primal: int
    twins: int
    has_bounds: bool = True  # whether x may have any
    has_equalities: bool = False  # whether a row may be one
    may_be_definite: bool = True  # whether P may be positive definite where the equalities hold
    has_start: bool = False  # whether the user gave x0

    def matrix(self, constants: tuple, target: Target = Target.CPU) -> Kkt:
        *parts, q = constants
        core: Any = self._stored(parts, len(q) - self.twins, target)
        core = Blocks(core, parts[1]) if len(parts) == 2 else core
        ones = jnp.ones_like(q)
        return Kkt(core, self.primal, self.twins, ones, ones, jnp.zeros_like(q), is_plain=True)
