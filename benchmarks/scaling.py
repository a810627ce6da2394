"""Time against the size of the batch, from one instance to a million."""

import argparse
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import (
    best_times,
    compiled,
    describe_machine,
    pin_to_cores,
    print_table,
    timed,
)
from benchmarks.peers import solvers as peers
from benchmarks.problems import workloads
from gcp_jax.problems import nash


def _child(count: int, cores: list[int]) -> subprocess.Popen:
    command = [sys.executable, "-m", "benchmarks.scaling", "--child", str(count)]
    pin = ["taskset", "--cpu-list", ",".join(map(str, cores))]
    return subprocess.Popen(pin + command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def in_turn() -> None:
    """Instances one after another in `lax.scan`, as in a simulation."""
    for name in ("kojshin", "cournot"):
        workload = workloads.make(name, 8192)
        solve = workload.solver()
        ours = compiled(
            lambda *a, s=solve: jax.lax.map(lambda one: s(*one).x, a), *workload.inputs
        )[0]
        peer, theirs = peers.fastest_siconos(workload)
        times = [t / workload.count * 1e6 for t in best_times({0: ours, 1: theirs}).values()]
        print(
            f"{name} in a scan: {times[0]:.1f} µs ({workload.share_solved(ours()):.1%} solved), "
            f"{peer} {times[1]:.1f} µs, ratio {times[0] / times[1]:.2f}"
        )


def small() -> None:
    """Single calls from Python, beside one that only returns as many arrays as a solution has."""
    workload = workloads.make("cournot", 1)
    one = jax.device_put([array[0] for array in workload.inputs])
    solve, jitted = workload.solver(), jax.jit(workload.solver())
    count, W = len(jax.tree.leaves(jitted(*one))), jnp.ones((300, 10))
    least = jax.jit(lambda W, x: list((W @ x)[:count, None]))
    P, q, A, u = 2 * np.eye(3), np.array([-4.0, -4, 1]), np.ones((2, 3)), np.array([2.0, 3])
    calls = {
        "cournot, jitted": lambda: jitted(*one),
        "a jitted product with as many results": lambda: least(W, one[0]),
        "cournot, plain": lambda: solve(*one),
        "solve_lcp, plain": lambda: gcp.solve_lcp(P, q),
        "solve_qp, plain": lambda: gcp.solve_qp(P, q, A, u=u),
        "solve_contact, plain": lambda: gcp.solve_contact(P, q, u[:1]),
    }
    times = {name: best_times({0: call}, 500)[0] for name, call in calls.items()}
    print_table(["one call", "µs"], ([name, f"{time * 1e6:,.0f}"] for name, time in times.items()))


def large() -> None:
    calls = {}
    for count in (1, 100, 10_000, 1_000_000):
        workload = workloads.make("cournot", count)
        inputs = jax.device_put(workload.inputs)
        program = jax.jit(jax.vmap(workload.solver())).lower(*inputs).compile()
        calls[count] = lambda program=program, inputs=inputs: program(*inputs)
        working = program.memory_analysis().temp_size_in_bytes / 1e6
        solved = workload.share_solved(calls[count]().x)
        print(f"cournot, {count:,}: {working:.1f} MB of working memory, {solved:.3%} solved")
    for count, seconds in best_times(calls, repeats=2).items():
        seconds = best_times({0: calls[count]}, 200)[0] if count <= 100 else seconds
        print(f"cournot, {count:,}: {seconds / count * 1e6:.1f} µs an instance")


def unsolvable() -> None:
    """1% of the cournot markets are spoiled, in three ways."""
    workload = workloads.make("cournot")
    (costs,), is_spoiled = workload.args, (np.arange(workload.count) % 100 == 0)[:, None]

    def F(q: jax.Array, costs: jax.Array, broken: jax.Array) -> jax.Array:
        return jnp.where(broken, -1 - q, nash.F(q, costs))

    solve = jax.jit(jax.vmap(lambda *args: gcp.solve_ncp(F, np.ones(10), args)))
    none = np.zeros(costs.shape, bool)
    cases = {
        "nothing": (costs, none),
        "costs are NaN": (np.where(is_spoiled, np.nan, costs), none),
        "F = -1 - x": (costs, none | is_spoiled),
        "F = -1 - x for one firm": (costs, is_spoiled & (np.arange(10) == 0)),
    }
    calls = {name: lambda a=args: solve(*a) for name, args in jax.device_put(cases).items()}
    times = best_times(calls, repeats=11)

    def row(name: str) -> list[str]:
        sols = jax.device_get(calls[name]())
        added = times[name] / times["nothing"] - 1
        spent = sols.evaluations[is_spoiled[:, 0]].mean()
        return [name, f"{added:.0%}", f"{sols.success.mean():.1%}", f"{spent:.0f}"]

    print_table(["spoiled by", "added time", "solved", "evaluations when spoiled"], map(row, cases))


def streamed(count: int) -> None:
    """Prints the seconds for a streamed batch, once the parent says to begin."""
    workload = workloads.make("kojshin", count)
    solve = workload.solver()

    def call() -> gcp.Solution:
        return gcp.solve_batch(solve, *workload.inputs)

    assert workload.share_solved(call().x) >= 0.999
    print("ready", flush=True)
    input()
    print(np.median([timed(call)[0] for _ in range(3)]))


def cores() -> None:
    def seconds(count: int, groups: list[list[int]]) -> float:
        children = [_child(count, group) for group in groups]
        for child in children:
            child.stdout.readline()
        for child in children:
            print(file=child.stdin, flush=True)
        return max(float(child.communicate()[0]) for child in children)

    two = sorted(os.sched_getaffinity(0))[:2]
    threads, processes = seconds(2**20, [two]), seconds(2**19, [[core] for core in two])
    print(
        f"1,048,576 kojshin on two cores: solve_batch {threads:.2f} s, two processes with half "
        f"each {processes:.2f} s, a share of {processes / threads:.0%}"
    )


PARTS = {part.__name__: part for part in (in_turn, small, large, unsolvable, cores)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all, if left out")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        streamed(arguments.child)
    elif not arguments.parts:
        for part in PARTS:
            subprocess.run([sys.executable, "-m", "benchmarks.scaling", part], check=True)
    else:
        if "cores" not in arguments.parts:
            pin_to_cores(1)
        print(describe_machine())
        for part in arguments.parts:
            PARTS[part]()


if __name__ == "__main__":
    main()
