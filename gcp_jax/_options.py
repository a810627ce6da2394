"""The solver's settings, checked when they are made."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import jax
import numpy as np

from gcp_jax._method import Method
from gcp_jax._pattern import Pattern
from gcp_jax._solution import JACOBIANS, METHODS

Rule = tuple[str, Callable[[Any], Any], Callable]  # what is wanted, its test, and its plain type


def _number(wanted: str, holds: Callable[[Any], bool], kind: type = float) -> Rule:
    family = numbers.Real if kind is float else numbers.Integral
    return wanted, lambda a: isinstance(a, family) and not isinstance(a, bool) and holds(a), kind


def _one_of(*choices: str) -> Rule:
    return "one of " + ", ".join(map(repr, choices)), lambda value: value in choices, str


_FLAG: Rule = "True or False", lambda value: isinstance(value, bool | np.bool_), bool
_NONNEGATIVE = _number("a finite number, 0 or more", lambda value: 0 <= value < math.inf)
_FRACTION = _number("a number strictly between 0 and 1", lambda value: 0 < value < 1)
_COUNT = _number("an integer from 0 to 2**31 - 1", lambda value: 0 <= value < 2**31, int)
_RULES: dict[str, Rule] = {
    "tol": _number("a positive, finite number", lambda value: 0 < value < math.inf),
    "initial_radius": _number("a positive number", lambda value: value > 0),
    "expand_factor": _number("a finite number above 1", lambda value: 1 < value < math.inf),
    "penalty": _number("a number from 0 up to, not including, 1", lambda value: 0 <= value < 1),
    "patience": _number("an integer from 1 to 2**31 - 1", lambda value: 1 <= value < 2**31, int),
    "jacobian": _one_of("auto", *JACOBIANS),
    "on_failure": _one_of("status", "nan", "raise"),
    "preconditioner": ("a function of one vector", callable, lambda function: function),
    **dict.fromkeys(["rtol", "derivative_smoothing", "min_radius", "gradient_tol"], _NONNEGATIVE),
    **dict.fromkeys(["accept_ratio", "expand_ratio", "shrink_factor"], _FRACTION),
    **dict.fromkeys(["max_iterations", "memory", "qp_iterations"], _COUNT),
}
_SCHEDULED = {"tol", "rtol", "derivative_smoothing"}
_MAY_BE_NONE = {"tol", "gradient_tol", "qp_iterations", "patience"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of a solve. `Options()` is the robust default, `Options.paper()` the 1998 method.

    `tol`, `rtol` and `derivative_smoothing` may be traced, and new values of them do not compile
    again. The rest are static: each distinct value compiles its own program.

    Attributes:
        tol: The largest residual of a success. None is 1e-6 in float64 and 1e-4 in float32, or
            a row's rounding error; each row must then also hold beside its own terms.
        rtol: In the test for success, F_i counts as nearer to zero by `rtol` times the size of its
            terms, Σ_j |∂F_i/∂x_j| |x_j|. For problems in large units.
        max_iterations: The limit on accepted steps.
        derivative_smoothing: μ. If positive, derivatives are those of the equations with
            F_i G_i = μ in place of F_i G_i = 0. The solution does not change.
        methods: What runs, in order: one or several of "trust_region", "active_set", "dual",
            "interior", "lemke", "damped", "descent" and your own `Method`s. Nothing else is
            compiled. None picks a list for the kind of problem.
        on_failure: What a failed instance gives. "status": a status, and derivatives that are NaN
            unless the loss masks the instance out. "nan": NaN for x too. "raise": a RuntimeError,
            also under `jit`.
        history: Record every step in `Solution.history`.
        verbose: Print a line for every step.
        jacobian: "dense", "sparse" (coloured products and a sparse direct solver) or
            "matrix-free" (products and Krylov solvers). "auto" is "sparse" where the pattern makes
            that clearly cheaper, and else "dense".
        sparsity: For "sparse": an n by n matrix, SciPy, BCOO or dense, with an entry wherever the
            Jacobian of F or of G may have one. None detects it.
        preconditioner: For "matrix-free": a linear function v -> about J⁻¹v, with J the Jacobian
            of F.
        initial_radius: Δ₁. Infinity leaves the first step free.
        min_radius: Δ_min, the least radius with which an iteration begins.
        accept_ratio: ρ₁. A step with a lower ratio is rejected.
        expand_ratio: ρ₂. A step with at least this ratio widens the region.
        shrink_factor: What a rejection multiplies the radius by.
        expand_factor: α, what a very good step multiplies the radius by.
        memory: l_k, how many earlier values of Φ the ratio looks back on. 0 is monotone.
        gradient_tol: A point where ‖∇Φ‖₂ is no larger is stationary. None is `tol`.
        qp_iterations: The limit on active-set iterations in subproblem (3.1). None solves it to
            the end.
        penalty: p in the penalized function (1 - p) φ(a, b) - p a₊b₊.
        active_set_start: False takes "active_set", "dual", "lemke" and "damped" out of the default
            list of methods.
        interior: False takes "interior" out of it.
        stay_inside: Cut the trust region to the bounds, and move off a start where F or its
            Jacobian is not finite.
        scaling: Equilibrate the Jacobian in the first trust-region attempt, and judge points by
            their relative errors too. False leaves `tol` alone to decide.
        invert_g: For a general G, take that attempt's steps in the coordinates y = G(x).
        proximal: Answer a stall of the trust region with proximal rounds. False also takes "damped"
            and "descent" out of the default list.
        patience: The number of trial steps without progress that make a stall. None is unlimited.

    Examples:
        >>> import gcp_jax as gcp
        >>> gcp.Options.paper(memory=0).min_radius
        1.0
    """

    tol: float | jax.Array | None = None
    rtol: float | jax.Array = 0.0
    max_iterations: int = 500
    derivative_smoothing: float | jax.Array = 0.0
    methods: str | Method | Sequence[str | Method] | None = None
    on_failure: Literal["status", "nan", "raise"] = "status"
    history: bool = False
    verbose: bool = False
    jacobian: Literal["auto", "dense", "sparse", "matrix-free"] = "auto"
    sparsity: Any = None
    preconditioner: Callable[[Any], Any] | None = None

    initial_radius: float = math.inf
    min_radius: float = 1e-3
    accept_ratio: float = 1e-4
    expand_ratio: float = 0.75
    shrink_factor: float = 0.5
    expand_factor: float = 2.0
    memory: int = 3
    gradient_tol: float | None = 0.0
    qp_iterations: int | None = 5

    penalty: float = 0.2
    active_set_start: bool = True
    interior: bool = True
    stay_inside: bool = True
    scaling: bool = True
    invert_g: bool = True
    proximal: bool = True
    patience: int | None = 20

    def __new__(cls, *unnamed: Any, **settings: Any) -> Self:
        """Names an unknown option before the generated `__init__` fails less helpfully."""
        if unnamed:
            raise TypeError("Options takes keywords only, as in Options(tol=1e-8).")
        known = [field.name for field in dataclasses.fields(cls)]
        for name in settings.keys() - known:
            guess = _guess(name, known)
            raise TypeError(f"Unknown option {name!r}.{guess} The options are {', '.join(known)}.")
        return super().__new__(cls)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Sections 3 and 8 of Jiang, Fukushima, Qi and Sun (1998), with any option changed.

        Args:
            **changes: Options that are to differ from the paper's.

        Returns:
            Options that run the paper's trust region alone, with none of the default's safeguards.
        """
        settings: dict[str, Any] = {
            "jacobian": "dense",
            "initial_radius": 100.0,
            "min_radius": 1.0,
            "gradient_tol": None,
            "qp_iterations": None,
            "penalty": 0.0,
            "active_set_start": False,
            "interior": False,
            "stay_inside": False,
            "scaling": False,
            "invert_g": False,
            "proximal": False,
            "patience": None,
        }
        return cls(**settings | changes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Options stored before `interior` existed take it from the preset that they are nearer."""
        if "interior" not in state:
            known = state.keys() - {"jacobian"}
            presets = (Options(), Options.paper())
            default, paper = (sum(getattr(a, k) == state[k] for k in known) for a in presets)
            state = state | {"interior": default >= paper}
        vars(self).update(state)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        if self.accept_ratio >= self.expand_ratio:
            raise ValueError(
                f"accept_ratio ({self.accept_ratio}) must be below expand_ratio "
                f"({self.expand_ratio}). Lower the first or raise the second."
            )
        for name, jacobian in (("sparsity", "sparse"), ("preconditioner", "matrix-free")):
            if getattr(self, name) is not None and self.jacobian != jacobian:
                raise ValueError(f"{name} has no effect here. Add jacobian={jacobian!r}.")


def _guess(name: Any, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(str(name), known, n=1, cutoff=0.45)
    return f" Did you mean {close[0]!r}?" if close else ""


def _checked_methods(value: Any) -> tuple[str | Method, ...]:
    is_list = isinstance(value, Sequence) and not isinstance(value, str)
    methods = tuple(value) if is_list else (value,)
    known = ", ".join(map(repr, METHODS))
    if not methods:
        raise ValueError(f"methods must be None, or one or a list of {known}, not {value!r}.")
    for method in methods:
        if isinstance(method, Method):
            try:
                hash(method)
            except TypeError as error:
                raise TypeError(
                    f"{type(method).__name__} cannot be hashed ({error}), but compiled programs "
                    "are keyed on it. Make it a dataclass with frozen=True, without arrays."
                ) from None
        elif not isinstance(method, str) or method not in METHODS:
            raise ValueError(
                f"Unknown method {method!r}.{_guess(method, METHODS)} The methods are {known}, and "
                "any instance of a subclass of gcp_jax.Method."
            )
    return methods


def _checked(field: dataclasses.Field, value: Any) -> Any:
    """`value` as a plain hashable object, or an error that says what the option takes."""
    name = field.name
    if value is None and (name in _MAY_BE_NONE or field.default is None):
        return None
    if name == "sparsity":
        return Pattern.of(value)
    if name == "methods":
        return _checked_methods(value)
    if name in _SCHEDULED and isinstance(value, jax.Array | np.ndarray):
        if value.shape or value.dtype.kind not in "iuf":
            raise ValueError(
                f"{name} must be one real number, not {value.dtype} of shape {value.shape}. "
                "For a batch, make the Options inside the function that jax.vmap maps."
            )
        if isinstance(value, jax.core.Tracer):
            return value
        value = value.item()
    wanted, holds, plain = _RULES.get(name, _FLAG)
    if holds(value):
        return plain(value)
    kind = "" if name in _SCHEDULED else " (a Python value, not an array)"
    raise ValueError(f"{name} must be {wanted}{kind}, not {value!r}.")


DEFAULT = Options()
