"""Differentiates real QPs in their linear costs and right-hand sides, and checks the results.

The objective's gradient must obey the envelope theorem. The derivative of x along a random
direction must match central differences, wherever those show that there is one.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import describe_machine, print_table
from benchmarks.problems import collection


def _verdict(found: Any, expected: np.ndarray, scale: float, tol: float) -> str:
    if not np.isfinite(found).all():
        return "NaN"
    return "right" if np.abs(found - expected).max() <= tol * scale else "WRONG"


@jax.jit
def _differentiate(d: dict, q: Any, directions: Any, tol: float) -> tuple:
    """The KKT system's q is the linear cost, and then the right-hand sides."""

    def outputs(q: Any) -> tuple:
        sol = gcp.solve_lcp(
            d["M"], q, lower=d["lower"], upper=d["upper"], options=gcp.Options(tol=tol)
        )
        x = jnp.where(d["is_cost"], sol.x, 0)
        return (x @ d["P"] @ x / 2 + q @ x, x), sol

    _, push, sol = jax.linearize(outputs, q, has_aux=True)
    gradient = jax.linear_transpose(lambda v: push(v)[0], q)(1.0)[0]
    return sol, gradient, jax.vmap(push)(directions)[1]


def _padded(d: dict) -> dict:
    """Fixed variables fill the system up to one of a few sizes, so that few are compiled."""
    n, size = len(d["c"]), len(d["q"])
    width = next((k for k in (64, 160, 336, 640) if k >= size), size)
    spare = width - size
    padded = {key: np.pad(d[key], (0, spare)) for key in ("M", "q", "lower", "upper")}
    return padded | {"P": np.pad(d["P"], (0, width - n)), "is_cost": np.arange(width) < n}


def _moves_no_active_row(d: dict, sol: gcp.Solution, change: np.ndarray) -> bool:
    """Whether the change leads to other solutions. Within rounding of a bound is on it."""
    rows = d["M"][np.minimum(sol.x - d["lower"], d["upper"] - sol.x) > 1e-14]
    return bool(np.all(np.abs(rows @ change) <= 1e-5 * (1 + np.abs(rows) @ np.abs(sol.x))))


def _envelope(d: dict, sol: gcp.Solution, claimed: np.ndarray) -> str:
    """The gradient is x and the multipliers, up to a change of those that moves no active row.

    Along such a change the multipliers are not unique, and the objective has no derivative.
    """
    verdict = _verdict(claimed, sol.x, max(1, np.abs(sol.x).max()), 1e-5)
    change = claimed - sol.x
    is_same_x = np.abs(change[d["is_cost"]]).max() <= 1e-5 * max(1, np.abs(sol.x).max())
    is_another = verdict == "WRONG" and is_same_x and _moves_no_active_row(d, sol, change)
    return "not unique" if is_another else verdict


def check(d: dict) -> dict[str, str]:
    n, rng, d = len(d["c"]), np.random.default_rng(0), _padded(d)

    is_cost = d["is_cost"]
    parts = {"costs": is_cost, "right-hand sides": ~is_cost}
    noise = rng.normal(size=len(d["q"])) * (np.abs(d["q"]) + 1e-3 * np.abs(d["q"]).max(initial=1))
    directions = np.array([noise * part for part in parts.values()])
    sol, gradient, slopes = jax.device_get(_differentiate(d, d["q"], directions, 1e-6))
    if not sol.success:
        return {"solve": "failed"}

    verdicts = {"envelope": _envelope(d, sol, np.where(is_cost, gradient, -gradient))}
    for name, direction, slope in zip(parts, directions, slopes, strict=True):
        near = [
            _differentiate(d, d["q"] + step * direction, directions, 1e-8)[0]
            for step in (-1e-6, 0, 1e-6)
        ]
        left, right = np.diff([one.x[:n] for one in near], axis=0) / 1e-6
        scale = max(np.abs(right).max(), 1e-2 * np.abs(sol.x[:n]).max(), 1e-2)
        exists = all(one.success for one in near) and np.abs(left - right).max() <= 1e-3 * scale
        verdict = _verdict(slope[:n], (left + right) / 2, scale, 1e-3) if exists else "has none"
        change = np.pad(slope[:n] - (left + right) / 2, (0, len(slope) - n))
        is_another = verdict == "WRONG" and _moves_no_active_row(d, sol, change)
        verdicts[f"x in the {name}"] = "not unique" if is_another else verdict
    return verdicts


def main() -> None:
    parser = collection.parser(__doc__)
    parser.add_argument("--largest", type=int, default=1000, help="the largest KKT system to take")
    arguments, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    print(describe_machine())
    for _, name, d in collection.load(arguments, ["maros_meszaros", "mpc"], forget=False):
        for test, verdict in (check(d) if len(d["q"]) <= arguments.largest else {}).items():
            counts[test][verdict] += 1
            if verdict in ("WRONG", "NaN", "failed"):
                print(f"{name}, {test}: {verdict}", flush=True)
    columns = "right", "NaN", "WRONG", "not unique", "has none"
    print_table(
        ["derivative", *columns], ([test, *(c[k] for k in columns)] for test, c in counts.items())
    )


if __name__ == "__main__":
    main()
