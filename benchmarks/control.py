"""Batches of robot-control QPs with varied right-hand sides, beside qpax, on one core."""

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


def _solvers(n: int, M: Any = None) -> dict[str, Any]:
    """Each maps a problem's arrays and one right-hand side to x. `solve_lcp` closes over M."""
    lower = lambda m: np.r_[np.full(n, -np.inf), np.zeros(m)]  # noqa: E731

    def by_qpax(d: dict, u: Any) -> Any:
        return qpax.solve_qp_primal(
            d["P"], d["c"], jnp.zeros((0, n)), jnp.zeros(0), d["A"], u, solver_tol=1e-6
        )

    solvers = {
        "solve_lcp": lambda d, u: gcp.solve_lcp(
            M, jnp.concatenate([d["c"], u]), lower=lower(len(u))
        ).x[:n],
        "solve_qp": lambda d, u: gcp.solve_qp(d["P"], d["c"], d["A"], u=u).x,
        "qpax": by_qpax,
    }
    for name in ("solve_qp", "qpax"):

        def loss(d: dict, u: Any, solve: Any = solvers[name]) -> Any:
            return jnp.sum((x := solve(d, u)) ** 2), x

        solvers[f"{name}, gradient"] = lambda d, u, loss=loss: jax.grad(loss, 1, has_aux=True)(d, u)
    return {name: jax.jit(jax.vmap(solve, (None, 0))) for name, solve in solvers.items()}


def _share_solved(d: dict, sides: np.ndarray, x: np.ndarray) -> float:
    """By the KKT residual, with the multipliers fitted outside the solver."""
    from scipy.optimize import nnls

    def is_solved(u: np.ndarray, x: np.ndarray) -> bool:
        slack, gradient = u - d["A"] @ x, d["P"] @ x + d["c"]
        tight = np.column_stack([d["A"][slack < 1e-4].T, 0 * x])
        return slack.min() > -1e-6 and nnls(tight, -gradient)[1] < 1e-5

    return np.mean(
        [np.isfinite(one).all() and is_solved(u, one) for u, one in zip(sides, x, strict=True)]
    )


def main() -> None:
    parser = collection.parser(__doc__)
    parser.add_argument("--without", choices=["dual"], help="a method to turn off")
    arguments = parser.parse_args()
    drop_method(arguments.without)
    pin_to_cores(1)
    print(describe_machine())
    by_size: dict[int, dict] = {}

    def row(name: str, d: dict) -> list[str]:
        # Sides only loosen, so every instance stays feasible.
        sides = (
            d["u"]
            + np.random.default_rng(0).uniform(0, 0.01, (COUNT, len(d["u"])))
            * np.abs(d["u"]).mean()
        )
        arrays = jax.device_put(({key: d[key] for key in "PcA"}, sides))
        solvers = by_size.setdefault(len(d["c"]), _solvers(len(d["c"])))
        solvers["solve_lcp"] = _solvers(len(d["c"]), d["M"])["solve_lcp"]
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
    print_table(["µs an instance (solved)", *_solvers(1)], rows)


if __name__ == "__main__":
    main()
