"""The tolerances that the parts of the solver share. A method's own tuning stands in its file."""

from typing import Any, NamedTuple

import numpy as np

# These were tuned on `benchmarks.planted` and `benchmarks.matrices`.
ROUNDING = 64  # the backward error, in units of ε, that rounding can explain
SMALL = 2e-3  # a correction beside x, or an error beside a constant


def default_tolerance(dtype: Any) -> float:
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-4


def epsilon(like: Any) -> float:
    """Of an array or a type."""
    return float(np.finfo(like if isinstance(like, type | np.dtype) else like.dtype).eps)


def half_precision(like: Any) -> float:
    """√ε. A nudge or a damping of this size errs by as much as the rounding that it prevents."""
    return epsilon(like) ** 0.5


def solve_error(like: Any) -> float:
    """The residual at which refinement stops: beyond half precision, but a round or two away."""
    return epsilon(like) ** 0.6


def noise(like: Any) -> float:
    """The share of its terms below which a pivot may be rounding: 1,350 ε, or 24 ε in float32."""
    return epsilon(like) ** 0.8


class Limits(NamedTuple):
    """Of a derivative's solve, tuned on `benchmarks.planted` and `benchmarks.derivatives`."""

    accuracy: float  # the largest error, relative to the answer's largest entry
    shift: float  # δ
    zero: float  # a singular value up to this many ε is zero
    consistency: float  # the share of a right side that may lie outside the range


def limits(like: Any) -> Limits:
    is_double = epsilon(like) < 1e-10
    return Limits(1e-4, 1e-9, 64, 1e-7) if is_double else Limits(1e-2, 3e-5, 8, 1e-4)
