"""Batches of QPs under `jax.jit(jax.vmap(...))`, beside DAQP and qpax, on one core."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax

from benchmarks.measure import (
    best_times,
    compiled,
    describe_machine,
    drop_method,
    pin_to_cores,
    print_table,
)
from benchmarks.problems import qp_batches
from benchmarks.problems.qp_batches import Batch

_ROUNDS = 7


def _daqp(batch: Batch, reuses_setup: bool) -> Callable[[], tuple[float, np.ndarray]]:
    """The seconds by DAQP's own clock, which leaves Python out, and the answers."""
    instances = [Batch(*map(np.array, batch.instance(k))) for k in range(batch.count)]

    def afresh() -> tuple[float, np.ndarray]:
        x, _, _, infos = zip(*(daqp.solve(*one) for one in instances), strict=True)
        return sum(info["setup_time"] + info["solve_time"] for info in infos), np.array(x)

    def updated() -> tuple[float, np.ndarray]:
        model, results = daqp.Model(), []
        model.setup(*instances[0])
        for one in instances:  # from no active rows, as ours; the update itself is not on the clock
            model.update(f=one.q, bupper=one.u, sense=np.zeros(len(one.u), np.int32))
            x, _, _, info = model.solve()
            results.append((info["solve_time"], np.array(x)))
        seconds, x = zip(*results, strict=True)
        return sum(seconds), np.array(x)

    return updated if reuses_setup else afresh


def beside_daqp(name: str, batch: Batch) -> list[str]:
    ours, compile_seconds = compiled(batch.mapped(qp_batches.solve), *batch)
    peers = [_daqp(batch, reuses) for reuses in [False, True][: 1 + (batch.P.ndim == 2)]]
    rounds = [[best_times({0: ours}, 3)[0], *(peer()[0] for peer in peers)] for _ in range(_ROUNDS)]
    times = np.min(rounds, axis=0) / batch.count * 1e6
    solved = [batch.share_solved(x, 1e-6) for x in (ours(), *(peer()[1] for peer in peers))]
    return [
        name,
        f"{times[0]:.1f}",
        f"{times[1]:.1f}",
        f"{times[1] / times[0]:.2f}",
        f"{times[2]:.2f}" if len(times) > 2 else "",
        f"{solved[0]:.0%}",
        f"{min(solved[1:]):.0%}",
        f"{compile_seconds:.1f}",
    ]


def _by_qpax(P: Any, q: Any, A: Any, u: Any, **settings: Any) -> jax.Array:
    return qpax.solve_qp_primal(P, q, A[:0], u[:0], A, u, **settings)


def _fastest_qpax(batch: Batch, tol: float) -> Callable:
    """With the fewest iterations that solve the most. A batch runs as long as its slowest QP."""

    @jax.jit
    def capped(cap: int, solver_tol: float) -> jax.Array:
        solve = functools.partial(_by_qpax, max_iter=cap, solver_tol=solver_tol)
        return batch.mapped(solve)(*map(jnp.asarray, batch))

    shares = {}
    for cap in range(4, 31):
        for solver_tol in (1e-3, 1e-4, 1e-5):
            shares[cap, solver_tol] = batch.share_solved(capped(cap, solver_tol), tol)
        if max(shares.values()) == 1:
            break
    cap, solver_tol = next(key for key in shares if shares[key] >= max(shares.values()) - 0.01)
    return functools.partial(_by_qpax, max_iter=cap, solver_tol=solver_tol)


def beside_qpax(name: str, batch: Batch) -> list[str]:
    batch, tol = batch.astype(np.float32), 1e-4
    with jax.enable_x64(False):
        calls = {"alone": compiled(batch.mapped(qp_batches.solve), *batch)[0]}
        calls["ours"], compile_seconds = compiled(batch.with_gradient(qp_batches.solve), *batch)
        calls["qpax"] = compiled(batch.with_gradient(_fastest_qpax(batch, tol)), *batch)[0]
        times = best_times(calls, _ROUNDS)
        results = [calls[kind]() for kind in ("ours", "qpax")]
    return [
        name,
        *(f"{times[kind] / batch.count * 1e6:.1f}" for kind in ("ours", "qpax")),
        f"{times['qpax'] / times['ours']:.1f}",
        f"{times['ours'] / times['alone']:.2f}",
        *(f"{batch.share_solved(x, tol):.0%}" for _, x in results),
        *(f"{batch.gradient_error(gradient):.0e}" for gradient, _ in results),
        f"{compile_seconds:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="adds the published robot QPs")
    parser.add_argument("--peers", nargs="+", choices=["DAQP", "qpax"], default=["DAQP", "qpax"])
    parser.add_argument("--without", choices=["dual"], help="a method to turn off")
    arguments = parser.parse_args()
    drop_method(arguments.without)
    pin_to_cores(1)
    print(describe_machine())
    batches = {name: qp_batches.random(name) for name in qp_batches.RANDOM}
    for name in qp_batches.PUBLISHED if arguments.folder else ():
        batches[name] = qp_batches.published(arguments.folder, name)
    if "DAQP" in arguments.peers:
        header = ["float64, µs", "ours", "DAQP", "its time over ours", "its solve alone"]
        header += ["we solve", "it solves", "our compilation, s"]
        print_table(header, (beside_daqp(*pair) for pair in batches.items()))
    if "qpax" in arguments.peers:
        header = ["float32 with the gradient, µs", "ours", "qpax", "its time over ours"]
        header += ["ours over our solve", "we solve", "it solves", "our gradient's error", "its"]
        print_table(
            [*header, "our compilation, s"], (beside_qpax(*pair) for pair in batches.items())
        )


if __name__ == "__main__":
    main()
