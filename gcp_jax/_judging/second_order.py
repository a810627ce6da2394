"""The second-order test at a KKT point."""

import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg import curvature
from gcp_jax._linalg.vectors import indices
from gcp_jax._paper.problem import Point
from gcp_jax._problem.model import Instances


def at_minimum(instances: Instances, point: Point, needed: Array) -> Array:
    """Whether no player has downward curvature along the constraints and bounds that push on it."""
    jacobian, near = instances.jacobians(point).f, 10 * instances.tol
    gap = jnp.minimum(point.x - instances.lower, instances.upper - point.x)
    is_held = (gap <= near) & (jnp.abs(point.f) > near) | (instances.lower == instances.upper)
    is_active = (indices(gap) >= instances.model.primal) & (gap > near)
    passes = jnp.ones_like(needed)
    for player, (start, stop) in enumerate(instances.model.players):
        binds = is_active
        for owner, first, end in instances.model.own_rows:
            binds &= owner == player or (indices(gap) < first) | (indices(gap) >= end)
        if start < stop:
            passes &= curvature.has_no_descent(
                jacobian, slice(start, stop), ~is_held, binds, needed
            )
    return passes
