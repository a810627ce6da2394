"""F for frictional contact: Alart and Curnier's (1991) equations, in a form without units."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.vectors import max_norm
from gcp_jax._problem.affine import Affine

_NO_FORCE = 1e-12  # beside the speed of separation; a derivative is taken just off the bound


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

    is_affine = False
    has_loop = False
    has_reverse_rule = False

    def __call__(self, x: Array, constants: tuple) -> Array:
        matrix, q, mu = _scaled(x, constants)
        r = _by_contact(x, mu)
        u = _by_contact(matrix @ x + q, mu)
        return jax.vmap(_alart_curnier)(r, u, mu).ravel()

    def along(self, x: Array, constants: tuple, direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: self(x, constants), (x,), (direction,))

    def jacobian(self, x: Array, constants: tuple) -> tuple[Array, Array]:
        """By the chain rule, since each contact's law holds only its own reaction and velocity."""
        matrix, q, mu = _scaled(x, constants)
        r, u, W = (_by_contact(a, mu) for a in (x, matrix @ x + q, matrix.to_dense()))
        by_r, by_u = jax.vmap(jax.jacfwd(_alart_curnier, (0, 1)))(r, u, mu)
        identity = _by_contact(jnp.eye(len(x), dtype=x.dtype), mu)
        terms = (
            by_r[..., k, None] * identity[:, None, k] + by_u[..., k, None] * W[:, None, k]
            for k in range(r.shape[1])
        )
        return self(x, constants), jnp.reshape(sum(terms), (len(x), len(x)))


def _scaled(x: Array, constants: tuple) -> tuple[Any, Array, Array]:
    """W and q in the units of x and of the speed, and the coefficients of friction."""
    contacts, W = parts(constants)
    matrix = Affine(is_sparse=len(W) > 1).matrix((*W, x))
    matrix = matrix.scale_columns(contacts.units / contacts.speed)
    # A slight compliance picks one of the reactions that rigid contacts leave open.
    slight = lax.stop_gradient(contacts.give / jnp.maximum(max_norm(lax.stop_gradient(x)), 1))
    matrix = matrix.plus_diagonal((contacts.compliance + slight) * matrix.diagonal())
    return matrix, contacts.q / contacts.speed, contacts.mu


def _by_contact(array: Array, mu: Array) -> Array:
    return array.reshape(len(mu), len(array) // len(mu) if len(mu) else 2, *array.shape[1:])


def _alart_curnier(r: Array, u: Array, mu: Array) -> Array:
    """One contact's normal velocity, and its friction less that one's projection on the disc."""
    is_open = r[0] < _NO_FORCE * u[0]  # and so has no friction, even if it does not move sideways
    radius = jnp.where(mu >= 0, mu, jnp.nan) * jnp.where(is_open, 0, r[0])
    wanted = r[1:] - u[1:]
    squares = jnp.sum(wanted**2)
    sticks = squares < radius**2
    length = jnp.sqrt(jnp.where(sticks | (squares == 0), 1, squares))
    return jnp.concatenate([u[:1], jnp.where(sticks, u[1:], r[1:] - radius * wanted / length)])
