"""The four workloads under `jax.jit(jax.vmap(...))`, beside their peers, all on one core."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import gcp_jax as gcp
from benchmarks import peers, workloads
from benchmarks.measure import best_times, compiled, describe_machine, pin_to_cores, print_table
from benchmarks.workloads import Workload
from gcp_jax._batching import driver, single
from gcp_jax._boundary import intake
from gcp_jax._linalg import dense_solves
from gcp_jax._linalg.lanes import lane_arithmetic
from gcp_jax._stages.chain import stages_for
from gcp_jax._stages.stage import Task

_FLOOR_REPEATS = 100


def _flat_problem(workload: Workload, x0: Any, *args: Any) -> intake.Problem:
    if workload.is_lcp:
        return intake.from_matrix(*args, x0, 0.0, np.inf, gcp.Options())
    return intake.from_functions(workload.F, None, x0, args, 0.0, np.inf, gcp.Options())


def _without_engine(workload: Workload) -> Callable:
    """The same iteration and options, with its loop batched by JAX itself."""

    @lane_arithmetic()
    def solve(*inputs: Any) -> Any:
        model, data, *_ = _flat_problem(workload, *inputs)
        task = Task(model, data, options=gcp.Options())
        return single.run(stages_for(model, task.options), task).x

    return jax.vmap(solve)


def _floor(workload: Workload, solutions: gcp.Solution) -> float:
    """Seconds an instance, for its evaluations and factorizations alone on data in the cache."""
    lanes = driver.lane_count(_flat_problem(workload, *(a[0] for a in workload.inputs)).model)
    x, args = np.asarray(solutions.x[: lanes or 1]), workload.head(lanes or 1).args

    def evaluate(x: Any, *args: Any) -> Any:
        if workload.is_lcp:
            return workload.F(x, *args)
        return jax.jacfwd(lambda x: (workload.F(x, *args),) * 2, has_aux=True)(x)

    def repeated(function: Callable) -> Callable:
        def loop(first: Any, *others: Any) -> Any:
            def again(count: Any, _: Any) -> Any:
                return function(first + 1e-12 * count, *others)

            return lax.fori_loop(1, _FLOOR_REPEATS, again, function(first, *others))

        return loop

    def factorize(b: Any, a: Any) -> Any:
        return dense_solves.solve(a, b, jnp.ones(b.shape[1:], bool), pivot=False)

    matrices = np.asarray(jax.vmap(jax.jacfwd(workload.F))(x, *args)) + np.eye(x.shape[1])
    system = [np.moveaxis(a, 0, -1) if lanes else a[0] for a in (x, matrices)]
    times = best_times(
        {
            "evaluations": compiled(repeated(jax.vmap(evaluate)), x, *args)[0],
            "iterations": compiled(repeated(factorize), *system)[0],
        }
    )
    counted = (seconds * np.mean(getattr(solutions, name)) for name, seconds in times.items())
    return float(sum(counted)) / len(x) / _FLOOR_REPEATS


def _rivals(workload: Workload) -> Iterator[tuple[str, Workload, peers.Call]]:
    """Each solver's name, the instances that it is given and its call. Slow ones get a sample."""
    part, few = workload.head(workload.count // 8), workload.head(min(workload.count // 8, 64))
    yield "gcp_jax, engine off", part, compiled(_without_engine(part), *part.inputs)[0]
    try:
        name, call = peers.fastest_siconos(workload)
        yield name, workload, call
    except peers.Missing as missing:
        print(f"Skipped: {missing}")
    try:
        for method in ("Newton", "LevenbergMarquardt"):
            yield f"optimistix {method}", part, peers.optimistix(part, method)
    except peers.Missing as missing:
        print(f"Skipped: {missing}")
    yield "SciPy root, in a loop", few, peers.scipy_loop(few)


def compare(workload: Workload) -> None:
    coarse = workload.in_float32()
    ours, compile_seconds = compiled(jax.vmap(workload.solver()), *workload.inputs)
    ours_coarse = compiled(jax.vmap(coarse.solver()), *coarse.inputs)[0]
    entries = [
        ("gcp_jax", workload, lambda: ours().x),
        ("gcp_jax, float32", coarse, lambda: ours_coarse().x),
        *_rivals(workload),
    ]
    times = best_times({name: call for name, _, call in entries})
    each = {name: times[name] / given.count for name, given, _ in entries}
    print_table(
        [workload.name, "µs an instance", "time over ours", "solved"],
        (
            [
                name,
                f"{each[name] * 1e6:,.1f}",
                f"{each[name] / each['gcp_jax']:.2f}",
                f"{given.share_solved(call(), 1e-4 if given is coarse else 1e-6):.2%}",
            ]
            for name, given, call in entries
        ),
    )
    floor = _floor(workload, ours())
    print(
        f"Floor {floor * 1e6:.1f} µs, so {each['gcp_jax'] / floor:.1f} times the floor. "
        f"Compilation {compile_seconds:.1f} s."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=workloads.NAMES)
    names = parser.parse_args().names
    pin_to_cores(1)
    print(describe_machine())
    for name in names:
        compare(workloads.make(name))


if __name__ == "__main__":
    main()
