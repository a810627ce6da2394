"""What a user's function may not hold.

The solver calls it from a loop that is built only when the program is lowered, outside the context
of the caller's `vmap`, `checkify` or `jit`.
"""

import re

import jax

from gcp_jax._tracing.closures import Program
from gcp_jax._tracing.jaxprs import operations


def check_operations(name: str, program: Program) -> None:
    if not program.effects:
        return
    for effect in program.effects:
        axis = getattr(effect, "name", None) if "Axis" in type(effect).__name__ else None
        if axis is not None and axis not in jax.sharding.get_abstract_mesh().manual_axes:
            raise ValueError(
                f"{name} uses the axis name {axis!r} of an enclosing vmap, but each instance is "
                "solved on its own. Call psum, axis_index and the like before the solve, and pass "
                "their results in args."
            )
    if any(re.search("MutableArray|Read|Write|Accum", type(e).__name__) for e in program.effects):
        raise TypeError(
            f"{name} uses a mutable array from jax.new_ref, which the solver's loop cannot hold. "
            "Write array.at[index].set(value) in its place."
        )
    if any(type(effect).__name__.startswith("Ordered") for effect in program.effects):
        raise ValueError(
            f"{name} has a print or a callback with ordered=True, but the solver keeps no order "
            "among its evaluations. Leave out ordered=True."
        )
    for eqn in operations(program.jaxpr):
        if eqn.primitive.name == "check" and not eqn.params["debug"]:
            raise ValueError(
                f"{name} calls checkify.check, and checkify cannot see inside the solver's loop. "
                "Check the parameters before the solve, and the solution after it."
            )
