"""Seconds to the first answer in float32, beside jitted optimistix and qpax.

Every call has a new process, no compilation cache, and one core or all.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks.problems import cubes, paths

# A name lists the problem, and the transformations from the innermost out.
CASES = ["NCP", "NCP, vmap", "QP, vmap, grad", "program, vmap, grad", "game, vmap"]
CASES += ["simulator, vmap, grad"]


def _market(side: str) -> tuple[Callable, np.ndarray]:
    def F(output: Any, costs: Any) -> Any:
        total = output.sum()
        return costs + output**1.1 - (4000 / total) ** 0.8 * (1 - 0.8 * output / total)

    def equations(output: Any, costs: Any) -> Any:
        f = F(jnp.abs(output), costs)
        return jnp.hypot(f, output) - f - output

    start, costs = jnp.full(10, 8.0), np.random.default_rng(1).uniform(1, 10, (64, 10))
    if side != "peer":
        return lambda costs: gcp.solve_ncp(F, start, (costs,)).x, costs
    import optimistix

    method = optimistix.LevenbergMarquardt(1e-5, 1e-5)
    return lambda c: optimistix.root_find(equations, method, start, c, throw=False).value, costs


def _layer(side: str) -> tuple[Callable, np.ndarray]:
    rows = np.random.default_rng(1).normal(size=(139, 50)).astype(np.float32)
    root, A, linear = np.split(rows, [50, 75])
    P, A, u = map(jnp.asarray, (np.cov(root) + np.eye(50), A, np.ones(25)))
    if side != "peer":
        return lambda q: gcp.solve_qp(P, q, A, u=u).x, 3 * linear
    import qpax

    return lambda q: qpax.solve_qp_primal(P, q, A[:0], u[:0], A, u), 3 * linear


def _model(name: str) -> tuple[Callable, np.ndarray]:
    """Of the size that is used in earnest. These have no peer in JAX."""
    if name == "simulator":
        solve = cubes.by_solver(1e-3)
        return lambda scene: cubes.final_position(scene, solve)[0], cubes.scenes("tossed", 64)
    case = paths.unicycle() if name == "program" else paths.merging()
    return lambda data: case.solve(data)[0], case.data


def program(case: str, side: str) -> tuple[Callable, jax.Array]:
    """The side is "gcp.jit", "jax.jit" or "peer"."""
    problem, *words = case.split(", ")
    small = {"NCP": _market, "QP": _layer}.get(problem)
    solve, data = small(side) if small else _model(problem)
    mapped, data = (jax.vmap(solve), data) if "vmap" in words else (solve, data[0])
    run = jax.grad(lambda data: jnp.sum(mapped(data) ** 2)) if "grad" in words else mapped
    return (gcp.jit if side == "gcp.jit" else jax.jit)(run), jnp.asarray(data, "float32")


def _in_new_process(case: str, side: str) -> np.ndarray:
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    command = [sys.executable, "-m", "benchmarks.first_call", "--one", case, side]
    output = subprocess.check_output(command, env=environment, timeout=300)
    return np.array(output.split(), float)


def _row(case: str) -> list[str]:
    has_peer = case.startswith(("NCP", "QP"))
    sides = ["gcp.jit", "jax.jit", "peer"][: 2 + has_peer]
    seconds, norms = np.transpose([_in_new_process(case, side) for side in sides])
    assert np.allclose(norms, norms[0], rtol=1e-2), "the answers differ"
    return [case, *(f"{time:.1f}" for time in seconds), *[""] * (not has_peer)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all-cores", action="store_true")
    parser.add_argument("--small", action="store_true", help="only the problems that have a peer")
    parser.add_argument("--one", nargs=2, metavar=("CASE", "SIDE"), help="time it in this process")
    given = parser.parse_args()
    if given.one:
        function, data = jax.block_until_ready(program(*given.one))
        start = time.perf_counter()
        result = np.asarray(function(data))
        return print(time.perf_counter() - start, np.linalg.norm(result))
    from benchmarks import measure  # which turns on float64

    if not given.all_cores:
        measure.pin_to_cores(1)
    print(measure.describe_machine("optimistix", "qpax"))
    header = ["first call", "`gcp.jit`, s", "`jax.jit`, s", "peer, s"]
    measure.print_table(header, map(_row, CASES[:3] if given.small else CASES))


if __name__ == "__main__":
    main()
