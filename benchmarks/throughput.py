"""The four workloads under `jax.jit(jax.vmap(...))`, beside their peers, on one core.

JAX's solvers run on its default device, which is named in the first line of the output.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import jax

from benchmarks.measure import (
    BESIDE,
    beside,
    best_times,
    compiled,
    describe_machine,
    pin_to_cores,
    print_table,
)
from benchmarks.peers import solvers as peers
from benchmarks.problems import workloads
from benchmarks.problems.workloads import Workload


def _rivals(workload: Workload, is_quick: bool) -> Iterator[tuple[str, Workload, peers.Call]]:
    """Each solver's name, the instances that it is given and its call. Slow ones get a sample."""
    part, few = workload.head(workload.count // 8), workload.head(min(workload.count // 8, 64))
    try:
        name, call = peers.fastest_siconos(workload)
        yield name, workload, call
    except peers.Missing as missing:
        print(f"Skipped: {missing}", file=sys.stderr)
    if is_quick:
        return
    try:
        for method in ("Newton", "LevenbergMarquardt"):

            def solve(tol: float, *inputs: Any, method: str = method) -> Any:
                return jax.vmap(peers.optimistix_solver(part, method, tol))(*inputs)

            jitted = jax.jit(solve)
            tol = peers.loosest_tolerance(few, lambda t, s=jitted: s(t, *few.inputs))[0]
            yield f"optimistix {method}", part, compiled(solve, tol, *part.inputs)[0]
    except peers.Missing as missing:
        print(f"Skipped: {missing}", file=sys.stderr)
    tol = peers.loosest_tolerance(few, lambda tol: peers.scipy_loop(few, tol)())[0]
    yield "SciPy root, in a loop", few, peers.scipy_loop(few, tol)


def compare(workload: Workload, is_quick: bool) -> Iterator[list]:
    ours = compiled(jax.vmap(workload.solver()), *workload.inputs)[0]
    rivals = list(_rivals(workload, is_quick))
    times = best_times({"ours": ours} | {name: call for name, _, call in rivals})
    for name, given, call in rivals:
        cells = beside(name, times["ours"] / workload.count, times[name] / given.count)
        shares = workload.share_solved(ours().x), given.share_solved(call())
        yield [workload.name, *cells, *(f"{share:.1%}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=workloads.NAMES)
    parser.add_argument("--quick", action="store_true", help="only beside Siconos")
    arguments = parser.parse_args()
    pin_to_cores(1)
    print(describe_machine())
    rows = (
        row for name in arguments.names for row in compare(workloads.make(name), arguments.quick)
    )
    print_table(["workload", *BESIDE, "we solve", "it solves"], rows)


if __name__ == "__main__":
    main()
