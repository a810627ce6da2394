"""F for frictional contact: Alart and Curnier's (1991) equations, in a form without units."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.vectors import max_norm
from gcp_jax._problem.affine import Affine


class Contacts(NamedTuple):
    """The constants of `Coulomb`, before those of W."""

    q: Array
    mu: Array
    compliance: Array  # of each row
    units: Array  # of the reactions
    speed: Array  # the unit of the velocities
    give: Array  # the largest velocity that the vanishing compliance may cause

    def velocities(self, W: tuple, r: Array) -> Array:
        matrix = Affine(is_sparse=len(W) > 1).matrix((*W, r))
        return matrix @ r + self.compliance * matrix.diagonal() * r + self.q


def parts(constants: tuple) -> tuple[Contacts, tuple]:
    count = len(Contacts._fields)
    return Contacts(*constants[:count]), constants[count:]


@dataclasses.dataclass(frozen=True)
class Coulomb:
    """It is written for any precision. x is the reactions in their units."""

    is_affine, has_loop, has_reverse_rule = False, False, False

    def __call__(self, x: Array, constants: tuple) -> Array:
        contacts, W = parts(constants)
        u = contacts.velocities(W, contacts.units * x) / contacts.speed
        # A slight compliance picks one of the reactions that rigid contacts leave open.
        slight = lax.stop_gradient(contacts.give / jnp.maximum(max_norm(lax.stop_gradient(x)), 1))
        mobility = Affine(is_sparse=len(W) > 1).matrix((*W, x)).diagonal()
        u += slight * mobility * contacts.units / contacts.speed * x
        shape = (len(contacts.mu), -1) if len(x) else (0, 2)
        return _alart_curnier(x.reshape(shape), u.reshape(shape), contacts.mu)

    def along(self, x: Array, constants: tuple, direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: self(x, constants), (x,), (direction,))

    def jacobian(self, x: Array, constants: tuple) -> tuple[Array, Array]:
        return self(x, constants), jax.jacfwd(self)(x, constants)


def _alart_curnier(r: Array, u: Array, mu: Array) -> Array:
    """The normal velocity, and how far friction is from its projection onto the cone's disc."""
    wanted, radius = r[:, 1:] - u[:, 1:], jnp.where(mu >= 0, mu, jnp.nan)[:, None] * r[:, :1]
    squares = jnp.sum(wanted**2, axis=1, keepdims=True)
    sticks = squares < radius**2
    length = jnp.sqrt(jnp.where(sticks | (squares == 0), 1, squares))
    friction = jnp.where(sticks, u[:, 1:], r[:, 1:] - radius * wanted / length)
    return jnp.concatenate([u[:, :1], friction], axis=1).ravel()
