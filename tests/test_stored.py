"""What release 0.1.0 pickled opens, whole. `stored/write_version_1.py` says what that was."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import ROOT, close


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((ROOT / "tests/stored/version_1.pickle").read_bytes())


def test_every_field_of_today_can_be_read_and_stored_again(stored):
    for record in stored.values():
        copy = dataclasses.replace(pickle.loads(pickle.dumps(record)))
        assert repr(copy) == repr(record)


def test_solutions(stored):
    solution = jax.tree.map(np.asarray, stored["solution"])
    close(solution.x["price"], [2, 0])
    close(solution.f["price"], [0, 1])
    assert (solution.success, solution.iterations, solution.evaluations) == (True, 1, 2)
    assert list(solution.history.phase) == [gcp.Phase.START, gcp.Phase.ACTIVE_SET, -1, -1]
    close(stored["batch"].x, [0, 2])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("default", gcp.Options()),
        ("paper", gcp.Options.paper()),
        ("changed paper", gcp.Options.paper(memory=0, scaling=True)),
        ("changed default", gcp.Options(tol=1e-9, active_set_start=False)),
        ("sparse", gcp.Options(jacobian="sparse", sparsity=np.eye(2))),
    ],
)
def test_options_mean_what_they_meant(stored, name, options):
    assert stored[name] == options
    assert hash(stored[name]) == hash(options)


def test_diagnoses(stored):
    assert stored["diagnosis"].index_sets["gamma"] == ("F['price'][1]",)
    assert "Locally unique: yes" in str(stored["diagnosis"])
    assert stored["diagnosis of a failure"].status is gcp.Status.STALLED
    worst = stored["diagnosis of a failure"].worst[0]
    close(worst.violation, 1 + worst.g**2)
