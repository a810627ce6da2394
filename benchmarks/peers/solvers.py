"""Other solvers, each as a call that returns one answer for every instance of a workload."""

import contextlib
import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.measure import best_times
from benchmarks.problems.workloads import Workload

Call = Callable[[], Any]
_NCP_SOLVERS = {"Newton FB": 700, "Newton min": 701}
_LCP_SOLVERS = {"Lemke": 200, "PGS": 202, "Newton min": 208, "Newton FB": 209, "RPGS": 211}
_LCP_SOLVERS |= {"pivot": 215, "Newton min-FB": 218}


class Missing(Exception):
    """A peer that is not installed."""


@functools.cache
def _siconos() -> ctypes.CDLL:
    source = Path(__file__).with_name("siconos_loop.c")
    with tempfile.TemporaryDirectory() as folder:
        target = f"{folder}/loop.so"
        command = ["cc", "-O3", "-march=native", "-shared", "-fPIC", str(source), "-o", target]
        command += [f"-I/usr/include/siconos{part}" for part in ("", "/numerics", "/externals")]
        try:
            subprocess.run([*command, "-lsiconos_numerics", "-lm"], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise Missing("Siconos (apt install gcc libsiconos-numerics-dev)") from error
        return ctypes.CDLL(target)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Siconos prints from C whenever an instance fails."""
    saved = [os.dup(stream) for stream in (1, 2)]
    with open(os.devnull, "w") as nowhere:
        for stream in (1, 2):
            os.dup2(nowhere.fileno(), stream)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        for stream, original in enumerate(saved, start=1):
            os.dup2(original, stream)
            os.close(original)


def _siconos_call(workload: Workload, solver: int, tol: float) -> Call:
    loop, args = _siconos().solve_ncps, workload.args
    if workload.is_lcp:
        loop, args = _siconos().solve_lcps, (np.ascontiguousarray(args[0].mT), args[1])

    def call() -> np.ndarray:
        x = workload.starts.copy()
        pointers = (array.ctypes.data_as(ctypes.c_void_p) for array in (x, *args))
        with _silenced():
            loop(solver, ctypes.c_double(tol), *x.shape, *pointers)
        return x

    return call


def loosest_tolerance(workload: Workload, answers: Callable[[float], Any]) -> tuple[float, float]:
    """The one at which a solver solves about as much as at any, and the share that it solves."""
    shares = {10.0**-k: workload.share_solved(answers(10.0**-k)) for k in range(3, 11)}
    tol = max(tol for tol, share in shares.items() if share >= max(shares.values()) - 1e-3)
    return tol, shares[tol]


def fastest_siconos(workload: Workload) -> tuple[str, Call]:
    """The fastest solver that solves 90% of a sample, each at the loosest tolerance that serves."""
    sample = workload.head(max(16, workload.count // 32))
    calls = {}
    for name, solver in (_LCP_SOLVERS if workload.is_lcp else _NCP_SOLVERS).items():
        tol, share = loosest_tolerance(sample, lambda t, s=solver: _siconos_call(sample, s, t)())
        if share >= 0.9:
            calls[name, solver, tol] = _siconos_call(sample, solver, tol)
    times = best_times(calls, repeats=3)
    name, solver, tol = min(times, key=lambda key: times[key])
    return f"Siconos {name}", _siconos_call(workload, solver, tol)


def siconos_contact(W: np.ndarray, q: np.ndarray, mu: np.ndarray, tol: float) -> Call:
    by_column = np.ascontiguousarray(W.T)

    def call() -> np.ndarray:
        r, u = np.zeros((2, len(q)))
        pointers = (a.ctypes.data_as(ctypes.c_void_p) for a in (by_column, q, mu, r, u))
        with _silenced():
            _siconos().solve_contact(len(q) // len(mu), len(mu), ctypes.c_double(tol), *pointers)
        return r

    return call


def _equations(workload: Workload) -> Callable:
    def h(x: Any, args: tuple) -> Any:
        f = workload.F(x, *args)
        return jnp.sqrt(f**2 + x**2 + 1e-300) - f - x

    return h


def optimistix_solver(workload: Workload, method: str, tol: float) -> Callable:
    """`method` is "Newton" or "LevenbergMarquardt", on H."""
    try:
        import optimistix as optx
    except ImportError as error:
        raise Missing('optimistix (pip install ".[bench]")') from error
    solver, h = getattr(optx, method)(rtol=tol, atol=tol), _equations(workload)

    def solve(x0: Any, *args: Any) -> Any:
        return optx.root_find(h, solver, x0, args, max_steps=50, throw=False).value

    return solve


def scipy_loop(workload: Workload, tol: float) -> Call:
    """MINPACK's hybrid method on H, with H and its Jacobian compiled by JAX."""
    h = _equations(workload)
    value, jacobian = jax.jit(h), jax.jit(jax.jacfwd(h))
    return lambda: np.array(
        [
            scipy.optimize.root(value, x0, (tuple(args),), jac=jacobian, tol=tol).x
            for x0, *args in zip(*workload.inputs, strict=True)
        ]
    )
