"""Which methods run, and in what order. `docs/benchmarks.md` shows what each one is there for.

A built-in method is a module with `init(task, progress)` and `step(task, state, progress)`. A step
returns the state, the progress, and whether it gives up. If nothing has been evaluated yet, the
first step evaluates `progress.x`, which is the start. A method knows no other.
"""

from collections.abc import Callable
from typing import Any, cast

from gcp_jax._method import Method
from gcp_jax._methods import active_set, damped, descent, dual, interior, lemke, trust_region
from gcp_jax._methods.custom import Custom
from gcp_jax._options import Options
from gcp_jax._problem.affine import Quadratic
from gcp_jax._problem.model import Model
from gcp_jax._solution import CUSTOM, METHODS

_LARGEST_SMALL = 24  # up to which no model of `benchmarks.robustness` needs the interior method
_LARGEST_PILE = 500  # past it, the trust region takes a minute and solves no `benchmarks.contact`
_LARGEST_LEMKE = 512  # past it, dense pivots cost more than they save (`benchmarks.matrices`)
# The options that take methods out of a default list, if they are False.
_SWITCHES = {
    "active_set_start": {"active_set", "dual", "lemke", "damped"},
    "interior": {"interior"},
    "proximal": {"damped", "descent"},
}
_AFFINE = "an affine F, G(x) = x and "
# What a method needs, beside a Jacobian that is stored.
_NEEDS: dict[str, tuple[str, Callable[[Model], bool]]] = {
    "dual": (_AFFINE, lambda m: m.g is None and m.is_affine),
    "interior": ("", lambda m: True),
    "lemke": (_AFFINE, lambda m: m.g is None and m.is_affine),
    "damped": (
        "equations, with lower=-inf and upper=inf, and ",
        lambda m: m.g is None and m.is_system is not False,
    ),
    "descent": ("the costs of minimize, solve_game or solve_qp, and ", lambda m: m.kind.primal > 0),
}
_MODULES = trust_region, active_set, dual, interior, lemke, damped, descent  # as in `METHODS`


def implementation(method: str | Method) -> tuple[Any, int]:
    """What has `init` and `step`, and its number in `Solution.method`."""
    if isinstance(method, Method):
        return Custom(method), CUSTOM
    return _MODULES[METHODS.index(method)], METHODS.index(method)


def methods_for(model: Model, options: Options, sharing: int = 1) -> tuple[str | Method, ...]:
    """`sharing` is the number of instances that have the same matrices."""
    methods = cast(tuple, options.methods) or _default(model, options, sharing)
    for name in methods:
        if isinstance(name, str) and not _applies(name, model):
            raise ValueError(
                f"The method {name!r} cannot solve this problem: it needs {_NEEDS[name][0]}a "
                "Jacobian that is stored. Take it out of Options(methods=...). The default here is "
                f"{_default(model, options, sharing)}."
            )
    return methods


def _applies(name: str, model: Model) -> bool:
    return name not in _NEEDS or (model.has_entries and _NEEDS[name][1](model))


def _default(model: Model, options: Options, sharing: int) -> tuple[str, ...]:
    off = {"lemke"} if model.size > _LARGEST_LEMKE else set()
    off = off.union(*(names for switch, names in _SWITCHES.items() if not getattr(options, switch)))
    names = _for_kind(model, options, sharing)
    return tuple(name for name in names if name not in off and _applies(name, model))


def _for_kind(model: Model, options: Options, sharing: int) -> list[str]:
    """The quick method first, and the sure one last."""
    f = model.f
    is_kkt = model.kind.primal > 0 and model.has_entries
    if is_kkt and isinstance(f, Quadratic):
        # A Newton step on the KKT system pays only if it knows the active rows.
        names = ["active_set"] if f.has_start or f.primal == model.size else []
        names = ["dual"] if model.has_range_space(sharing) else names
        if not (options.active_set_start and options.interior):
            return [*names, "interior", "lemke", "trust_region"]
        return [*names, "interior"] if model.kind.is_convex else [*names, "interior", "descent"]
    first = "descent" if is_kkt and options.proximal else "active_set"
    if model.is_affine:
        return [first, "interior", "lemke", "trust_region"]
    if first == "descent" and not model.kind.minimizes:  # a game has no objective to descend
        return ["active_set", "descent", "trust_region"]
    if model.kind.needs_sweeps and model.size > _LARGEST_PILE and options.active_set_start:
        return [first, "interior"]
    if model.is_system:
        return [first, "damped", "interior", "trust_region"]
    if first == "active_set" and (model.has_equations or model.size > _LARGEST_SMALL):
        return [first, "interior", "trust_region"]
    return [first, "trust_region"]
