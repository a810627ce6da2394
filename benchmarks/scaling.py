"""Time against the size of the batch, from the first call to a million instances."""

import argparse
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import gcp_jax as gcp
from benchmarks import peers, workloads
from benchmarks.measure import (
    best_times,
    compiled,
    describe_machine,
    pin_to_cores,
    print_table,
    timed,
)
from gcp_jax.problems import nash


def first_calls() -> None:
    """Runs on every core there is, since XLA compiles in parallel."""
    jnp.zeros(1).block_until_ready()
    for name in ("kojshin", "cournot"):
        workload = workloads.make(name, 1024)
        solve, one = workload.solver(), [array[0] for array in workload.inputs]
        single = timed(lambda solve=solve, one=one: solve(*one))[0]
        batched = timed(lambda s=solve, w=workload: jax.jit(jax.vmap(s))(*w.inputs))[0]
        print(f"First call, {name}: one instance {single:.1f} s, a batch {batched:.1f} s")


def small() -> None:
    workload = workloads.make("cournot", 8)
    solve, instances = workload.solver(), jax.device_put(list(zip(*workload.inputs, strict=True)))
    jitted = jax.jit(solve)
    calls = {
        "one solve outside jit": lambda: solve(*instances[0]),
        "8 jitted solves": lambda: [jitted(*instance) for instance in instances],
        "a batch of 8": compiled(jax.vmap(solve), *workload.inputs)[0],
    }
    for name, seconds in best_times(calls, repeats=200).items():
        print(f"cournot, {name}: {seconds * 1e3:.2f} ms")


def large() -> None:
    calls = {}
    for count in (100_000, 1_000_000):
        workload = workloads.make("kojshin", count)
        inputs = jax.device_put(workload.inputs)
        program = jax.jit(jax.vmap(workload.solver())).lower(*inputs).compile()
        calls[count] = lambda program=program, inputs=inputs: program(*inputs)
        working = program.memory_analysis().temp_size_in_bytes / 1e6
        solved = workload.share_solved(calls[count]().x)
        print(f"kojshin, {count:,}: {working:.1f} MB of working memory, {solved:.3%} solved")
    shorter, longer = best_times(calls, repeats=5).values()
    print(f"{shorter:.2f} s and {longer:.2f} s: {longer / shorter:.1f} times")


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


def on_devices(count: int) -> None:
    """Prints the seconds for a streamed batch on `count` cores, each a JAX device."""
    jax.config.update("jax_num_cpu_devices", count)
    workload, mesh = workloads.make("kojshin", 1_000_000), None
    if count > 1:
        mesh = jax.sharding.Mesh(jax.devices(), "batch")
    solve = workload.solver()

    def call() -> gcp.Solution:
        return gcp.solve_batch(solve, *workload.inputs, mesh=mesh)

    assert workload.share_solved(call().x) >= 0.999
    print(best_times({count: call}, repeats=4)[count])


def cores() -> None:
    def seconds(count: int) -> float:
        command = [sys.executable, "-m", "benchmarks.scaling", "--devices", str(count)]
        return float(subprocess.run(command, check=True, capture_output=True).stdout)

    one, two = np.min([[seconds(1), seconds(2)] for _ in range(2)], axis=0)
    print(f"1,000,000 kojshin: one core {one:.2f} s, two cores {two:.2f} s, {one / two:.2f} times")


def chart() -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    counts = [1, 8, 64, 512, 4096, 32768]
    for panel, name in zip(axes, ("kojshin", "cournot"), strict=True):
        whole = workloads.make(name, counts[-1])
        calls = {n: compiled(jax.vmap(whole.solver()), *whole.head(n).inputs)[0] for n in counts}
        assert all(whole.head(n).share_solved(calls[n]().x) >= 0.999 for n in counts)
        try:
            peer, calls["peer"] = peers.fastest_siconos(whole)
        except peers.Missing as missing:
            print(f"Skipped: {missing}")
        times = best_times(calls)
        panel.loglog(counts, [count / times[count] for count in counts], "o-", label="gcp_jax")
        if "peer" in times:
            panel.axhline(whole.count / times["peer"], c="C1", ls="--", label=f"{peer}, from C")
        panel.set(title=f"{name}, float64, one core", xlabel="instances in the batch")
        panel.legend(loc="lower right")
    axes[0].set_ylabel("instances a second")
    figure.savefig(Path(__file__).parent.parent / "docs" / "throughput.png", dpi=110)


PARTS = {part.__name__: part for part in (first_calls, small, large, unsolvable, cores, chart)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="all but the chart, if left out")
    parser.add_argument("--devices", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.devices:
        pin_to_cores(arguments.devices)
        on_devices(arguments.devices)
    elif arguments.part:
        if arguments.part not in ("first_calls", "cores"):
            pin_to_cores(1)
        print(describe_machine())
        PARTS[arguments.part]()
    else:
        for part in list(PARTS)[:-1]:
            subprocess.run([sys.executable, "-m", "benchmarks.scaling", part], check=True)


if __name__ == "__main__":
    main()
