"""The one walk through a traced program, on which every analysis and rewrite of one is built."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

BRANCHING = {"while", "scan", "cond"}
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "exp2", "expm1", "log", "log1p"),
    *("sin", "cos", "tan", "tanh", "logistic", "erf", "atan", "atan2", "floor", "ceil", "round"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "is_finite", "select_n"),
    *("convert_element_type", "copy", "stop_gradient"),
}
# These only move entries.
MOVES = {"reshape", "broadcast_in_dim", "squeeze", "transpose", "rev", "slice", "pad", "tile"}
MOVES |= {"concatenate", "stack", "unstack", "split"}
_NAMELESS = jax.make_jaxpr(lambda: ())().jaxpr.debug_info.with_unknown_names()


def walk(
    program: Any, inputs: Sequence, apply: Callable[..., Sequence], constant: Callable | None = None
) -> list:
    """The outputs of a program, when it is run on values of any kind.

    `apply(eqn, *operands)` gives an equation's results. `constant(array)` gives the value that
    stands for a literal or a constant; by default that is the array.
    """
    jaxpr = getattr(program, "jaxpr", program)
    constants = map(constant or (lambda a: a), getattr(program, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        if isinstance(atom, Var):
            return known[atom]
        return constant(np.asarray(atom.val, atom.aval.dtype)) if constant else atom.val

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def reached(program: Any, flags: Any) -> list[bool]:
    """Which outputs may depend on the inputs that are flagged."""
    return walk(program, flags, lambda eqn, *own: [any(own)] * len(eqn.outvars), lambda _: False)


def operations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield from within(eqn)


def within(eqn: Any) -> Iterator[Any]:
    """An equation, and all those inside it."""
    yield eqn
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield from operations(item)


def program_of(inputs: list, outputs: list, eqns: list) -> Jaxpr:
    """A program that holds no values."""
    effects = frozenset().union(*(eqn.effects for eqn in eqns))
    return Jaxpr([], inputs, outputs, eqns, effects, _NAMELESS)


def evaluate(jaxpr: Jaxpr, *inputs: Any) -> list:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*inputs)


def bind(eqn: Any, *operands: Any) -> list:
    """The results of one equation."""
    inputs = [Var(atom.aval) for atom in eqn.invars]
    return evaluate(program_of(inputs, eqn.outvars, [eqn.replace(invars=inputs)]), *operands)


def rewritten(rule: Callable[[Any], Callable | None], program: Any, *inputs: Any) -> list:
    """Evaluates a program, with `rule(eqn)` in place of each equation for which there is one."""
    run = partial(rewritten, rule)

    def apply(eqn: Any, *operands: Any) -> Sequence:
        if replacement := rule(eqn):
            return replacement(*operands)
        if not any(map(rule, within(eqn))):
            return bind(eqn, *operands)
        if eqn.primitive.name == "jit":
            return run(eqn.params["jaxpr"], *operands)
        return bind(with_bodies_run_by(run, eqn), *operands)

    return walk(program, inputs, apply)


def with_bodies_run_by(run: Callable[..., list], eqn: Any) -> Any:
    """A loop or a branch, with each of its programs traced anew as `run(program, *arguments)`."""

    def traced(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(traced, value))
        if not isinstance(value, ClosedJaxpr):
            return value
        return jax.make_jaxpr(partial(run, value))(*value.in_avals)

    if eqn.primitive.name not in BRANCHING:
        return eqn
    return eqn.replace(params={name: traced(value) for name, value in eqn.params.items()})


def in_stretches(closed: Any, key: Callable, prepare: Callable[..., Callable]) -> Callable:
    """A program as a function. A stretch of equations with one `key` is one step of it.

    That step is `prepare(key, stretch)`, where the stretch is a program of its own.
    """
    jaxpr = closed.jaxpr
    steps = []
    used = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    for kind, eqns in reversed([(k, list(e)) for k, e in itertools.groupby(jaxpr.eqns, key)]):
        made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
        read = dict.fromkeys(a for eqn in eqns for a in eqn.invars if isinstance(a, Var))
        inputs = [v for v in read if v not in made]
        outputs = [v for v in made if v in used]
        run = prepare(kind, program_of(inputs, outputs, eqns))
        steps.append(eqns[0].replace(invars=inputs, outvars=outputs, params={"run": run}))
        used.update(inputs)
    outline = program_of([*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, steps[::-1])
    return lambda *a: walk(outline, [*closed.consts, *a], lambda e, *b: e.params["run"](*b))


def scan_parts(eqn: Any, operands: Sequence) -> tuple[list, list, list]:
    """A scan's constants, state and scanned arrays. Only the last lose an axis in its body."""
    body = eqn.params["jaxpr"]
    whole = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.invars, body.in_avals, strict=True))
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.outvars, body.out_avals, strict=True))
    return [*operands[: whole - carried]], [*operands[whole - carried : whole]], [*operands[whole:]]


def while_parts(eqn: Any, operands: Sequence) -> tuple[list, list, list]:
    """The constants of a while loop's test, those of its body, and its state."""
    split, end = itertools.accumulate(eqn.params[n] for n in ("cond_nconsts", "body_nconsts"))
    return [*operands[:split]], [*operands[split:end]], [*operands[end:]]


def is_mapped_loop(eqn: Any) -> bool:
    """Whether it is a while loop to which `vmap` has given a test for each instance."""
    return eqn.primitive.name == "while" and bool(eqn.params["cond_jaxpr"].out_avals[0].shape)
