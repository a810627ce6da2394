"""Units that balance the Jacobian: F becomes `f` F, G becomes G / `g`, and x is x / `step`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._linalg.vectors import positive_or_one
from gcp_jax._paper.reformulation import Slacks


class Scaling(NamedTuple):
    f: Array
    step: Array
    of_g: Array | None  # None for G(x) = x, which is in the units of the step

    @classmethod
    def identity(cls, like: Array, g_is_x: bool) -> "Scaling":
        ones = jnp.ones_like(like)
        return cls(ones, ones, None if g_is_x else ones)

    @classmethod
    def of(cls, jacobians: Jacobians, rows: Array, columns: Array) -> "Scaling":
        """From the factors that equilibrate F's Jacobian."""
        if jacobians.g is None:
            return cls(rows, columns, None)
        return cls(rows, columns, positive_or_one(jacobians.g.scale_columns(columns).row_norms()))

    @property
    def g(self) -> Array:
        return self.step if self.of_g is None else self.of_g

    def slacks(self, plain: Slacks) -> Slacks:
        above = None if plain.above is None else plain.above / self.g
        return Slacks(self.f * plain.f, plain.below / self.g, above, plain.fixed)

    def jacobians(self, plain: Jacobians) -> Jacobians:
        of_g = plain.g and plain.g.scale_rows(1 / self.g).scale_columns(self.step)
        return Jacobians(plain.f.scale_rows(self.f).scale_columns(self.step), of_g)
