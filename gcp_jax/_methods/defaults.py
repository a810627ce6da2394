"""Which methods run, and in what order. `docs/benchmarks.md` shows what each one is there for."""

from collections.abc import Callable

from gcp_jax._methods.method import BY_NAME, Listed
from gcp_jax._options import Options
from gcp_jax._problem.model import Affine, Model

_LARGEST_SMALL = 16  # up to which `benchmarks.robustness` needs no interior method
# Past these sizes, dense pivots cost more than the methods after them (`benchmarks.matrices`).
_LARGEST = {"dual": 400, "lemke": 512}

# The first kind that fits is taken. Methods that cannot apply to the problem are left out.
KINDS: dict[str, tuple[Callable[[Model], bool], tuple[str, ...]]] = {
    "convex QP": (lambda m: m.is_qp and m.is_convex, ("active_set", "dual", "interior")),
    "QP": (
        lambda m: m.is_qp and m.size <= _LARGEST["lemke"],
        ("active_set", "dual", "interior", "lemke"),
    ),
    "LCP": (
        lambda m: isinstance(m.f, Affine),
        ("active_set", "dual", "interior", "lemke", "trust_region"),
    ),
    "affine": (
        lambda m: m.is_affine,
        ("descent", "active_set", "interior", "lemke", "trust_region"),
    ),
    "program": (
        lambda m: m.is_program,
        ("descent", "active_set", "interior", "trust_region"),
    ),
    "equations": (lambda m: m.has_equations, ("active_set", "damped", "interior", "trust_region")),
    "small": (lambda m: m.size <= _LARGEST_SMALL, ("active_set", "trust_region")),
    "general": (lambda m: True, ("active_set", "interior", "trust_region")),
}
# The options that take a method out of a default list.
_SWITCHES = {
    "active_set": ["active_set_start"],
    "dual": ["active_set_start"],
    "lemke": ["active_set_start"],
    "interior": ["interior"],
    "damped": ["active_set_start", "proximal"],
    "descent": ["proximal"],
}


def methods_for(model: Model, options: Options) -> tuple[Listed, ...]:
    names = list(options.methods or _default(model, options))
    for name in names:
        if need := BY_NAME[name].unmet_need(model):
            raise ValueError(
                f"The method {name!r} cannot solve this problem: it needs {need}. Take it out of "
                f"Options(methods=...). The default here is {_default(model, options)}."
            )
    return tuple(Listed(name, k == len(names) - 1) for k, name in enumerate(names))


def _default(model: Model, options: Options) -> tuple[str, ...]:
    def is_worthwhile(name: str) -> bool:
        if name == "dual" and (model.jacobian != "dense" or not model.may_be_definite):
            return False
        return model.size <= _LARGEST.get(name, model.size) and not BY_NAME[name].unmet_need(model)

    def is_switched_on(name: str) -> bool:
        return all(getattr(options, switch) for switch in _SWITCHES.get(name, []))

    names = next(names for fits, names in KINDS.values() if fits(model))
    # A QP's short list rests on all its methods.
    if model.is_qp and (model.jacobian == "matrix-free" or not all(map(is_switched_on, names))):
        names = KINDS["LCP"][1]
    elif model.is_qp and not model.has_start and model.primal < model.size:
        # A Newton step on the KKT system pays only if it knows the active rows.
        names = tuple(name for name in names if name != "active_set")
    return tuple(name for name in names if is_switched_on(name) and is_worthwhile(name))
