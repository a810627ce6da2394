"""How many problems the default options solve, and what each method and safeguard buys."""

import argparse
import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks import hock_schittkowski
from benchmarks.measure import describe_machine, print_table, residuals, without_method
from benchmarks.problems import cubes, families, library, nash_games, qp_batches, workloads
from benchmarks.problems.library import Published
from gcp_jax._solution import METHODS

SMALL = 50
SAFEGUARDS: dict[str, Any] = {  # those of the trust region, and the value that turns each off
    "penalty": 0.0,
    "memory": 0,
    "qp_iterations": 0,
    "stay_inside": False,
    "scaling": False,
    "proximal": False,
    "invert_g": False,
}


class Case(NamedTuple):
    """`solve(options)` gives solutions, and whether a check outside the solver confirms each."""

    collection: str
    name: str
    solve: Callable[[gcp.Options], tuple[gcp.Solution, Any]]
    has_general_g: bool = False


def _starts(problem: Published, seed: int) -> Iterator[tuple[str, np.ndarray, Any, Any]]:
    """The name of a collection, a start, and the units in which F and x are posed."""
    ones, rng = np.ones(problem.size), np.random.default_rng([seed, problem.size])
    yield from (("published starts", start, ones, ones) for start in problem.starts)
    for start in problem.scattered_starts(10, seed):
        yield "scattered starts", start, ones, ones
        if problem.size <= SMALL:
            yield "100 times as far", np.clip(100 * start, problem.lower, problem.upper), ones, ones
            rows, columns = (10 ** rng.uniform(-span, span, problem.size) for span in (3, 2))
            yield "badly scaled", start, rows, columns


def _published(problem: Published, seed: int) -> Iterator[Case]:
    F = jax.jit(lambda y, rows, columns: rows * problem.F(columns * y))
    for collection, start, *units in _starts(problem, seed):

        def solve(options: gcp.Options, start: Any = start, units: Any = units) -> tuple:
            box = {"lower": problem.lower / units[1], "upper": problem.upper / units[1]}
            sol = gcp.solve_mcp(
                F, start / units[1], (*units,), options=problem.adapt(options), **box
            )
            return sol, residuals(F(sol.x, *units), sol.x, **box) <= 1.01e-6

        yield Case(collection, problem.name, solve)


def _as_gcp(problem: Any, seed: int, count: int = 50) -> Case:
    """Solves in z, where x = A(z + sin(z) / 2) + b for a random dense A of condition 4."""
    rng, size = np.random.default_rng([seed, *problem.name.encode()]), len(problem.starts[0])
    mixings = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    inputs = 3 * rng.normal(size=(count, size)), mixings * rng.uniform(0.5, 2, (count, 1, size))

    def G(z: Any, mixing: Any) -> Any:
        return problem.G(mixing @ (z + jnp.sin(z) / 2) + 1)

    def F(z: Any, mixing: Any) -> Any:
        return problem.F(mixing @ (z + jnp.sin(z) / 2) + 1)

    def solve(options: gcp.Options) -> tuple:
        sols = jax.vmap(lambda z, A: gcp.solve(F, G, z, (A,), options=options))(*inputs)
        return sols, residuals(*(jax.vmap(f)(sols.x, inputs[1]) for f in (F, G))) <= 1.01e-6

    return Case("curved G", problem.name, solve, has_general_g=True)


def _random(seed: int) -> Iterator[Case]:
    for family in families.all_families(seed):

        def solve(options: gcp.Options, family: families.Family = family) -> tuple:
            sols, errors = family.solve(options)
            return sols, errors <= 1.01e-6

        yield Case(family.name, family.name, solve)

    def kojshin(options: gcp.Options) -> tuple:
        workload = workloads.make("kojshin", 2000)
        sols = jax.vmap(workload.solver(options))(*workload.inputs)
        return sols, residuals(workload.values(sols.x), sols.x) <= 1.01e-6

    yield Case("a nonconvex NCP", "kojshin", kojshin)
    P, q, A, u = qp_batches.random("own10", 500)
    half = np.arange(10) < 5
    for name, changed in {
        "definite": P,
        "singular": P * half * half[:, None],
        "indefinite": P - 2 * np.eye(10),
    }.items():

        def solve_qps(options: gcp.Options, P: np.ndarray = changed) -> tuple:
            def solve(P: Any, q: Any, A: Any, u: Any) -> gcp.Solution:
                return gcp.solve_qp(P, q, A, u=u, lower=-5, upper=5, options=options)

            sols = jax.vmap(solve)(P, q, A, u)
            x, y = np.asarray(sols.x), np.asarray(sols.multipliers)
            slopes, slacks = np.matvec(P, x) + q + np.vecmat(y, A), u - np.matvec(A, x)
            return sols, residuals(slopes, x, -5, 5) + residuals(slacks, y) <= 2e-6

        yield Case("QPs", name, solve_qps)


def _scattered(start: Any, seed: int, count: int = 25) -> np.ndarray:
    rng, shape = np.random.default_rng(seed), (count, len(start))
    return np.asarray(start) * rng.lognormal(0, 1, shape) + rng.uniform(0, 1, shape)


def _programs(seed: int) -> Iterator[Case]:
    for number, program in hock_schittkowski.PROGRAMS.items():

        def solve(options: gcp.Options, program: Any = program) -> tuple:
            sols = jax.vmap(lambda x0: program.solve(x0, options))(_scattered(program.start, seed))
            return sols, [program.outcome(x) != "infeasible" for x in np.asarray(sols.x)]

        yield Case("programs", str(number), solve)


def _games(seed: int) -> Iterator[Case]:
    for name, game in nash_games.GAMES.items():

        def solve(options: gcp.Options, game: nash_games.Game = game) -> tuple:
            def one(start: Any) -> gcp.Solution:
                return game.solve(tuple(jnp.split(start, np.cumsum(game.sizes)[:-1])), options)

            sols = jax.vmap(one)(_scattered(np.ones(sum(game.sizes)), seed))
            slacks = jax.tree.leaves(jax.vmap(game.constraints)(jnp.hstack(sols.x)))
            return sols, np.column_stack(slacks).min(1) >= -1.01e-6

        yield Case("games", name, solve)


def _contacts(seed: int, count: int = 1000) -> Iterator[Case]:
    """Two bodies, with four contacts and so no redundancy, or with eight."""
    for contacts in (4, 8):
        rng = np.random.default_rng([seed, contacts])
        J, mu = rng.normal(size=(count, 3 * contacts, 12)), rng.uniform(0, 1, (count, contacts))
        problems = J @ J.mT, np.matvec(J, rng.normal(size=(count, 12))), mu

        def solve(options: gcp.Options, problems: tuple = problems) -> tuple:
            sols = jax.vmap(lambda *one: gcp.solve_contact(*one, options=options))(*problems)
            return sols, np.array(
                list(map(cubes.cone_error, *problems, np.asarray(sols.x)))
            ) <= 1e-5

        yield Case("contacts", f"{contacts} contacts", solve)


def _solved(case: Case, options: gcp.Options) -> np.ndarray:
    sols, is_confirmed = case.solve(options)
    return np.atleast_1d(sols.success & np.asarray(is_confirmed))


def _tally(cases: list[Case], tallies: dict, ablated: list[str]) -> None:
    """A method, or a safeguard of one, is turned off only in the cases that the method finished."""
    results = []
    for case in cases:
        sols, is_confirmed = case.solve(gcp.Options())
        solved, counts = (
            np.atleast_1d(sols.success & np.asarray(is_confirmed)),
            tallies[case.collection],
        )
        counts.update(
            runs=len(solved), solved=solved.sum(), refuted=np.sum(sols.success) - solved.sum()
        )
        counts["failed", case.name] += np.sum(~solved)
        finishers = [METHODS[k] for k in np.atleast_1d(sols.method)[solved]]
        counts.update(("finished", name) for name in finishers)
        results.append((case, solved.sum(), finishers))
    for name in ablated:
        owner = "trust_region" if name in SAFEGUARDS else name
        options = gcp.Options(**{name: SAFEGUARDS[name]} if name in SAFEGUARDS else {})
        with without_method(name) if name == owner else contextlib.nullcontext():
            for case, count, finishers in results:
                if owner in finishers and (name != "invert_g" or case.has_general_g):
                    tallies[case.collection]["lost", name] += count - _solved(case, options).sum()
    jax.clear_caches()  # hundreds of programs would exhaust the memory maps


def _print(tallies: dict[str, collections.Counter], ablated: list[str]) -> None:
    def row(name: str, counts: collections.Counter) -> list:
        failed = (key[1] for key, count in counts.items() if key[0] == "failed" and count)
        return [
            name,
            f"{counts['solved']:,} of {counts['runs']:,}",
            counts["refuted"],
            ", ".join(failed),
        ]

    print_table(
        ["collection", "solved", "refuted successes", "failures"],
        map(row, tallies, tallies.values()),
    )
    for title, key, names in (
        ("finished by", "finished", METHODS),
        ("lost without", "lost", ablated),
    ):
        rows = (
            [c, *(counts.get((key, name), "") for name in names)] for c, counts in tallies.items()
        )
        if names:
            print_table([title, *(f"`{name}`" for name in names)], rows)


def main() -> None:
    parts = {
        "published": lambda seed: (
            c for p in library.load(given.folder, given.only) for c in _published(p, seed)
        ),
        "gcps": lambda seed: (_as_gcp(p, seed) for p in gcp.problems.ALL if len(p.starts[0]) > 1),
        "random": _random,
        "programs": _programs,
        "games": _games,
        "contacts": _contacts,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the folder of published problems")
    parser.add_argument("--parts", nargs="+", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="the names of the problems to use")
    parser.add_argument("--without", nargs="+", default=[], choices=[*METHODS, *SAFEGUARDS])
    given = parser.parse_args()
    tallies: dict = collections.defaultdict(collections.Counter)
    print(describe_machine())
    for part in given.parts or (["published"] if given.folder else list(parts)[1:]):
        for name, cases in itertools.groupby(parts[part](given.seed), lambda case: case.name):
            if not given.only or name in given.only:
                _tally(list(cases), tallies, given.without)
    _print(tallies, given.without)


if __name__ == "__main__":
    main()
