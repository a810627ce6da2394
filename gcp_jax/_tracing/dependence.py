"""Which entries of a linear program's output can depend on which entries of its input.

It reads the program of a derivative, so custom rules count as they act. Every rule errs on the side
of more entries, and an operation without a rule couples all that it is given.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from gcp_jax._tracing import dependence_rules as rules
from gcp_jax._tracing import jaxprs
from gcp_jax._tracing.dependence_rules import Value

_MOST_UNROLLED = 100_000  # operations of a scan
_MOST_ROUNDS = 32  # in the search for what a loop's state can come to depend on
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


def known(array: Any) -> Value:
    return Value(np.shape(array), contents=lambda: array)


def follow(program: Any, inputs: Sequence[Value]) -> list[Value]:
    return jaxprs.walk(program, inputs, _apply, known)


def _apply(eqn: Any, *operands: Value) -> list[Value]:
    name = eqn.primitive.name
    params = eqn.params
    shapes = [var.aval.shape for var in eqn.outvars]
    if name in _CALLS:
        return follow(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], operands)
    if not eqn.effects and all(operand.contents for operand in operands):
        results = functools.cache(lambda: rules.evaluate(eqn, [a.array() for a in operands]))
        item = lambda k: results()[k]  # noqa: E731
        return [Value(shape, contents=partial(item, k)) for k, shape in enumerate(shapes)]
    if all(operand.sources is None for operand in operands):
        return [Value(shape) for shape in shapes]
    if name == "cond":
        outcomes = [follow(branch, operands[1:]) for branch in params["branches"]]
        return [rules.either(values) for values in zip(*outcomes, strict=True)]
    if name == "while":
        _, constants, state = jaxprs.while_parts(eqn, operands)
        return _settled(lambda state: follow(params["body_jaxpr"], constants + state), state)
    if name == "scan":
        return _scan(eqn, operands)
    sources = rules.sources_of(eqn, list(operands))
    return [Value(*pair) for pair in zip(shapes, sources, strict=True)]


def _settled(body: Callable[[list[Value]], list[Value]], state: list[Value]) -> list[Value]:
    """The state of a loop after any number of passes."""

    def count(state: list[Value]) -> int:
        return sum(value.sources.nnz for value in state if value.sources is not None)

    state = [dataclasses.replace(value, contents=None) for value in state]
    for rounds in range(_MOST_ROUNDS * (1 + len(state))):
        after = [rules.either(pair) for pair in zip(state, body(state), strict=True)]
        if count(after) == count(state):
            return state
        # A state that keeps spreading is taken to mix fully, which settles it.
        state = after if rounds < _MOST_ROUNDS else [rules.mixed(value) for value in after]
    raise NotImplementedError("a loop's dependence on x does not settle")


def _scan(eqn: Any, operands: Sequence[Value]) -> list[Value]:
    body = eqn.params["jaxpr"]
    length = eqn.params["length"]
    constants, state, xs = jaxprs.scan_parts(eqn, operands)
    carried = len(state)
    if 0 < length * len(body.eqns) <= _MOST_UNROLLED:
        steps = {}
        for step in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            results = follow(body, constants + state + [_slice(x, step) for x in xs])
            state = results[:carried]
            steps[step] = results[carried:]
            for value in state:  # or a counter's contents would nest as deep as the loop is long
                if value.contents:
                    value.array()
        ys = list(zip(*(steps[step] for step in range(length)), strict=True))
    else:
        anywhere = [rules.mixed(x, x.shape[1:]) for x in xs]
        state = _settled(lambda state: follow(body, constants + state + anywhere)[:carried], state)
        ys = [(y,) * length for y in follow(body, constants + state + anywhere)[carried:]]
    stacked = zip(eqn.outvars[carried:], ys, strict=True)
    return state + [Value(var.aval.shape, rules.stacked(parts)) for var, parts in stacked]


def _slice(value: Value, step: int) -> Value:
    size = math.prod(value.shape[1:])
    if value.contents:
        return known(value.array()[step])
    if value.sources is None:
        return Value(value.shape[1:])
    return Value(value.shape[1:], value.sources[step * size : (step + 1) * size])


def independent(size: int) -> Value:
    """The input whose entries are followed."""
    return Value((size,), scipy.sparse.eye_array(size, dtype=bool, format="csr"))
