"""All QPs of Maros and Mészáros, small and large, beside PIQP. Each has one core and a process.

Its time is that of a first call, and so includes our compilation and PIQP's set-up.
"""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import gcp_jax as gcp
from benchmarks.measure import describe_machine, pin_to_cores, print_table, timed
from benchmarks.peers.piqp_form import setup_arguments
from benchmarks.problems import collection, formats

SECONDS, TOLERANCE = 60, 1e-6


def error(d: dict, x: np.ndarray, y: np.ndarray) -> float:
    """The largest relative error in feasibility, in the multipliers' signs and in the gap."""
    curvature, forces = d["P"] @ x, d["A"].T @ y
    values, duals = np.r_[d["A"] @ x, x], np.r_[y, -(curvature + d["c"] + forces)]
    low, high = np.r_[d["l"], d["lb"]], np.r_[d["u"], d["ub"]]
    sides = np.where(duals > 0, high, low)
    is_held = np.isfinite(sides)
    slopes = max(1, *(np.abs(a).max(initial=0) for a in (curvature, forces, d["c"])))
    errors = [
        np.maximum(low - values, values - high).max() / max(1, np.abs(values).max()),
        np.abs(duals[~is_held]).max(initial=0) / slopes,
        abs(duals[is_held] @ (sides - values)[is_held])
        / max(1, abs(x @ curvature), abs(x @ d["c"])),
    ]
    return float(np.max(errors))


def _ours(d: dict) -> tuple[bool, np.ndarray, np.ndarray]:
    sol = gcp.solve_qp(d["P"], d["c"], d["A"], d["l"], d["u"], lower=d["lb"], upper=d["ub"])
    return bool(sol.success), np.asarray(sol.x), np.asarray(sol.multipliers)


def _piqp(d: dict) -> tuple[bool, np.ndarray, np.ndarray]:
    import piqp

    equal, solver = d["l"] == d["u"], piqp.SparseSolver()
    solver.setup(*setup_arguments(d))
    is_claimed = solver.solve() == piqp.PIQP_SOLVED
    result, y = solver.result, np.zeros(len(equal))
    y[equal], y[~equal] = result.y, result.z_u - result.z_l
    return is_claimed, np.array(result.x), y


SOLVERS = {"solve_qp": _ours, "PIQP": _piqp}


def _read(path: Path) -> dict:
    if path.suffix == ".mat":
        return formats.read_mat(path)
    d = dict(np.load(path))
    return d | {key: scipy.sparse.csr_array(d[key]) for key in "PA"}


def _run(solver: str, path: Path) -> str | float:
    """The seconds that a checked solve took, or what went wrong."""
    command = [sys.executable, "-m", "benchmarks.large_qps", str(path), "--child", solver]
    try:
        child = subprocess.run(command, capture_output=True, timeout=SECONDS + 3, check=True)
    except subprocess.SubprocessError as problem:
        return "too slow" if isinstance(problem, subprocess.TimeoutExpired) else "crashed"
    seconds, is_claimed, miss = json.loads(child.stdout.splitlines()[-1])
    if not is_claimed or seconds > SECONDS:
        return "too slow" if is_claimed else "failed"
    return round(seconds, 4) if miss <= TOLERANCE else f"refuted ({miss:.0e})"


def main() -> None:
    parser = collection.parser(__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--child", help="run this solver on the one file given")
    arguments = parser.parse_args()
    if arguments.child:
        d = _read(arguments.folder)
        seconds, (is_claimed, x, y) = timed(lambda: SOLVERS[arguments.child](d))
        print(json.dumps([seconds, is_claimed, error(d, x, y)]))
        return
    pin_to_cores(1)
    print(describe_machine("PIQP"))
    large, results = sorted(arguments.folder.glob("maros_meszaros_large/*.mat")), {}
    if not large:
        parser.error("The folder has no maros_meszaros_large. Build it with benchmarks.download.")
    for path in sorted(arguments.folder.glob("maros_meszaros/*.npz")) + large:
        if not arguments.only or path.stem in arguments.only:
            results[path.stem] = [_run(solver, path) for solver in arguments.solvers]
            print(path.stem, *results[path.stem], file=sys.stderr)

    def row(column: int, solver: str) -> list:
        outcomes = {name: own[column] for name, own in results.items()}
        seconds = [a for a in outcomes.values() if isinstance(a, float)]
        missed = ", ".join(f"{name} ({a})" for name, a in outcomes.items() if isinstance(a, str))
        return [solver, f"{len(seconds)} of {len(outcomes)}", f"{np.median(seconds):.2g}", missed]

    header = ["solver", "solved", "median first call, s", "not solved"]
    print_table(header, itertools.starmap(row, enumerate(arguments.solvers)))


if __name__ == "__main__":
    main()
