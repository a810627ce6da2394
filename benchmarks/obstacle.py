"""The obstacle problem on growing grids: sparse and matrix-free, beside PETSc."""

import argparse
import glob
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import (
    best_times,
    describe_machine,
    pin_to_cores,
    print_table,
    timed,
)
from benchmarks.problems import obstacle_grid as grid

RUNS = [(50, "sparse")] + [
    (side, method) for side in (100, 300) for method in ("sparse", "matrix-free", "vinewtonrsls")
]


def solve(jacobian: str, x0: Any, lower: Any, upper: Any, tol: float = grid.TOL) -> gcp.Solution:
    options = gcp.Options(tol=tol, jacobian=jacobian)
    return gcp.solve_mcp(
        lambda v: grid.forces(v, jnp), x0, lower=lower, upper=upper, options=options
    )


def run(side: int, jacobian: str, folder: Path) -> dict[str, float]:
    arrays = grid.start(side), *grid.bounds(side)

    def call() -> gcp.Solution:
        return solve(jacobian, *arrays)

    first, sol = timed(call)
    record = json.loads((folder / "obstacle.json").read_text())
    if side == record["data"]["N"]:
        np.testing.assert_allclose(sol.x.ravel(), record["solutions"][0], atol=1e-6)
    seconds = best_times({"solve": call}, repeats=3)["solve"]
    return grid.report(
        np.asarray(sol.x), iterations=int(sol.iterations), seconds=seconds, setup=first - seconds
    )


def _row(side: int, method: str, folder: Path) -> list[str]:
    """Each run has its own process, so that its peak memory is its own."""
    command = [sys.executable, "-m", "benchmarks.obstacle", str(folder), "--run"]
    environment, name = dict(os.environ), f"gcp_jax, {method}"
    if method.startswith("vinewton"):
        command, name = (
            ["/usr/bin/python3", "-m", "benchmarks.peers.obstacle_petsc"],
            f"PETSc {method}",
        )
        installed = glob.glob("/usr/lib/petscdir/petsc*/*-real")
        if not installed:
            return [
                f"{side**2:,}",
                f"{name}: skipped (apt install python3-petsc4py-real python3-scipy)",
            ]
        environment.setdefault("PETSC_DIR", installed[0])
    output = subprocess.check_output([*command, str(side), method], env=environment)
    result = json.loads(output.splitlines()[-1])
    return [
        f"{side**2:,}",
        name,
        result["iterations"],
        f"{result['seconds']:.3g}",
        f"{result['setup']:.1f}" if "setup" in result else "",
        f"{result['megabytes']:,.0f}",
        f"{result['residual']:.0e}",
    ]


def check_gradient(jacobian: str, side: int = 100) -> None:
    lower, upper = grid.bounds(side)

    @jax.jit
    @jax.value_and_grad
    def mean_height(height: float) -> Any:
        return solve(jacobian, grid.start(side), height * lower, upper, tol=1e-13).x.mean()

    difference = (mean_height(1 + 1e-6)[0] - mean_height(1 - 1e-6)[0]) / 2e-6
    print(f"{jacobian}: gradient {mean_height(1.0)[1]:.8f}, finite difference {difference:.8f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder with obstacle.json")
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    pin_to_cores(1)
    if arguments.run:
        print(json.dumps(run(int(arguments.run[0]), arguments.run[1], arguments.folder)))
        return
    print(describe_machine())
    header = ["n", "solver", "iterations", "solve, s", "set-up, s", "peak MB", "residual"]
    print_table(header, (_row(*one, arguments.folder) for one in RUNS))
    check_gradient("sparse")
    check_gradient("matrix-free")


if __name__ == "__main__":
    main()
