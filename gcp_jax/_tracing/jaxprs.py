"""Walks through traced programs, and cuts them into stretches."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

BRANCHING = {"while", "scan", "cond"}


def operations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        yield from within(eqn)


def within(eqn: Any) -> Iterator[Any]:
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield from operations(item)


def opened(jaxpr: Jaxpr, inputs: list, outputs: list, eqns: list) -> Jaxpr:
    """Some or all of `jaxpr`, as a program that holds no values."""
    has_effects = any(eqn.effects for eqn in eqns)
    effects = jaxpr.effects if has_effects else frozenset()
    return Jaxpr([], inputs, outputs, eqns, effects, jaxpr.debug_info.with_unknown_names())


def evaluate(jaxpr: Jaxpr, *inputs: Any) -> list:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*inputs)


def in_stretches(
    jaxpr: Jaxpr, key: Callable[[Any], Any], prepare: Callable[[Any, Jaxpr], Callable]
) -> Callable[..., list]:
    """`jaxpr` as a function of its constants and arguments.

    Each stretch of equations with one `key` is run by `prepare(key, stretch)`.
    """
    stretches = [(kind, list(eqns)) for kind, eqns in itertools.groupby(jaxpr.eqns, key)]
    needed, steps = set(variables(jaxpr.outvars)), []
    for kind, eqns in reversed(stretches):
        made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
        inputs = [var for eqn in eqns for var in variables(eqn.invars) if var not in made]
        inputs, outputs = variables(inputs), [var for var in made if var in needed]
        steps.append((inputs, outputs, prepare(kind, opened(jaxpr, inputs, outputs, eqns))))
        needed.update(inputs)
    return functools.partial(_run, jaxpr, steps[::-1])


def _run(jaxpr: Jaxpr, steps: list, *values: Any) -> list:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
    for inputs, outputs, run in steps:
        known.update(zip(outputs, run(*(known[var] for var in inputs)), strict=True))
    return [known[atom] if isinstance(atom, Var) else atom.val for atom in jaxpr.outvars]


def variables(atoms: Iterable[Any]) -> list[Var]:
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, Var)))


def as_stretch(stretch: Jaxpr, function: Callable[..., list]) -> Callable[..., list]:
    """Runs a stretch of one equation by `function`, which takes and gives the same values."""
    (eqn,) = stretch.eqns

    def run(*values: Any) -> list:
        known: dict[Any, Any] = dict(zip(stretch.invars, values, strict=True))
        results = function(*(known[a] if isinstance(a, Var) else a.val for a in eqn.invars))
        known.update(zip(eqn.outvars, results, strict=True))
        return [known[var] for var in stretch.outvars]

    return run


def with_bodies_run_by(run: Callable[..., list], eqn: Any) -> Any:
    """A loop or a branch, with each of its programs traced anew as `run(program, *arguments)`."""

    def rewritten(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(rewritten, value))
        if not isinstance(value, ClosedJaxpr):
            return value
        return jax.make_jaxpr(functools.partial(run, value))(*value.in_avals)

    if eqn.primitive.name not in BRANCHING:
        return eqn
    return eqn.replace(params={name: rewritten(value) for name, value in eqn.params.items()})
