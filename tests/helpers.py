"""Independent answers and small conveniences shared by the tests."""

import contextlib
import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

from gcp_jax._batching import job
from gcp_jax._batching.lanes import in_lanes
from gcp_jax._linalg.control import Target, standard_arithmetic

ROOT = Path(__file__).parent.parent


def close(actual, expected, tol=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=False)


def identity(x, *_):
    return x


def tolerance(dtype):
    return 1e-6 if dtype == np.float64 else 1e-4


def residual(f, g, lower=0.0, upper=np.inf):
    f, g = np.asarray(f, float), np.asarray(g, float)
    return np.abs(g - np.minimum(np.maximum(g - f, lower), upper)).max(axis=-1)


def monotone_lcps(count, size, seed=0):
    rng = np.random.default_rng(seed)
    a, s = rng.normal(size=(2, count, size, size)) / size**0.5
    return a.mT @ a + s - s.mT + 0.2 * np.eye(size), rng.normal(size=(count, size))


def enumerate_solutions(M, q, lower, upper):
    """Every isolated solution of a box LCP, by trying each choice of active bounds."""
    for choice in itertools.product((lower, None, upper), repeat=len(q)):
        free = np.array([side is None for side in choice])
        x = np.array([0.0 if side is None else side[i] for i, side in enumerate(choice)])
        if np.isfinite(x).all():
            x[free] = np.linalg.solve(M[np.ix_(free, free)], -(M @ x + q)[free])
            if residual(M @ x + q, x, lower, upper) < 1e-10:
                yield x


def central_differences(function, at, step=1e-5):
    columns = [
        (np.asarray(function(at + step * unit)) - np.asarray(function(at - step * unit))) / step / 2
        for unit in np.eye(len(at))
    ]
    return np.stack(columns, axis=-1)


@contextlib.contextmanager
def counting_compilations():
    compilations = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*arguments, xla_flags=""):
    """A fresh interpreter with JAX's default settings."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment | {"XLA_FLAGS": xla_flags},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process, timeout=300):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def as_for_an_accelerator(monkeypatch):
    """From here on, the CPU runs the programs that a GPU would get."""
    run = job._run
    monkeypatch.setattr(job, "_run", lambda _, *a, **k: run(Target.ACCELERATOR, *a, **k))


def each_lane(function, *arrays, target=Target.CPU):
    """`function` of each instance along the first axis, run in lanes."""
    with standard_arithmetic():
        run = jax.jit(lambda *arrays: in_lanes(function, target, *arrays))
        results = run(*(np.moveaxis(array, 0, -1) for array in arrays))
    return jax.tree.map(lambda a: np.moveaxis(np.asarray(a), -1, 0), results)
