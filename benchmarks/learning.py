"""The cost of a gradient, calibration with `gcp.fit`, and starts learned from `gcp.merit`.

With --costs, only the first.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import gcp_jax as gcp
from benchmarks.measure import best_times, compiled, describe_machine, pin_to_cores
from benchmarks.problems import workloads
from benchmarks.problems.workloads import COURNOT_COSTS
from gcp_jax.problems import nash


def gradient_cost(name: str) -> None:
    workload = workloads.make(name)
    solve = jax.vmap(workload.solver())

    def loss(args: tuple, starts: Array) -> Array:
        return jnp.sum(solve(starts, *args).x ** 2)

    value = compiled(loss, workload.args, workload.starts)[0]
    both = compiled(jax.value_and_grad(loss), workload.args, workload.starts)[0]
    directions = [np.random.default_rng(1).normal(size=a.shape) for a in workload.args]
    slope = sum(np.vdot(g, d) for g, d in zip(both()[1], directions, strict=True))
    shifted = [
        loss(
            tuple(a + step * d for a, d in zip(workload.args, directions, strict=True)),
            workload.starts,
        )
        for step in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(slope, (shifted[0] - shifted[1]) / 2e-6, rtol=2e-2)
    alone, together = best_times({"value": value, "both": both}, repeats=21).values()
    print(
        f"{name}: solve {alone / workload.count * 1e6:.1f} µs, with the gradient in all of args "
        f"{together / workload.count * 1e6:.1f} µs, {together / alone:.2f} times"
    )


def jacobian_cost() -> None:
    workload = workloads.make("lcp100", 1)
    M, q = (array[0] for array in workload.args)

    def solve(M: Array, q: Array) -> Array:
        return gcp.solve_lcp(M, q).x

    derivatives = {
        "gradient": jax.grad(lambda *a: solve(*a).sum(), 1),
        "jacrev": jax.jacrev(solve, 1),
    }
    calls = {name: compiled(derivative, M, q)[0] for name, derivative in derivatives.items()}
    free, expected = np.asarray(solve(M, q)) > 0, np.zeros_like(M)
    expected[np.ix_(free, free)] = -np.linalg.inv(M[np.ix_(free, free)])
    np.testing.assert_allclose(calls["jacrev"](), expected, atol=1e-9)
    one, whole = best_times(calls, repeats=100).values()
    print(
        f"n = 100: a gradient {one * 1e6:.0f} µs, the whole Jacobian {whole / one:.2f} times that"
    )


def calibration() -> None:
    def solve_one(costs: Array, x0: Array, demand: Array) -> gcp.Solution:
        return gcp.solve_ncp(nash.F, x0, (costs, demand))

    demands, steps, x0 = np.linspace(2000, 8000, 64), 600, np.ones(10)
    observed = jax.vmap(solve_one, (None, None, 0))(COURNOT_COSTS, x0, demands).x
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.99)
    for warm in (True, False):
        result = gcp.fit(
            solve_one,
            np.full(10, 4.0),
            demands,
            observed,
            x0=x0,
            optimizer=optimizer,
            steps=steps,
            warm_start=warm,
        )
        error = np.abs(result.params / COURNOT_COSTS - 1).max()
        print(
            f"fit, {'warm' if warm else 'cold'} starts: largest relative error {error:.1e}, "
            f"{result.iterations.mean() / len(demands):.2f} iterations a solve"
        )


def learned_starts() -> None:
    def predict(layers: list, costs: Array) -> Array:
        (inner, inner_bias), (outer, outer_bias) = layers
        return jnp.exp(
            jnp.tanh((costs / COURNOT_COSTS - 1) @ inner + inner_bias) @ outer + outer_bias
        )

    def loss(layers: list, batch: Array) -> Array:
        return jax.vmap(lambda c: gcp.merit(nash.F, None, predict(layers, c), (c,)))(batch).mean()

    steps, rng = 3000, np.random.default_rng(2)
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps), b2=0.99)

    def train(carry: tuple, batch: Array) -> tuple:
        layers, state = carry
        change, state = optimizer.update(jax.grad(loss)(layers, batch), state)
        return (optax.apply_updates(layers, change), state), None

    layers = [(rng.normal(size=(10, 32)) / 3, np.zeros(32)), (np.zeros((32, 10)), np.zeros(10))]
    batches = workloads.make("cournot", steps * 64, seed=1).args[0].reshape(steps, 64, 10)
    (layers, _), _ = jax.lax.scan(train, (layers, optimizer.init(layers)), batches)
    unseen = workloads.make("cournot")
    solve = jax.jit(jax.vmap(unseen.solver()))
    for name, starts in (("ones", unseen.starts), ("the network", predict(layers, *unseen.args))):
        sols = solve(starts, *unseen.args)
        solved = unseen.share_solved(sols.x)
        print(f"starts from {name}: {sols.iterations.mean():.2f} iterations, {solved:.1%} solved")


if __name__ == "__main__":
    pin_to_cores(1)
    print(describe_machine())
    parts = [lambda: gradient_cost("cournot"), lambda: gradient_cost("lcp32"), jacobian_cost]
    for part in parts if "--costs" in sys.argv else [*parts, calibration, learned_starts]:
        part()
