"""What the benchmarks share: timing, the independent residual and tables."""

import contextlib
import importlib.metadata
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import gcp_jax as gcp
from gcp_jax._methods import defaults

jax.config.update("jax_enable_x64", True)
# The columns of a comparison. `benchmarks.report` plots every table that has them.
BESIDE = ["peer", "ours, µs", "its, µs", "ours over its"]


def pin_to_cores(count: int) -> None:
    """Restarts this process on `count` cores, so that every thread pool is sized to them."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) > count:
        os.sched_setaffinity(0, cores[:count])
        os.execv(sys.executable, sys.orig_argv)


@contextlib.contextmanager
def without_method(name: str) -> Iterator[None]:
    """Takes a method out of every default list. Compiled programs do not know, and are dropped."""
    default = defaults._default
    with mock.patch.object(
        defaults, "_default", lambda *a: tuple(m for m in default(*a) if m != name)
    ):
        jax.clear_caches()
        yield
    jax.clear_caches()


def describe_machine(*peers: str) -> str:
    """With the versions of these packages."""
    source = Path("/proc/cpuinfo")
    lines = source.read_text().splitlines() if source.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0].device_kind
    versions = "".join(f", {name} {importlib.metadata.version(name.lower())}" for name in peers)
    software = f"gcp_jax {gcp.__version__}, JAX {jax.__version__}{versions}"
    flags = f" With `XLA_FLAGS={os.environ['XLA_FLAGS']}`." if "XLA_FLAGS" in os.environ else ""
    return f"{software}. {processor}, {cores} core(s), on {device}.{flags}"


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def compiled(function: Callable, *arguments: Any) -> tuple[Callable[[], Any], float]:
    """A call of the jitted function on these arguments, and the seconds that compiling took."""
    arguments = jax.device_put(arguments)
    seconds, program = timed(lambda: jax.jit(function).lower(*arguments).compile())
    return lambda: program(*arguments), seconds


def best_times(calls: Mapping[Any, Callable[[], Any]], repeats: int = 7) -> dict[Any, float]:
    """The least time of each call. They take turns, so that a noisy spell hits them all."""
    rounds = [{name: timed(call)[0] for name, call in calls.items()} for _ in range(repeats)]
    return {name: min(times[name] for times in rounds) for name in calls}


def loosest(call_with: Callable[[float], Callable], passes: Callable[[Any], bool]) -> Callable:
    """A peer's call at the loosest tolerance whose answer passes the check, or at the tightest."""
    calls = [call_with(10.0**-digits) for digits in range(4, 11)]
    return next((call for call in calls if passes(call())), calls[-1])


def residuals(f: Any, g: Any, lower: Any = 0.0, upper: Any = np.inf) -> np.ndarray:
    """The natural residual along the last axis, in NumPy's float64; infinite if not finite."""
    f, g = np.asarray(f, float), np.asarray(g, float)
    with np.errstate(invalid="ignore"):
        violation = np.abs(np.clip(f, g - upper, g - lower))
    return np.where(np.isfinite(f) & np.isfinite(g), violation, np.inf).max(axis=-1)


def beside(peer: str, ours: float, its: float) -> list[str]:
    """The `BESIDE` cells, from seconds."""
    digits = (f"{float(f'{a:.3g}'):,.10g}" for a in (ours * 1e6, its * 1e6))
    return [peer, *digits, f"{float(f'{ours / its:.2g}'):,g}"]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
