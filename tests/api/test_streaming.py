import os
import socket

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import close, counting_compilations, output_of, start_python

pytestmark = pytest.mark.usefixtures("two_methods")


def solve_one(target, more):
    return gcp.solve_ncp(lambda x: more["slope"] * x - target, np.zeros(2))


def test_streams_a_memory_map_with_one_compilation(tmp_path, capsys):
    targets = np.random.default_rng(0).normal(size=(103, 2))
    np.save(tmp_path / "targets.npy", targets)
    mapped, more = np.load(tmp_path / "targets.npy", mmap_mode="r"), {"slope": [2.0] * 103}
    gcp.solve_batch(solve_one, mapped[:25], {"slope": [2.0] * 25}, chunk_size=25)
    with counting_compilations() as compilations:
        sols = gcp.solve_batch(solve_one, mapped, more, chunk_size=25, progress=True)
    assert not compilations
    assert isinstance(sols.x, np.ndarray)
    close(sols.x, np.maximum(targets / 2, 0))
    assert "103/103" in capsys.readouterr().err


def test_a_second_call_neither_compiles_nor_goes_stale():
    more = {"slope": 1.0}

    def solve(target):
        return solve_one(target, more)

    gcp.solve_batch(solve, np.ones((3, 2)))
    more["slope"] = 4.0
    with counting_compilations() as compilations:
        close(gcp.solve_batch(solve, np.ones((3, 2))).x, 0.25)
    assert not compilations


@pytest.mark.parametrize("count", [0, 3])
def test_short_batches(count):
    sols = gcp.solve_batch(solve_one, np.ones((count, 2)), {"slope": np.ones(count)}, chunk_size=8)
    close(sols.x, np.ones((count, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gcp.solve_batch(solve_one, np.ones(2), np.ones(3)), "same length"),
        (lambda: gcp.solve_batch(solve_one), "same length"),
        (lambda: gcp.solve_batch(solve_one, np.ones(2), chunk_size=0), "chunk_size"),
        (lambda: gcp.solve_batch(solve_one, np.ones(2), mesh=jax.devices()), "Mesh"),
        (lambda: gcp.solve_batch(lambda a: a, np.ones(2)), "whole Solution"),
        (lambda: jax.jit(lambda a: gcp.solve_batch(solve_one, a))(np.ones(2)), "jax.vmap"),
    ],
)
def test_misuse(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def on_devices(*arguments):
    return start_python("-m", "tests.on_devices", *arguments, xla_flags=os.environ["XLA_FLAGS"])


def test_two_devices():
    assert "the answers agree" in output_of(on_devices())


def test_two_processes_over_loopback():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    processes = [on_devices(port, rank) for rank in range(2)]
    try:
        assert all("the answers agree" in output_of(process) for process in processes)
    finally:
        for process in processes:
            process.kill()


def test_keys_and_columns_as_inputs_and_in_args():
    import pandas

    keys, column = (
        jax.random.split(jax.random.key(0), 5),
        pandas.Series(np.arange(5.0), list("edcba")),
    )
    expected = jax.vmap(jax.random.uniform)(keys) + column.to_numpy()

    def solve(key, shift):
        return gcp.solve_ncp(lambda x, k, s: x - jax.random.uniform(k) - s, 0.0, (key, shift))

    close(gcp.solve_batch(solve, keys, column, chunk_size=2).x, expected)
    close(solve(keys[1], 1.0).x, expected[1])
    close(gcp.solve_ncp(lambda x, c: x - c, np.ones(5), column).x, column)
