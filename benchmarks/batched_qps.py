"""Batches of QPs under `jax.jit(jax.vmap(...))`, beside DAQP and qpax, on one core."""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax

from benchmarks.measure import (
    BESIDE,
    beside,
    best_times,
    compiled,
    describe_machine,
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


def beside_daqp(name: str, batch: Batch) -> Iterator[list]:
    ours = compiled(batch.mapped(qp_batches.solve), *batch)[0]
    peers = {"DAQP": _daqp(batch, False)}
    if batch.P.ndim == 2:
        peers["DAQP, set-up reused"] = _daqp(batch, True)
    rounds = [
        [best_times({0: ours}, 3)[0], *(peer()[0] for peer in peers.values())]
        for _ in range(_ROUNDS)
    ]
    our_time, *times = np.min(rounds, axis=0) / batch.count
    for (title, peer), time in zip(peers.items(), times, strict=True):
        solved = (f"{batch.share_solved(x, 1e-6):.0%}" for x in (ours(), peer()[1]))
        yield [name, *beside(title, our_time, time), *solved]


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
        calls["ours"] = compiled(batch.with_gradient(qp_batches.solve), *batch)[0]
        calls["qpax"] = compiled(batch.with_gradient(_fastest_qpax(batch, tol)), *batch)[0]
        times = best_times(calls, _ROUNDS)
        results = [calls[kind]() for kind in ("ours", "qpax")]
    errors = batch.gradient_errors(results[0][0])
    return [
        name,
        *beside("qpax, with gradients", times["ours"] / batch.count, times["qpax"] / batch.count),
        f"{times['ours'] / times['alone']:.1f}",
        *(f"{batch.share_solved(x, tol):.0%}" for _, x in results),
        f"{np.nanquantile(errors, 0.9):.0e}",
        f"{np.isnan(errors).mean():.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="for the published robot QPs instead")
    parser.add_argument("--peers", nargs="+", choices=["DAQP", "qpax"], default=["DAQP", "qpax"])
    arguments = parser.parse_args()
    pin_to_cores(1)
    print(describe_machine(*arguments.peers))
    if arguments.folder:
        batches = {n: qp_batches.published(arguments.folder, n) for n in qp_batches.PUBLISHED}
    else:
        batches = {name: qp_batches.random(name) for name in qp_batches.RANDOM}
    if "DAQP" in arguments.peers:
        rows = (row for pair in batches.items() for row in beside_daqp(*pair))
        print_table(["float64", *BESIDE, "we solve", "it solves"], rows)
    if "qpax" in arguments.peers:
        header = ["float32", *BESIDE, "ours over our solve", "we solve", "it solves"]
        rows = (beside_qpax(*pair) for pair in batches.items())
        print_table([*header, "our gradient's error", "NaN gradients"], rows)


if __name__ == "__main__":
    main()
