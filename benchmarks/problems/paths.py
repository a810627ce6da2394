"""Batches of problems along a grid or in time, each with the fastest peer that runs here."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import lax

import gcp_jax as gcp


class Case(NamedTuple):
    solve: Callable  # one instance's data -> what is compared, and whether it is solved
    data: np.ndarray
    peer: Callable | None  # all the data -> the answers, and the seconds that they took
    solves: int = 1  # for each instance


def _in_jax(solve: Callable) -> Callable:
    run = jax.jit(jax.vmap(solve))

    def timed(data: Any) -> tuple[Any, float]:
        start = time.perf_counter()
        return jax.block_until_ready(run(data)), time.perf_counter() - start

    return timed


def _policy_iteration(residual: Callable, bands: Callable, x: Any, solve: Callable) -> Any:
    def improve(carry: tuple) -> tuple:
        x = carry[0] - solve(*bands(carry[0]), carry[1])
        return x, residual(x), carry[2] + 1

    def is_open(carry: tuple) -> Any:
        # The edge of the stopping region may move by only one point a step.
        return (abs(carry[1]).max() > 1e-7) & (carry[2] < max(100, len(x)))

    return lax.while_loop(is_open, improve, (x, residual(x), 0))[0]


def _block_thomas(below: Any, middle: Any, above: Any, b: Any) -> Any:
    """For blocks of 1 by 1 or 3 by 3, without pivoting between them."""

    def times(a: Any, b: Any) -> Any:
        return (a[..., None] * b).sum(1)

    def inverse(a: Any) -> Any:
        if len(a) == 1:
            return 1 / a
        adjugate = jnp.stack([jnp.cross(a[k - 2], a[k - 1]) for k in range(3)], 1)
        return adjugate / (a[0] * adjugate[:, 0]).sum()

    def forward(last: Any, row: tuple) -> tuple:
        carried = times(row[0], last)
        rest = row[2].at[:, -1].add(-carried[:, -1])
        return (times(inverse(row[1] - carried[:, :-1]), rest),) * 2

    def backward(x: Any, row: Any) -> tuple:
        return (row[:, -1] - (row[:, :-1] * x).sum(1),) * 2

    rests = jnp.concatenate([above, b[..., None]], -1)
    rows = lax.scan(forward, 0 * rests[0], (below, middle, rests))[1]
    return lax.scan(backward, 0 * b[0], rows, reverse=True)[1]


def puts(size: int = 200, count: int = 64, steps: int = 40) -> Case:
    """American puts by implicit steps, beside policy iteration written in JAX."""
    nodes = jnp.arange(size, dtype=float)
    payoff = jnp.maximum(1 - 3 * nodes / size, 0)

    def stencil(sigma: Any) -> Any:
        spread, drift = (sigma * nodes) ** 2 / (2 * steps), 0.02 * nodes / steps
        return jnp.stack([drift - spread, 1 + 2 * spread + 0.04 / steps, -drift - spread])

    def F(v: Any, later: Any, sigma: Any) -> Any:
        padded = jnp.pad(v, 1)
        return sum(row * padded[k : k + size] for k, row in enumerate(stencil(sigma))) - later

    def ours(sigma: Any) -> tuple:
        def step(v: Any, _: None) -> tuple:
            sol = gcp.solve_mcp(F, v, (v, sigma), lower=payoff)
            return sol.x, sol.success

        v, solved = lax.scan(step, payoff, length=steps)
        return v, solved.all()

    def by_hand(sigma: Any) -> Any:
        def step(_: int, later: Any) -> Any:
            def bands(v: Any) -> Any:
                stops = v[:, 0] - payoff < F(v[:, 0], later, sigma)
                return jnp.where(stops, jnp.array([[0], [1], [0]]), stencil(sigma))[..., None, None]

            def residual(v: Any) -> Any:
                return jnp.minimum(v[:, 0] - payoff, F(v[:, 0], later, sigma))[:, None]

            return _policy_iteration(residual, bands, later[:, None], _block_thomas)[:, 0]

        return lax.fori_loop(0, steps, step, payoff)

    return Case(ours, np.random.default_rng(0).uniform(0.15, 0.45, count), _in_jax(by_hand), steps)


def growth(size: int = 600, count: int = 64) -> Case:
    """A growth path with a floor on investment, beside a block Newton method written in JAX."""
    periods, alpha, beta, delta = size // 3, 0.3, 0.95, 0.08
    k = ((1 / beta - 1 + delta) / alpha) ** (1 / (alpha - 1))
    steady = jnp.array([k**alpha - delta * k, k, 0])

    def rows(old: Any, now: Any, new: Any, z: Any) -> Any:
        invested = now[1] - (1 - delta) * old[1]
        returns = (alpha * z[1] * now[1] ** (alpha - 1) + 1 - delta) / new[0] - (1 - delta) * new[2]
        budget = now[0] + invested - z[0] * old[1] ** alpha
        return jnp.stack([budget, 1 / now[0] - now[2] - beta * returns, invested - 0.9 * delta * k])

    def over_time(function: Callable, x: Any, shock: Any) -> Any:
        path, z = jnp.vstack([steady, x, steady]), 1 + shock * 0.85 ** jnp.arange(periods + 1)
        return jax.vmap(function)(path[:-2], x, path[2:], jnp.stack([z[:-1], z[1:]], 1))

    start = jnp.tile(steady, (periods, 1))

    def ours(shock: Any) -> tuple:
        lower = np.array([-np.inf, -np.inf, 0])
        sol = gcp.solve_mcp(lambda x: over_time(rows, x, shock), start, lower=lower)
        return sol.x, sol.success

    def held(old: Any, now: Any, new: Any, z: Any) -> Any:
        f = rows(old, now, new, z)
        return jnp.append(f[:2], jnp.where(now[2] <= f[2], now[2], f[2]))

    def by_hand(shock: Any) -> Any:
        parts = [lambda x, f=f: over_time(f, x, shock) for f in (held, jax.jacfwd(held, (0, 1, 2)))]
        return _policy_iteration(*parts, start, _block_thomas)

    return Case(ours, np.random.default_rng(0).uniform(-0.2, 0.05, count), _in_jax(by_hand))


def masses(size: int = 870, count: int = 64) -> Case:
    """Linear MPC of six masses on springs, beside PIQP's multistage solver, by its own clock."""
    horizon, field = size // 29, np.zeros((17, 17))
    field[:6, 6:12], field[6:12, 12:] = np.eye(6), np.diff(np.eye(6), axis=1)
    field[6:12, :6] = np.diff(np.eye(8), 2, axis=0)[:, 1:-1]
    # At a step of 0.4, PIQP takes twice as long for as many iterations. This one is fair to it.
    A, B = np.hsplit(scipy.linalg.expm(field / 2)[:12], [12])
    stages = [(0, np.c_[-B, np.eye(12)]), (-1, np.c_[0 * B, -A])]
    dynamics = sum(scipy.sparse.kron(scipy.sparse.eye(horizon, k=k), a) for k, a in stages).tocsc()
    dynamics.eliminate_zeros()
    bound, P = (
        np.tile([0.5] * 5 + [4.0] * 12, horizon),
        scipy.sparse.eye(17 * horizon, format="csc"),
    )

    def ours(state: Any) -> tuple:
        b = jnp.pad(A @ state, (0, 12 * horizon - 12))
        sol = gcp.solve_qp(P, 0 * bound, dynamics, b, b, lower=-bound, upper=bound)
        return sol.x, sol.success

    def peer(states: np.ndarray) -> tuple:
        import piqp

        solver, sides = piqp.SparseSolver(), np.pad(states @ A.T, ((0, 0), (0, 12 * horizon - 12)))
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        solver.settings.compute_timings = True
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-6
        solver.setup(P, 0 * bound, dynamics, sides[0], x_l=-bound, x_u=bound)
        answers, seconds = [], 0.0
        for b in sides:
            solver.update(b=b)
            solver.solve()
            answers.append(np.array(solver.result.x))
            seconds += solver.result.info.solve_time
        return answers, seconds

    return Case(ours, np.random.default_rng(0).uniform(-1, 1, (count, 12)), peer)


def _moved(state: Any, control: Any, lib: Any) -> list:
    """A unicycle: x, y, heading and speed."""
    rates = state[3] * lib.cos(state[2]), state[3] * lib.sin(state[2]), control[0], control[1]
    return [state[k] + 0.1 * rate for k, rate in enumerate(rates)]


def _effort(state: Any, control: Any) -> Any:
    misses = state[1] ** 2 + state[2] ** 2 + (state[3] - 1.5) ** 2
    return misses + (control[0] ** 2 + control[1] ** 2) / 5


def _defects(now: Any, states: Any, controls: Any) -> Any:
    return states - jnp.stack(_moved(jnp.c_[now, states[:, :-1]], controls, jnp))


def unicycle(size: int = 500, count: int = 64) -> Case:
    """Nonlinear MPC from a cold start, beside Fatrop."""
    horizon = size // 10

    def ours(now: Any) -> tuple:
        sol = gcp.minimize(
            lambda plan: _effort(*plan).sum(),
            (jnp.tile(now[:, None], horizon), jnp.zeros((2, horizon))),
            equalities=lambda plan: _defects(now, *plan),
            lower=(-np.inf, -1),
            upper=(np.inf, 1),
        )
        return sol.x[1].T, sol.success

    def peer(starts: np.ndarray) -> tuple:
        import casadi

        z, now = casadi.SX.sym("z", 6 * horizon + 4), casadi.SX.sym("now", 4)
        cost, rows = 0, []
        for at in range(0, 6 * horizon, 6):
            state, control, after = z[at : at + 4], z[at + 4 : at + 6], z[at + 6 : at + 10]
            cost += _effort(after, control)
            rows += [after - casadi.vertcat(*_moved(state, control, casadi)), *[state - now][at:]]
        settings = {"structure_detection": "auto", "equality": [True] * (4 * horizon + 4)}
        settings |= {"print_time": False, "fatrop": {"print_level": 0, "tol": 1e-6, "mu_init": 0.1}}
        program = {"x": z, "p": now, "f": cost, "g": casadi.vertcat(*rows)}
        solver = casadi.nlpsol("unicycle", "fatrop", program, settings)
        bound = casadi.DM(np.resize([np.inf] * 4 + [1, 1], z.numel()))
        guesses = [casadi.DM(np.resize([*state, 0, 0], z.numel())) for state in starts]
        begin, fixed = time.perf_counter(), {"lbx": -bound, "ubx": bound, "lbg": 0, "ubg": 0}
        answers = [solver(x0=guess, p=guess[:4], **fixed)["x"] for guess in guesses]
        seconds = time.perf_counter() - begin
        return [np.array(x)[:-4].reshape(-1, 6)[:, 4:] for x in answers], seconds

    return Case(
        ours, np.random.default_rng(0).uniform([0, -2, -0.5, 1], [0, 2, 0.5, 2], (count, 4)), peer
    )


def merging(size: int = 630, count: int = 32) -> Case:
    """A game of two unicycles that want one lane and must keep apart. It has no peer here."""
    horizon = size // 21

    def ours(now: Any) -> tuple:
        coasting = (
            now[..., None] + jnp.eye(4, 1) * now[:, 3, None, None] * jnp.arange(1, horizon + 1) / 10
        )
        sol = gcp.solve_game(
            lambda plans: tuple(_effort(*plan).sum() for plan in plans),
            tuple((states, jnp.zeros((2, horizon))) for states in coasting),
            own_equalities=lambda plans: tuple(
                _defects(a, *b) for a, b in zip(now, plans, strict=True)
            ),
            inequalities=lambda plans: ((plans[0][0] - plans[1][0])[:2] ** 2).sum(0) - 1,
            lower=((-np.inf, -1),) * 2,
            upper=((np.inf, 1),) * 2,
        )
        return sol.x[0][1], sol.success

    low, high = [[0, 0, 0, 1.4], [0.7, 1.2, 0, 1.4]], [[0, 0, 0, 1.6], [2, 2, 0, 1.6]]
    return Case(ours, np.random.default_rng(0).uniform(low, high, (count, 2, 4)), None)


CASES = {case.__name__: case for case in (puts, growth, masses, unicycle, merging)}
