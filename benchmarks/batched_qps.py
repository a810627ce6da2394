"""Batches of robot-control QPs with varied right-hand sides, beside qpax, on one core."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import gcp_jax as gcp
from benchmarks.measure import (
    best_times,
    describe_machine,
    drop_method,
    pin_to_cores,
    print_table,
)
from benchmarks.problems import collection

COUNT = 128
NAMES = ["LIPMWALK0", "WHLIPBAL0", "WHLIPBAL7"]


def _batched(solve: Callable, with_gradient: bool = False) -> Callable:
    """`solve` maps a problem's arrays and one right-hand side to x."""

    def loss(u: Any, d: dict) -> Any:
        return jnp.sum((x := solve(d, u)) ** 2), x

    def differentiated(d: dict, u: Any) -> Any:
        return jax.grad(loss, has_aux=True)(u, d)

    return jax.jit(jax.vmap(differentiated if with_gradient else solve, (None, 0)))


def _by_solve_qp(d: dict, u: Any) -> Any:
    return gcp.solve_qp(d["P"], d["c"], d["A"], u=u).x


def _by_qpax(d: dict, u: Any, **settings: Any) -> Any:
    none = jnp.zeros((0, len(d["c"]))), jnp.zeros(0)
    return qpax.solve_qp_primal(d["P"], d["c"], *none, d["A"], u, **settings)


def _fastest_qpax(d: dict, arrays: tuple) -> Callable:
    """With the fewest iterations that pass the check. A batch runs as long as its slowest QP."""
    capped = jax.jit(
        lambda cap: _batched(functools.partial(_by_qpax, max_iter=cap, solver_tol=1e-9))(*arrays)
    )
    cap = next(k for k in range(1, 100) if _share_solved(d, arrays[1], capped(k)) == 1)
    return functools.partial(_by_qpax, max_iter=cap, solver_tol=1e-9)


def _share_solved(d: dict, sides: np.ndarray, x: np.ndarray) -> float:
    """By the KKT residual, with the multipliers fitted outside the solver."""
    from scipy.optimize import nnls

    def is_solved(u: np.ndarray, x: np.ndarray) -> bool:
        slack, gradient = u - d["A"] @ x, d["P"] @ x + d["c"]
        tight = np.column_stack([d["A"][slack < 1e-4].T, 0 * x])
        return slack.min() > -1e-6 and nnls(tight, -gradient)[1] < 1e-5

    return np.mean(
        [
            np.isfinite(one).all() and is_solved(u, one)
            for u, one in zip(*jax.device_get((sides, x)), strict=True)
        ]
    )


def main() -> None:
    parser = collection.parser(__doc__)
    parser.add_argument("--without", choices=["dual"], help="a method to turn off")
    arguments = parser.parse_args()
    drop_method(arguments.without)
    pin_to_cores(1)
    print(describe_machine())

    def row(name: str, d: dict) -> list[str]:
        # Sides only loosen, so every instance stays feasible.
        sides = (
            d["u"]
            + np.random.default_rng(0).uniform(0, 0.01, (COUNT, len(d["u"])))
            * np.abs(d["u"]).mean()
        )
        arrays = jax.device_put(({key: d[key] for key in "PcA"}, sides))
        pair = _by_solve_qp, _fastest_qpax(d, arrays)
        solvers = dict(enumerate(_batched(s, grad) for grad in (False, True) for s in pair))
        calls = {kind: lambda solve=solve: solve(*arrays) for kind, solve in solvers.items()}
        answers = {kind: np.asarray(jax.tree.leaves(call())[-1]) for kind, call in calls.items()}
        times = best_times(calls, repeats=3)
        return [
            name,
            *(
                f"{times[k] / COUNT * 1e6:,.0f} ({_share_solved(d, sides, x):.0%})"
                for k, x in answers.items()
            ),
        ]

    arguments.only = arguments.only or NAMES
    rows = (row(name, d) for _, name, d in collection.load(arguments, ["mpc"], forget=False))
    print_table(
        ["µs an instance (solved)", "solve_qp", "qpax", "solve_qp, gradient", "qpax, gradient"],
        rows,
    )


if __name__ == "__main__":
    main()
