"""Signs for the equations, the rows without bounds, that do not depend on how they were written.

A ridge or a proximal term helps only if F rises with G. So an equation gets the sign that makes its
diagonal entry positive or, where that is zero, makes the Jacobian skew, as in a KKT system.
"""

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._linalg.vectors import irregular, is_largest
from gcp_jax._problem.task import Task


def signs(task: Task, jacobians: Jacobians) -> Array:
    """±1 for each row of F."""
    ones = jnp.ones_like(task.x0)
    if not task.model.has_equations or not task.model.has_entries:
        return ones
    return only_if(task.is_equation.any(), lambda: _signs(jacobians, task.is_equation, ones), ones)


def _signs(jacobians: Jacobians, is_equation: Array, ones: Array) -> Array:
    of_f, of_g = jacobians
    diagonal = jnp.sign(of_f.diagonal())
    couplings = of_f.times_transpose()
    generic = irregular(ones)
    last_resort = jnp.where(of_f @ generic < 0, -ones, ones)
    if of_g is not None:  # x and G pair off only where ∇G has a diagonal
        diagonal = diagonal * jnp.sign(of_g.diagonal())

    def spread(known: Array) -> Array:
        votes = -jnp.sign(couplings @ (known * generic))
        is_open = known == 0
        has_vote = is_open & (jnp.abs(votes) == 1)
        # With no vote anywhere, one coupled row is settled, or else all that are left.
        is_coupled = is_open & (couplings.term_sizes(is_open.astype(ones.dtype)) > 0)
        is_first = is_coupled & is_largest(is_coupled)
        is_settled = jnp.where(jnp.any(is_coupled), is_first, is_open)
        is_settled &= ~jnp.any(has_vote)
        return jnp.where(has_vote, votes, jnp.where(is_settled, last_resort, known))

    known = jnp.where(is_equation, diagonal, 1)
    return lax.while_loop(lambda known: jnp.any(known == 0), spread, known)
