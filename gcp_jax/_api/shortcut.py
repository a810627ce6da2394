"""A quick way in for a jitted F outside `jit`.

A plain F is traced at every call, to find the values that it closes over. A jitted one has frozen
them already, so it can be the key of a compiled program itself.
"""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from gcp_jax._api import core
from gcp_jax._boundary import intake
from gcp_jax._options import Options
from gcp_jax._solution import Solution

_JITTED = type(jax.jit(abs))
_VALUES = float, np.ndarray, jax.Array
_PLAIN_BOUNDS = (0, math.inf, -math.inf)  # these shape the program


def solve_functions(
    F: Any, G: Any, x0: Any, args: Any, lower: Any, upper: Any, options: Options
) -> Solution:
    x0 = intake.start_of(x0)
    if _is_eligible(F, G, (x0, args, lower, upper), options):
        fixed = tuple(
            b if type(b) is float and b in _PLAIN_BOUNDS else None for b in (lower, upper)
        )
        bounds = [
            b if known is None else None for b, known in zip((lower, upper), fixed, strict=True)
        ]
        # Whatever goes wrong, or needs a later stage, is left to the full way in.
        with contextlib.suppress(TypeError, ValueError):
            solution = _first_stage(
                F, G, fixed, intake.static_part(options), options.tol, x0, args, bounds
            )
            if not isinstance(solution.status, jax.core.Tracer) and np.asarray(solution.success):
                return solution
    return core.solve_problem(intake.from_functions(F, G, x0, args, lower, upper, options), options)


def _is_eligible(F: Any, G: Any, values: tuple, options: Options) -> bool:
    """Whether `jit` can take the values as they are, and the options allow a second try."""
    is_jitted = type(F) is _JITTED and (G is None or type(G) is _JITTED)
    if not (is_jitted and type(options) is Options and options.jacobian == "dense"):
        return False
    extras = options.rtol, options.derivative_smoothing
    if options.verbose or not all(type(value) is float and value == 0 for value in extras):
        return False
    leaves = jax.tree.leaves(
        (*values, 1.0 if options.tol is None else options.tol), is_leaf=_is_odd
    )
    return all(
        isinstance(leaf, _VALUES) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )


def _is_odd(node: Any) -> bool:
    return node is None or type(node) is list


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _first_stage(
    F: Any, G: Any, fixed: tuple, options: Options, tol: Any, x0: Any, args: Any, bounds: list
) -> Solution:
    lower, upper = (b if known is None else known for b, known in zip(bounds, fixed, strict=True))
    options = dataclasses.replace(options, tol=tol)
    return core.first_stage(intake.from_functions(F, G, x0, args, lower, upper, options), options)
