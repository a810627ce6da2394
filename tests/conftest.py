"""Tests run with x64 on, strict promotion rules and warnings as errors."""

import gc
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from gcp_jax._methods import defaults

# Compilation is nearly all of the suite's time. Subprocess tests use XLA's defaults.
QUICK_COMPILATION = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
collect_ignore = ["defaults"]  # `test_defaults.py` runs these without this file's settings


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """The whole suite takes up to four cores, if pytest-xdist is there and `-n` is not given."""
    option = config.option
    is_open = getattr(option, "numprocesses", 0) is None and not hasattr(config, "workerinput")
    if is_open and not (option.file_or_dir or option.usepdb):
        option.numprocesses, option.maxprocesses = "auto", 4
    return (yield)


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error")
    # At their oldest supported versions, these use deprecated parts of their own dependencies.
    config.addinivalue_line("filterwarnings", "ignore::DeprecationWarning:(chex|matplotlib)")
    probe = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices()"],
        env=os.environ | {"XLA_FLAGS": QUICK_COMPILATION},
        capture_output=True,
    )
    # XLA aborts on a flag that it no longer knows.
    flags = QUICK_COMPILATION if probe.returncode == 0 else QUICK_COMPILATION.split()[0]
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ["MPLBACKEND"] = "Agg"
    # Tracing is most of the rest, and these make it quicker.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 100)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Hundreds of programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def default_methods(monkeypatch):
    """Sets the list that every kind of problem gets."""
    return lambda *names: monkeypatch.setattr(defaults, "_default", lambda *_: names)


@pytest.fixture
def two_methods(default_methods):
    """For tests of what follows a solve, which need not compile every way to find one."""
    default_methods("active_set", "trust_region")
