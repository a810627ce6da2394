"""The four workloads under `jax.jit(jax.vmap(...))`, beside their peers, on one core.

JAX's solvers run on its default device, which is named in the first line of the output.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import jax

from benchmarks.measure import best_times, compiled, describe_machine, pin_to_cores, print_table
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
        print(f"Skipped: {missing}")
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
        print(f"Skipped: {missing}")
    tol = peers.loosest_tolerance(few, lambda tol: peers.scipy_loop(few, tol)())[0]
    yield "SciPy root, in a loop", few, peers.scipy_loop(few, tol)


def compare(workload: Workload, is_quick: bool) -> None:
    coarse = workload.in_float32()
    ours, compile_seconds = compiled(jax.vmap(workload.solver()), *workload.inputs)
    entries = [("gcp_jax", workload, lambda: ours().x)]
    if not is_quick:
        ours_coarse = compiled(jax.vmap(coarse.solver()), *coarse.inputs)[0]
        entries.append(("gcp_jax, float32", coarse, lambda: ours_coarse().x))
    entries += _rivals(workload, is_quick)
    times = best_times({name: call for name, _, call in entries})
    each = {name: times[name] / given.count for name, given, _ in entries}
    print_table(
        [workload.name, "µs an instance", "time over ours", "solved"],
        (
            [
                name,
                f"{each[name] * 1e6:,.1f}",
                f"{each[name] / each['gcp_jax']:.2f}",
                f"{given.share_solved(call(), 1e-4 if given is coarse else 1e-6):.2%}",
            ]
            for name, given, call in entries
        ),
    )
    print(f"Compilation {compile_seconds:.1f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=workloads.NAMES)
    parser.add_argument("--quick", action="store_true", help="only float64, beside Siconos")
    arguments = parser.parse_args()
    pin_to_cores(1)
    print(describe_machine())
    for name in arguments.names:
        compare(workloads.make(name), arguments.quick)


if __name__ == "__main__":
    main()
