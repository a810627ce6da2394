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

LARGEST_DENSE = 200


def error(W: np.ndarray, q: np.ndarray, mu: np.ndarray, r: np.ndarray) -> float:
    """The residual of De Saxcé's projection onto the cone, as a share of the largest speed."""
    u = (W @ r + q).reshape(len(mu), -1)
    r = r.reshape(u.shape) * np.diagonal(W).reshape(u.shape).mean(axis=1, keepdims=True)
    u[:, 0] += mu * np.linalg.norm(u[:, 1:], axis=1)
    normal, tangent = (r - u)[:, 0], (r - u)[:, 1:]
    length = np.linalg.norm(tangent, axis=1)
    height = np.maximum(normal + mu * length, 0) / (1 + mu**2)
    on_cone = np.column_stack(
        [height, (mu * height / np.maximum(length, 1e-300))[:, None] * tangent]
    )
    is_inside = (length <= mu * normal) & (normal >= 0)
    return np.abs(r - np.where(is_inside[:, None], r - u, on_cone)).max() / (np.abs(q).max() or 1)


def _row(name: str, d: dict) -> list:
    problem = W, q, mu = d["W"], d.get("q_contact", d["q"]), d["mu"]
    given = W if len(q) <= LARGEST_DENSE else scipy.sparse.coo_array(W)
    first, sol = timed(lambda: gcp.solve_contact(given, q, mu))
    ours = best_times({0: lambda: gcp.solve_contact(given, q, mu)}, 3)[0] if sol.success else first
    for digits in range(5, 9):  # the loosest tolerance that passes the check
        theirs, r = timed(peers.siconos_contact(*problem, 10.0**-digits))
        if error(*problem, r) <= 1e-6 or theirs > 10:
            break
    is_solved = [error(*problem, np.asarray(one)) <= 1e-6 for one in (sol.x, r)]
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
