"""Proves that a traced function is affine in x, from its operations alone."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr

from gcp_jax._tracing import jaxprs

CONSTANT, AFFINE, OTHER = range(3)

# Linear in all their floating-point operands together.
_LINEAR = jaxprs.MOVES | {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type"),
    *("copy", "dynamic_slice", "gather", "dynamic_update_slice", "pvary"),
    *("scatter", "scatter-add", "scatter-sub"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}


def is_affine(jaxpr: Jaxpr, constants: int) -> bool:
    """In the arguments after the first `constants`. False if that cannot be shown."""
    inputs = [CONSTANT if k < constants else AFFINE for k in range(len(jaxpr.invars))]
    return OTHER not in _degrees(jaxpr, inputs)


def _degrees(program: Any, inputs: Sequence[int]) -> list[int]:
    def apply(eqn: Any, *operands: int) -> list[int]:
        if eqn.primitive.name == "jit":
            return _degrees(eqn.params["jaxpr"], operands)
        return [_degree(eqn, operands)] * len(eqn.outvars)

    return jaxprs.walk(program, inputs, apply, lambda _: CONSTANT)


def _degree(eqn: Any, operands: Sequence[int]) -> int:
    name = eqn.primitive.name
    highest = max(operands, default=CONSTANT)
    if highest == CONSTANT:
        return CONSTANT
    if not all(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in eqn.outvars):
        return OTHER
    if name in _LINEAR:
        return highest
    if name in _PRODUCTS:
        return min(sum(operands), OTHER)
    if name == "div" and operands[1] == CONSTANT:
        return highest
    if name == "integer_pow" and eqn.params["y"] == 1:
        return highest
    return OTHER
