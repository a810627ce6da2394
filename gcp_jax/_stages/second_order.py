"""The second-order test at a KKT point."""

import jax.numpy as jnp
from jax import Array

from gcp_jax._boundary.model import Instances
from gcp_jax._linalg import curvature
from gcp_jax._linalg.lanes import indices
from gcp_jax._method.problem import Point


def at_minimum(instances: Instances, point: Point, players: list[slice], needed: Array) -> Array:
    """Whether no player has downward curvature along the constraints and bounds that push on it."""
    jacobian, near = instances.jacobians(point).f, 10 * instances.tol
    gap = jnp.minimum(point.x - instances.lower, instances.upper - point.x)
    is_held = (gap <= near) & (jnp.abs(point.f) > near) | (instances.lower == instances.upper)
    is_active = (indices(gap) >= instances.model.primal) & (gap > near)
    tests = [
        curvature.has_no_descent(jacobian, own, ~is_held, is_active, needed) for own in players
    ]
    return jnp.all(jnp.stack(tests), axis=0)
