"""Which operations may go into a CPU kernel, where one that needs XLA's runtime cannot compile."""

from typing import Any

from gcp_jax._tracing import jaxprs

_SAFE = jaxprs.ELEMENTWISE | jaxprs.MOVES | jaxprs.BRANCHING | {"optimization_barrier"}
_SAFE |= {"jit", "closed_call", "custom_jvp_call", "iota", "empty", "empty2"}
_SAFE |= {"gather", "dynamic_slice", "dynamic_update_slice", "cumsum", "argmax", "argmin", "reduce"}
_SAFE |= {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "reduce_prod"}
_SAFE_TYPES = {"bool", "int32", "int64", "uint32", "float32", "float64"}
# Their size is not their work.
_PASSING = {"jit", "while", "scan", "cond", "dynamic_update_slice", "optimization_barrier"}

_LARGEST_REDUCED = 4000  # XLA hands larger sums to a library
_LARGEST_MULTIPLIED = 40_000
_LARGEST_SERIAL = 2**18  # XLA shares larger operations among the cores


def is_safe(eqn: Any) -> bool:
    """Whether an equation is, with all those within it."""
    has_entries = all(getattr(atom.aval, "size", 0) != 0 for atom in eqn.invars)
    return has_entries and not eqn.effects and all(map(_is_listed, jaxprs.within(eqn)))


def _is_listed(eqn: Any) -> bool:
    name = eqn.primitive.name
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    for aval in avals:
        if str(getattr(aval, "dtype", None)) not in _SAFE_TYPES or not isinstance(aval.size, int):
            return False
    size = max((aval.size for aval in avals), default=0)
    if name == "bitcast_convert_type":
        return avals[0].shape == avals[1].shape and size <= _LARGEST_SERIAL
    if name == "dot_general":  # with a vector; anything but a true matrix may become a sum
        vector, other = sorted((aval.shape for aval in avals[:2]), key=len)
        is_matrix = len(other) == 2 and min(other) > 1 and eqn.outvars[0].aval.ndim == 1
        is_plain = is_matrix and not any(eqn.params["dimension_numbers"][1])
        return len(vector) <= 1 and size <= (_LARGEST_MULTIPLIED if is_plain else _LARGEST_REDUCED)
    # No library knows the sums of `reductions`.
    if name == "reduce" and len(eqn.params["jaxpr"].eqns) > 1:
        return size <= _LARGEST_SERIAL
    if name.startswith(("reduce", "cum", "arg")):
        return name in _SAFE and size <= _LARGEST_REDUCED
    is_light = name in _PASSING or all(var.aval.size <= _LARGEST_SERIAL for var in eqn.outvars)
    return name in _SAFE and is_light
