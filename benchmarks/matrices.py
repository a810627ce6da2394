"""Real QPs, LPs and LCPs, each solved by a plain call, beside PIQP and Clarabel."""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import gcp_jax as gcp
from benchmarks.measure import (
    BESIDE,
    beside,
    best_times,
    describe_machine,
    loosest,
    pin_to_cores,
    print_table,
    residuals,
)
from benchmarks.peers.piqp_form import setup_arguments
from benchmarks.problems import collection

LARGEST_DENSE = 700
PEERS = dict.fromkeys(["PIQP", "Clarabel"])
LCP_SETS = ("siconos_lcp", "siconos_mlcp", "siconos_relay", "siconos_fc2d")
Solver = tuple[Callable[[], Any], Callable[[Any], bool]]  # a call, and the check of its result


def _lcp(d: dict, convert: Callable, dtype: type = float) -> Solver:
    M, q, bounds = (
        convert(d["M"].astype(dtype)),
        d["q"].astype(dtype),
        {k: d[k] for k in ("lower", "upper")},
    )

    def check(sol: gcp.Solution) -> bool:
        # A float32 answer is checked in float64, so it is allowed float32's rounding error in F.
        x, tol = np.asarray(sol.x, float), 1.01e-6 if dtype is float else 2e-4
        return bool(residuals(d["M"] @ x + d["q"], x, **bounds) <= tol)

    return lambda: gcp.solve_lcp(M, q, **bounds), check


def _qp(d: dict, convert: Callable) -> Solver:
    P, A = convert(d["P"]) if d["P"].any() else None, convert(d["A"])
    return (
        lambda: gcp.solve_qp(P, d["c"], A, d["l"], d["u"], lower=d["lb"], upper=d["ub"]),
        lambda sol: collection.is_optimal(d, np.asarray(sol.x)),
    )


def _piqp(d: dict) -> Solver:
    """The faster of its dense and sparse solvers, if both pass."""
    import piqp

    check = functools.partial(collection.is_optimal, d)

    def call_with(kind: type, convert: Callable, tol: float) -> Callable[[], np.ndarray]:
        arguments = setup_arguments(d, convert)

        def call() -> np.ndarray:
            solver = kind()
            solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
            solver.settings.eps_rel, solver.settings.eps_duality_gap_rel = 0, tol
            solver.setup(*arguments)
            solver.solve()
            return np.array(solver.result.x)

        return call

    kinds = (piqp.SparseSolver, scipy.sparse.csc_matrix), (piqp.DenseSolver, np.asfortranarray)
    calls = [loosest(functools.partial(call_with, *kind), check) for kind in kinds]
    times = best_times({call: call for call in calls}, repeats=3)
    return min(calls, key=lambda call: (not check(call()), times[call])), check


def _clarabel(d: dict) -> Solver:
    import clarabel

    rows = np.vstack([d["A"], np.eye(len(d["c"]))])
    low, high = np.r_[d["l"], d["lb"]], np.r_[d["u"], d["ub"]]
    equal = low == high
    above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    A = scipy.sparse.csc_matrix(np.vstack([rows[equal], rows[above], -rows[below]]))
    P, b = scipy.sparse.csc_matrix(np.triu(d["P"])), np.r_[low[equal], high[above], -low[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(b) - equal.sum())]
    check = functools.partial(collection.is_optimal, d)

    def call_with(tol: float) -> Callable[[], np.ndarray]:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
        return lambda: np.array(clarabel.DefaultSolver(P, d["c"], A, b, cones, settings).solve().x)

    return loosest(call_with, check), check


def _solvers(group: str, d: dict, kinds: list[str]) -> dict[str, Solver]:
    is_small, is_program = len(d["q"]) <= LARGEST_DENSE, group in collection.PROGRAM_SETS
    makers = {
        "lcp": (is_small, lambda: _lcp(d, jax.device_put)),
        "lcp-sparse": (True, lambda: _lcp(d, scipy.sparse.coo_array)),
        "lcp-float32": (is_small and group == "mpc", lambda: _lcp(d, jax.device_put, np.float32)),
        "qp": (is_program, lambda: _qp(d, jax.device_put)),
        "qp-sparse": (is_program, lambda: _qp(d, scipy.sparse.coo_array)),
        "PIQP": (is_program, lambda: _piqp(d)),
        "Clarabel": (is_program, lambda: _clarabel(d)),
    }
    return {kind: makers[kind][1]() for kind in kinds if makers[kind][0]}


def main() -> None:
    parser = collection.parser(__doc__)
    kinds = ["lcp", "lcp-sparse", "lcp-float32", "qp", "qp-sparse", "PIQP", "Clarabel"]
    parser.add_argument("--solvers", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--every", type=int, default=1, help="take only every so many problems")
    arguments, runs = parser.parse_args(), collections.defaultdict(list)
    pin_to_cores(1)
    print(describe_machine(*(peer for peer in PEERS if peer in arguments.solvers)))
    problems = collection.load(arguments, collection.PROGRAM_SETS + LCP_SETS)
    known = (problem for problem in problems if collection.is_solvable(problem[2]))
    for group, name, d in itertools.islice(known, 0, None, arguments.every):
        solvers = _solvers(group, d, arguments.solvers)
        results = {kind: call() for kind, (call, _) in solvers.items()}
        calls = {kind: call for kind, (call, _) in solvers.items()}
        times = best_times(calls, repeats=5) if PEERS.keys() & calls else {}
        for kind, result in results.items():
            is_right = solvers[kind][1](result)
            is_claimed = bool(getattr(result, "success", is_right))
            outcome = is_right and is_claimed, is_claimed and not is_right, times.get(kind)
            runs[group, kind].append(outcome)
            if not (is_right and is_claimed):
                print(f"{kind} fails on {name}", "but reports success" * is_claimed, end="\n\n")

    def count(group: str, kind: str) -> str:
        solved = [run[0] for run in runs.get((group, kind), [])]
        return f"{sum(solved)} of {len(solved)}" if solved else ""

    def median(group: str, kind: str) -> float:
        return np.median([run[2] for run in runs[group, kind]])

    groups, kinds = dict.fromkeys(group for group, _ in runs), arguments.solvers
    print_table(["solved", *kinds], ([g, *(count(g, kind) for kind in kinds)] for g in groups))
    print(f"\nSuccesses that the check refuted: {sum(r[1] for own in runs.values() for r in own)}.")
    pairs = [(group, *pair) for group in groups for pair in itertools.product(kinds, PEERS)]
    rows = [
        [f"{group}, {kind}", *beside(f"{peer}, one QP", median(group, kind), median(group, peer))]
        for group, kind, peer in pairs
        if kind.startswith("qp") and (group, peer) in runs
    ]
    if rows:
        print_table(["median of a plain call", *BESIDE], rows)


if __name__ == "__main__":
    main()
