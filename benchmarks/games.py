"""`solve_game` on published games, and on random lane changes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import compiled, describe_machine, print_table, timed
from benchmarks.problems.nash_games import GAMES

STEPS, DT, CLEARANCE = 10, 0.3, 2.0


def harker() -> tuple[gcp.Solution, list[float]]:
    """P. T. Harker, European Journal of Operational Research 54 (1991) 81-94."""

    def costs(x: tuple) -> tuple:
        a, b = x
        return a**2 + 8 / 3 * a * b - 34 * a, b**2 + 5 / 4 * a * b - 24.25 * b

    return gcp.solve_game(
        costs, (0.0, 0.0), inequalities=lambda x: 15 - sum(x), lower=0, upper=10
    ), [5, 9]


def rosen() -> tuple[gcp.Solution, list[float]]:
    """J. B. Rosen, Econometrica 33 (1965) 520-534."""

    def costs(x: tuple) -> tuple:
        a, b = x
        return a**2 / 2 - a * b, b**2 + a * b

    return gcp.solve_game(costs, (1.0, 1.0), inequalities=lambda x: sum(x) - 1, lower=0), [1, 0]


def river_basin() -> tuple[gcp.Solution, list[float]]:
    """J. B. Krawczyk and S. Uryasev, Environmental Modeling and Assessment 5 (2000) 63-73."""
    linear, square = np.array([0.1, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    pollution = np.array([[6.5, 5, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75]

    def costs(players: tuple) -> tuple:
        x = jnp.stack(players)
        return tuple(x * (linear + square * x - 3 + 0.01 * x.sum()))

    sol = gcp.solve_game(
        costs, (0.0,) * 3, inequalities=lambda x: 100 - pollution @ jnp.stack(x), lower=0
    )
    return sol, [21.145, 16.028, 2.726]


def path(state: Any, accelerations: Any) -> Any:
    velocities = state[2:] + DT * jnp.cumsum(accelerations, axis=0)
    return state[:2] + DT * jnp.cumsum(velocities, axis=0)


def lane_costs(controls: tuple, states: Any, goals: Any) -> tuple:
    """Each car wants its goal's lane and speed, and little acceleration."""

    def cost(accelerations: Any, state: Any, goal: Any) -> Any:
        speeds = state[2] + DT * jnp.cumsum(accelerations[:, 0])
        misses = (path(state, accelerations)[:, 1] - goal[0]) ** 2 + (speeds - goal[1]) ** 2
        return jnp.sum(misses) + jnp.sum(accelerations**2) / 2

    return tuple(map(cost, controls, states, goals))


def clearances(controls: tuple, states: Any, goals: Any) -> Any:
    first, second = map(path, states, controls)
    return jnp.sum((first - second) ** 2, axis=1) - CLEARANCE**2


def lane_change(states: Any, goals: Any) -> gcp.Solution:
    start = (jnp.zeros((STEPS, 2)),) * 2
    return gcp.solve_game(
        lane_costs, start, (states, goals), inequalities=clearances, lower=-4, upper=4
    )


def _lane_changes(count: int = 1000) -> None:
    """Two cars side by side swap lanes, or merge into one."""
    rng, lanes = np.random.default_rng(0), np.tile([0, 3.0], (count, 1))
    ahead, speeds = rng.uniform(-2, 2, (count, 2)), rng.uniform(8, 12, (2, count, 2))
    states = np.stack([ahead, lanes, speeds[0], 0 * lanes], axis=-1)
    goals = np.stack([np.stack([lanes[:, 1], 3.0 * rng.integers(2, size=count)], 1), speeds[1]], -1)
    call, compile_seconds = compiled(jax.vmap(lane_change), states, goals)
    seconds, sols = timed(call)

    def residual(controls: tuple, y: Any, *args: Any) -> Any:
        def lagrangians(controls: tuple) -> Any:
            return jnp.stack(lane_costs(controls, *args)) - y @ clearances(controls, *args)

        slopes = jax.jacrev(lagrangians)(controls)
        errors = [a - jnp.clip(a - slopes[k][k], -4, 4) for k, a in enumerate(controls)]
        return jnp.abs(
            jnp.hstack([*map(jnp.ravel, errors), jnp.minimum(y, clearances(controls, *args))])
        ).max()

    y = sols.multipliers["inequalities"]
    solved = np.asarray(jax.jit(jax.vmap(residual))(sols.x, y, states, goals)) <= 1.01e-6
    figures = {
        "solved": solved.sum(),
        "refuted": np.sum(sols.success & ~solved),
        "local equilibria": np.sum(sols.is_local_minimum),
        "with the constraint active": np.sum(y.max(1) > 0),
        "ms each": round(seconds / count * 1e3, 1),
        "compilation, s": round(compile_seconds),
    }
    print_table(["lane changes", *figures], [[count, *figures.values()]])


def _own_constraints(name: str) -> list:
    """From three starts, each answer checked by best responses."""
    game = GAMES[name]
    sols = [game.solve(game.split(start)) for start in (0.1, 1.0, 10.0)]
    regrets = [game.regret(np.concatenate(sol.x)) if sol.success else np.inf for sol in sols]
    counts = sum(r <= 1e-4 for r in regrets), sum(bool(sol.is_local_minimum) for sol in sols)
    return [name, *counts, f"{max(regrets):.0e}", max(int(sol.iterations) for sol in sols)]


def main() -> None:
    print(describe_machine())
    results = {game.__name__: game() for game in (harker, rosen, river_basin)}
    rows = (
        [name, np.round(sol.x, 3), known, sol.is_local_minimum]
        for name, (sol, known) in results.items()
    )
    print_table(["game", "found", "published", "local equilibrium"], rows)
    header = "game", "solved, of 3", "local equilibria", "worst regret", "most iterations"
    print_table(header, map(_own_constraints, GAMES))
    _lane_changes()


if __name__ == "__main__":
    main()
