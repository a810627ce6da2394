"""Proves that a traced function is affine in x, from its operations alone."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal

CONSTANT, AFFINE, OTHER = range(3)

# Linear in all their floating-point operands together.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type"),
    *("reshape", "broadcast_in_dim", "squeeze", "transpose", "rev", "slice", "pad", "copy"),
    *("concatenate", "stack", "unstack", "split", "tile", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "scatter", "scatter-add", "scatter-sub", "pvary"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}


def is_affine(jaxpr: Jaxpr, constants: int) -> bool:
    """In the arguments after the first `constants`. False if that cannot be shown."""
    inputs = [CONSTANT if k < constants else AFFINE for k in range(len(jaxpr.invars))]
    return OTHER not in _degrees(jaxpr, inputs)


def _degrees(jaxpr: Jaxpr, inputs: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        return CONSTANT if isinstance(atom, Literal) else known.get(atom, CONSTANT)

    eqns: list[Any] = jaxpr.eqns
    for eqn in eqns:
        operands = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name == "jit":
            results = _degrees(eqn.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(eqn, operands)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _degree(eqn: Any, operands: list[int]) -> int:
    name, highest = eqn.primitive.name, max(operands, default=CONSTANT)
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
