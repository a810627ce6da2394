"""`minimize` beside SciPy's SLSQP, from the standard starts.

The problems and optima are those of W. Hock and K. Schittkowski, Test Examples for Nonlinear
Programming Codes (1981).
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import log, sin

import gcp_jax as gcp
from benchmarks.measure import describe_machine, print_table

INF, ROOT_2 = np.inf, 2**0.5
DEFAULT = gcp.Options()


class Program(NamedTuple):
    """The functions take the variables one by one."""

    objective: Callable
    start: list[float]
    optimum: float
    equalities: Callable | None = None
    inequalities: Callable | None = None
    lower: Any = -INF
    upper: Any = INF

    def of_vector(self, name: str) -> Any:
        function = getattr(self, name)
        return function and (lambda x: jnp.asarray(function(*x)))

    def solve(self, x0: Any, options: gcp.Options = DEFAULT) -> gcp.Solution:
        constraints = {kind: self.of_vector(kind) for kind in ("equalities", "inequalities")}
        return gcp.minimize(
            self.of_vector("objective"),
            x0,
            lower=self.lower,
            upper=self.upper,
            options=options,
            **constraints,
        )

    def slsqp(self) -> Callable[[], Any]:
        def with_slope(name: str) -> dict:
            return {
                "fun": jax.jit(self.of_vector(name)),
                "jac": jax.jit(jax.jacfwd(self.of_vector(name))),
            }

        kinds = {"eq": "equalities", "ineq": "inequalities"}
        settings = with_slope("objective") | {
            "constraints": [
                {"type": k, **with_slope(name)} for k, name in kinds.items() if getattr(self, name)
            ],
            "bounds": scipy.optimize.Bounds(self.lower, self.upper),
            "options": {"ftol": 1e-10, "maxiter": 500},
        }
        return lambda: scipy.optimize.minimize(x0=self.start, method="SLSQP", **settings).x

    def outcome(self, x: Any) -> str:
        misses = [self.lower - x, x - self.upper]
        misses += [np.abs(self.equalities(*x))] if self.equalities else []
        misses += [-np.array(self.inequalities(*x))] if self.inequalities else []
        value = float(self.objective(*x))
        if max(np.max(miss) for miss in misses) > 1e-6:
            return "infeasible"
        return (
            "optimum"
            if abs(value - self.optimum) <= 1e-5 * max(1, abs(self.optimum))
            else f"{value:.6g}"
        )


def _rosenbrock(a: Any, b: Any) -> Any:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


PROGRAMS = {
    1: Program(_rosenbrock, [-2, 1], 0, lower=[-INF, -1.5]),
    5: Program(
        lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        [0, 0],
        -(3**0.5) / 2 - np.pi / 3,
        lower=[-1.5, -3],
        upper=[4, 3],
    ),
    6: Program(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, lambda a, b: [10 * (b - a**2)]),
    7: Program(
        lambda a, b: log(1 + a**2) - b, [2, 2], -(3**0.5), lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]
    ),
    10: Program(
        lambda a, b: a - b, [-10, 10], -1, None, lambda a, b: [1 - 3 * a**2 + 2 * a * b - b**2]
    ),
    15: Program(
        _rosenbrock, [-2, 1], 306.5, None, lambda a, b: [a * b - 1, a + b**2], upper=[0.5, INF]
    ),
    18: Program(
        lambda a, b: a**2 / 100 + b**2,
        [2, 2],
        5,
        None,
        lambda a, b: [a * b - 25, a**2 + b**2 - 25],
        [2, 0],
        50,
    ),
    23: Program(
        lambda a, b: a**2 + b**2,
        [3, 1],
        2,
        None,
        lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
        -50,
        50,
    ),
    26: Program(
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        [-2.6, 2, 2],
        0,
        lambda a, b, c: [(1 + b**2) * a + c**4 - 3],
    ),
    27: Program(
        lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
        [2, 2, 2],
        0.04,
        lambda a, b, c: [a + c**2 + 1],
    ),
    29: Program(
        lambda a, b, c: -a * b * c,
        [1, 1, 1],
        -16 * ROOT_2,
        None,
        lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2],
    ),
    37: Program(
        lambda a, b, c: -a * b * c,
        [10, 10, 10],
        -3456,
        None,
        lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c],
        0,
        42,
    ),
    38: Program(
        lambda a, b, c, d: (
            _rosenbrock(a, b)
            + 90 * (d - c**2) ** 2
            + (1 - c) ** 2
            + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2)
            + 19.8 * (b - 1) * (d - 1)
        ),
        [-3, -1, -3, -1],
        0,
        lower=-10,
        upper=10,
    ),
    39: Program(
        lambda a, b, c, d: -a,
        [2, 2, 2, 2],
        -1,
        lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    40: Program(
        lambda a, b, c, d: -a * b * c * d,
        [0.8] * 4,
        -0.25,
        lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    71: Program(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        17.0140173,
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        lambda a, b, c, d: [a * b * c * d - 25],
        1,
        5,
    ),
    77: Program(
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        [2] * 5,
        0.24150513,
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * ROOT_2, b + c**4 * d**2 - 8 - ROOT_2],
    ),
    78: Program(
        lambda a, b, c, d, e: a * b * c * d * e,
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
        lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
    ),
    100: Program(
        lambda a, b, c, d, e, f, g: (
            (a - 10) ** 2
            + 5 * (b - 12) ** 2
            + c**4
            + 3 * (d - 11) ** 2
            + 10 * e**6
            + 7 * f**2
            + g**4
            - 4 * f * g
            - 10 * f
            - 8 * g
        ),
        [1, 2, 0, 4, 0, 1, 1],
        680.6300573,
        None,
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g,
        ],
    ),
    106: Program(
        lambda a, b, c, *_: a + b + c,
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.330923,
        None,
        lambda a, b, c, d, e, f, g, h: [
            1 - (d + f) / 400,
            1 - (e + g - d) / 400,
            1 - (h - e) / 100,
            a * f - 833.33252 * d - 100 * a + 83333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1250000 - c * e + 2500 * e,
        ],
        [100, 1000, 1000] + [10] * 5,
        [10000] * 3 + [1000] * 5,
    ),
}


def _row(number: int) -> list:
    program = PROGRAMS[number]
    start, slsqp = np.array(program.start, float), program.slsqp()
    sol = program.solve(start)
    verdict = "" if sol.is_local_minimum else ", no minimum" if sol.success else ", failed"
    return [
        number,
        program.outcome(np.asarray(sol.x)) + verdict,
        int(sol.evaluations),
        program.outcome(slsqp()),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, default=list(PROGRAMS))
    arguments = parser.parse_args()
    print(describe_machine())
    print_table(["problem", "minimize", "its evaluations", "SLSQP"], map(_row, arguments.numbers))


if __name__ == "__main__":
    main()
