"""How many problems and starts the default options solve, and what each device buys."""

import argparse
import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks import library, workloads
from benchmarks.library import Published
from benchmarks.measure import print_table, residuals

SMALL = 50
ABLATIONS: dict[str, dict[str, Any]] = {
    "active-set start": {"active_set_start": False},
    "penalty": {"penalty": 0.0},
    "staying inside": {"stay_inside": False},
    "scaling": {"scaling": False},
    "proximal rounds": {"proximal": False},
    "active-set QP iterations": {"qp_iterations": 0},
    "nonmonotone ratio": {"memory": 0},
}


@dataclasses.dataclass
class Tally:
    runs: int = 0
    refuted: int = 0
    evaluations: int = 0
    failures: Counter = dataclasses.field(default_factory=Counter)

    def add(self, name: str, solutions: gcp.Solution, checked: Any, tol: float = 1e-6) -> None:
        """`checked` holds residuals computed outside the solver, which rounds differently."""
        success, confirmed = np.atleast_1d(solutions.success), checked <= 1.01 * tol
        self.runs += len(success)
        self.refuted += int(np.sum(success & ~confirmed))
        self.evaluations += int(np.sum(solutions.evaluations))
        self.failures += Counter({name: int(np.sum(~(success & confirmed)))})

    def __str__(self) -> str:
        solved = self.runs - self.failures.total()
        return f"{solved} of {self.runs} ({self.evaluations / self.runs:.0f})"


def _scattered(problem: Published, seeds: list[int]) -> np.ndarray:
    return np.concatenate([problem.scattered_starts(10, seed) for seed in seeds])


def _variants(problem: Published, seeds: list[int]) -> Iterator[tuple[str, np.ndarray, Any, Any]]:
    """The name of a set, a start, and the units in which F and x are posed."""
    ones, rng = np.ones(problem.size), np.random.default_rng([*seeds, problem.size])
    yield from (("library starts", start, ones, ones) for start in problem.starts)
    for start in _scattered(problem, seeds):
        yield "scattered starts", start, ones, ones
        if problem.size <= SMALL:
            yield "100 times as far", np.clip(100 * start, problem.lower, problem.upper), ones, ones
            rows, columns = (10 ** rng.uniform(-span, span, problem.size) for span in (3, 2))
            yield "badly scaled", start, rows, columns


def _as_mcp(
    problem: Published, options: gcp.Options, seeds: list[int], tallies: dict[str, Tally]
) -> None:
    def F(y: Any, rows: Any, columns: Any) -> Any:
        return rows * problem.F(columns * y)

    @jax.jit
    def solve(start: Any, rows: Any, columns: Any, lower: Any, upper: Any) -> gcp.Solution:
        return gcp.solve_mcp(F, start, (rows, columns), lower=lower, upper=upper, options=options)

    evaluate = jax.jit(F)
    for name, start, rows, columns in _variants(problem, seeds):
        bounds = problem.lower / columns, problem.upper / columns
        sol = solve(start / columns, rows, columns, *bounds)
        checked = residuals(evaluate(sol.x, rows, columns), sol.x, *bounds)
        tallies.setdefault(name, Tally()).add(problem.name, sol, checked)


def _as_gcp(problem: Published, options: gcp.Options, seeds: list[int], tally: Tally) -> None:
    """Solves in z, where x = T(z) = A(z + sin(z) / 2) + b for a random dense A of condition 4."""

    def T(z: Any, mixing: Any, shift: Any) -> Any:
        return mixing @ (z + jnp.sin(z) / 2) + shift

    def F(z: Any, *map_: Any) -> Any:
        return problem.F(T(z, *map_))

    bounds = {"lower": problem.lower, "upper": problem.upper}
    solve = jax.jit(lambda z, *map_: gcp.solve(F, T, z, map_, options=options, **bounds))
    evaluate = jax.jit(lambda *inputs: (F(*inputs), T(*inputs)))
    rng, size = np.random.default_rng([*seeds, *problem.name.encode()]), problem.size
    for start in [*problem.starts, *_scattered(problem, seeds)]:
        mixing = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.5, 2, size)
        shift = rng.normal(size=size)
        z = unmixed = np.linalg.solve(mixing, start - shift)
        for _ in range(60):  # a contraction with rate 1/2
            z = unmixed - np.sin(z) / 2
        sol = solve(z, mixing, shift)
        tally.add(problem.name, sol, residuals(*evaluate(sol.x, mixing, shift), **bounds))


def _on_workload(workload: workloads.Workload, options: gcp.Options) -> Tally:
    tally, sols = Tally(), jax.jit(jax.vmap(workload.solver(options)))(*workload.inputs)
    # A float32 answer is checked in float64, so it is allowed float32's rounding error in F.
    tol = 1e-6 if sols.x.dtype == np.float64 else 2e-4
    tally.add(workload.name, sols, residuals(workload.values(sols.x), sols.x), tol)
    return tally


def survey(problems: list[Published], options: gcp.Options, seeds: list[int]) -> dict[str, Tally]:
    tallies: dict[str, Tally] = {}
    for problem in problems:
        _as_mcp(problem, options, seeds, tallies)
    jax.clear_caches()  # hundreds of compiled programs would exhaust the memory maps
    return tallies | {"kojshin": _on_workload(workloads.make("kojshin"), options)}


def survey_as_gcps(problems: list[Published], options: gcp.Options, seeds: list[int]) -> Tally:
    tally = Tally()
    for problem in problems:
        if problem.size <= SMALL:
            _as_gcp(problem, options, seeds, tally)
    jax.clear_caches()
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of published problems")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", nargs="+", help="the names of the problems to use")
    parser.add_argument(
        "--ablate", action="store_true", help=f"turn each device off, for n <= {SMALL}"
    )
    arguments = parser.parse_args()
    problems = library.load(arguments.folder, SMALL if arguments.ablate else 400)
    problems = [p for p in problems if not arguments.only or p.name in arguments.only]

    tallies = survey(problems, gcp.Options(), arguments.seeds)
    if arguments.ablate:
        rows = (
            [device, *survey(problems, gcp.Options(**change), arguments.seeds).values()]
            for device, change in ABLATIONS.items()
        )
        print_table(
            ["without", *tallies], itertools.chain([["(default)", *tallies.values()]], rows)
        )
        in_x = survey_as_gcps(problems, gcp.Options(invert_g=False), arguments.seeds)
        print(f"\nAs GCPs, without steps along G: {in_x}")
        return
    tallies["as GCPs"] = survey_as_gcps(problems, gcp.Options(), arguments.seeds)
    for name in workloads.NAMES:
        tallies[f"{name}, float32"] = _on_workload(workloads.make(name).in_float32(), gcp.Options())
    print_table(
        ["set", "solved (mean evaluations)", "refuted successes", "failures"],
        ([name, t, t.refuted, dict(t.failures) or ""] for name, t in tallies.items()),
    )


if __name__ == "__main__":
    main()
