"""Model-predictive control of a cart-pole through `minimize`, and swing-ups, beside SLSQP."""

import argparse
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gcp_jax as gcp
from benchmarks.measure import print_table

HORIZON, FORCE = 20, 10.0
STATES = [0, 0.3, 0, 0], [1, -0.2, 0, 0], [-0.5, 0.45, 0.5, 0], [0, 0.1, -1, 1]


def advance(state: Any, force: Any, dt: Any = 0.05) -> Any:
    """The midpoint rule. The state is the position, the angle from upright, and their speeds."""

    def rates(state: Any) -> Any:
        sin, cos = jnp.sin(state[1]), jnp.cos(state[1])
        push = (force + 0.2 * sin * (0.6 * state[3] ** 2 - 9.8 * cos)) / (1 + 0.2 * sin**2)
        return jnp.stack([state[2], state[3], push, (9.8 * sin - push * cos) / 0.6])

    return state + dt * rates(state + dt / 2 * rates(state))


def cost(plan: dict, *_: Any) -> Any:
    misses = jnp.sum(plan["states"] ** 2 * jnp.array([[1, 10, 0.1, 0.1]], plan["forces"].dtype), 1)
    return misses.sum() + 10 * misses[-1] + 0.01 * jnp.sum(plan["forces"] ** 2)


def defects(plan: dict, now: Any) -> Any:
    before = jnp.vstack([now, plan["states"][:-1]])
    return plan["states"] - jax.vmap(advance)(before, plan["forces"])


def control(start: Any, now: Any) -> gcp.Solution:
    lower, upper = ({"states": sign * np.inf, "forces": sign * FORCE} for sign in (-1, 1))
    return gcp.minimize(cost, start, (now,), equalities=defects, lower=lower, upper=upper)


def shifted(sol: gcp.Solution) -> gcp.Solution:
    x, y = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), (sol.x, sol.multipliers))
    return dataclasses.replace(sol, x=x, multipliers=y)


def closed_loop(now: Any, shifts: bool, steps: int = 40) -> tuple[gcp.Solution, np.ndarray]:
    """Every step's result, and the state that it began from."""
    sol = {"states": jnp.zeros((HORIZON, 4), now.dtype), "forces": jnp.zeros(HORIZON, now.dtype)}
    results = []
    for step in range(steps):
        sol = control(shifted(sol) if shifts and step else sol, now)
        results.append((sol, now))
        now = advance(now, sol.x["forces"][0])
    return jax.tree.map(lambda *a: np.stack(a), *results)


@jax.jit
@jax.value_and_grad
def _rolled_out(forces: Any, now: Any) -> Any:
    states = jax.lax.scan(lambda state, force: (advance(state, force),) * 2, now, forces)[1]
    return cost({"states": states, "forces": forces})


def least_cost(forces: np.ndarray, now: np.ndarray) -> float:
    """By SLSQP in float64, over the forces alone."""
    args, bounds = (now.astype(float),), [(-FORCE, FORCE)] * HORIZON
    return scipy.optimize.minimize(
        _rolled_out, forces.astype(float), args, "SLSQP", True, bounds=bounds, tol=1e-10
    ).fun


def _swing_defects(z: Any, dt: Any) -> Any:
    """z holds 30 forces, and then the states between hanging and upright."""
    states = jnp.vstack([np.array([0, np.pi, 0, 0]), z[30:].reshape(-1, 4), np.zeros(4)])
    return (states[1:] - jax.vmap(advance, (0, 0, None))(states[:-1], z[:30], dt)).ravel()


def _swing_up(dt: float, force: float, with_peer: bool) -> list:
    bound = np.r_[np.full(30, force), np.tile([2, np.inf, np.inf, np.inf], 29)]
    guess = np.r_[np.zeros(30), np.linspace([0, np.pi, 0, 0], np.zeros(4), 31)[1:-1].ravel()]

    def effort(z: Any, dt: Any) -> Any:
        return dt * z[:30] @ z[:30]

    sol = gcp.minimize(effort, guess, (dt,), equalities=_swing_defects, lower=-bound, upper=bound)
    is_solved = sol.is_local_minimum and np.abs(_swing_defects(sol.x, dt)).max() <= 1e-6
    row = [dt, force, f"{sol.objective:.1f}" if is_solved else "failed", int(sol.iterations)]
    if not with_peer:
        return row
    functions = {"fun": jax.jit(_swing_defects), "jac": jax.jit(jax.jacfwd(_swing_defects))}
    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(effort)),
        guess,
        (dt,),
        "SLSQP",
        jac=True,
        bounds=np.c_[-bound, bound],
        constraints={"type": "eq", "args": (dt,), **functions},
        options={"maxiter": 500},
    )
    return [*row, f"{peer.fun:.1f}" if peer.success else "failed", peer.nit]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out SLSQP")
    with_peer, rows = not parser.parse_args().quick, []
    for shifts in (False, True):
        runs = [closed_loop(jnp.array(now, np.float32), shifts) for now in STATES]
        sols, states = jax.tree.map(lambda *a: np.stack(a), *runs)
        solved, warm = sols.success.copy(), sols.iterations[:, 1:]
        for k in np.ndindex(solved.shape) if with_peer else ():
            solved[k] &= (
                sols.objective[k] <= 1.001 * least_cost(sols.x["forces"][k], states[k]) + 1e-4
            )
        counts = (
            f"{solved.sum()} of {solved.size}",
            sols.iterations[:, 0],
            np.median(warm),
            warm.max(),
        )
        rows.append(["shifted" if shifts else "the last solution", *counts])
    print_table(["start, in float32", "solved", "cold", "median warm", "most warm"], rows)
    rows = [_swing_up(dt, force, with_peer) for dt in (0.08, 0.1, 0.12) for force in (6, 9, 15)]
    print_table(["time step", "force", "cost", "iterations", "SLSQP's", "its iterations"], rows)


if __name__ == "__main__":
    main()
