"""`solve_contact` beside Siconos's Gauss-Seidel solver, on Siconos's own test problems."""

import sys

import numpy as np
import scipy.sparse

import gcp_jax as gcp
from benchmarks.measure import (
    BESIDE,
    beside,
    best_times,
    describe_machine,
    pin_to_cores,
    print_table,
    timed,
)
from benchmarks.peers import solvers as peers
from benchmarks.problems import collection
from benchmarks.problems.cubes import cone_error

LARGEST_DENSE = 200


def _row(name: str, d: dict) -> list:
    problem = W, q, mu = d["W"], d.get("q_contact", d["q"]), d["mu"]
    given = W if len(q) <= LARGEST_DENSE else scipy.sparse.coo_array(W)
    first, sol = timed(lambda: gcp.solve_contact(given, q, mu))
    ours = best_times({0: lambda: gcp.solve_contact(given, q, mu)}, 3)[0] if sol.success else first
    for digits in range(5, 9):  # the loosest tolerance that passes the check
        theirs, r = timed(peers.siconos_contact(*problem, 10.0**-digits))
        if cone_error(*problem, r) <= 1e-6 or theirs > 10:
            break
    is_solved = [cone_error(*problem, np.asarray(one)) <= 1e-6 for one in (sol.x, r)]
    print(name, len(q), gcp.Status(int(sol.status)).name, *is_solved, ours, theirs, file=sys.stderr)
    return [len(q), is_solved[0] and bool(sol.success), is_solved[1], ours, theirs]


def main() -> None:
    arguments = collection.parser(__doc__).parse_args()
    pin_to_cores(1)
    print(describe_machine())
    peers.siconos_contact(np.eye(2), np.ones(2), np.ones(1), 1e-6)()  # builds the C loop
    problems = collection.load(arguments, ["siconos_fc2d", "siconos_fc3d"], forget=False)
    runs, rows = np.array([_row(name, d) for _, name, d in problems], float), []
    for low, high in ((1, 50), (51, 500), (501, int(runs[:, 0].max()))):
        own = runs[(low <= runs[:, 0]) & (runs[:, 0] <= high)]
        if len(own):
            solved = (f"{count:.0f} of {len(own)}" for count in own[:, 1:3].sum(0))
            times = beside("Siconos, one contact problem", *np.median(own[:, 3:], axis=0))
            rows.append([f"n from {low} to {high:,}", *times, *solved])
    print_table(["median of a plain call", *BESIDE, "we solve", "it solves"], rows)


if __name__ == "__main__":
    main()
