"""How many problems and starts the default options solve, and what each heuristic buys."""

import argparse
import dataclasses
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import describe_machine, drop_method, print_table, residuals
from benchmarks.problems import families, library, workloads
from benchmarks.problems.library import Published

SMALL = 50
ABLATIONS: dict[str, dict[str, Any]] = {
    "active-set start": {"active_set_start": False},
    "penalty": {"penalty": 0.0},
    "staying inside": {"stay_inside": False},
    "scaling": {"scaling": False},
    "proximal rounds": {"proximal": False},
    "active-set QP iterations": {"qp_iterations": 0},
    "nonmonotone ratio": {"memory": 0},
    "interior": {"interior": False},
}
METHOD_ABLATIONS = ("lemke", "damped")  # these have no option of their own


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

    options, evaluate = problem.adapt(options), jax.jit(F)
    for name, start, rows, columns in _variants(problem, seeds):
        lower, upper = problem.lower / columns, problem.upper / columns
        sol = gcp.solve_mcp(
            evaluate, start / columns, (rows, columns), lower=lower, upper=upper, options=options
        )
        checked = residuals(evaluate(sol.x, rows, columns), sol.x, lower, upper)
        tallies.setdefault(name, Tally()).add(problem.name, sol, checked)
    jax.clear_caches()  # hundreds of compiled programs would exhaust the memory maps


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
    return tallies


def survey_families(
    options: gcp.Options, seed: int, names: list[str] | None = None
) -> dict[str, Tally]:
    tallies: dict[str, Tally] = {}
    for family in families.all_families(seed):
        if names is None or family.name in names:
            tallies.setdefault(family.name, Tally()).add(family.name, *family.solve(options))
    return tallies


def survey_workloads(options: gcp.Options) -> dict[str, Tally]:
    tallies = {"kojshin": _on_workload(workloads.make("kojshin"), options)}
    for name in workloads.NAMES:
        tallies[f"{name}, float32"] = _on_workload(workloads.make(name).in_float32(), options)
    return tallies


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
    parts = ["published", "gcps", "families", "workloads"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", nargs="+", help="the names of the problems and families to use")
    heuristics = [*ABLATIONS, *METHOD_ABLATIONS, "steps along G"]
    parser.add_argument("--without", choices=heuristics, help="a heuristic to turn off")
    arguments = parser.parse_args()
    without, seeds, tallies = arguments.without, arguments.seeds, {}
    options = gcp.Options(invert_g=without != "steps along G", **ABLATIONS.get(without, {}))
    drop_method(without if without in METHOD_ABLATIONS else None)
    print(describe_machine())
    if {"published", "gcps"} & set(arguments.parts):
        problems = library.load(arguments.folder, arguments.only)
    if "published" in arguments.parts:
        tallies |= survey(problems, options, seeds)
    if "gcps" in arguments.parts:
        tallies["as GCPs"] = survey_as_gcps(problems, options, seeds)
    if "families" in arguments.parts:
        tallies |= survey_families(options, seeds[0], arguments.only)
    if "workloads" in arguments.parts:
        tallies |= survey_workloads(options)
    print_table(
        ["set", "solved (mean evaluations)", "refuted successes", "failures"],
        ([name, t, t.refuted, ", ".join(t.failures)] for name, t in tallies.items()),
    )


if __name__ == "__main__":
    main()
