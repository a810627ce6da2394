"""What earlier releases stored opens, whole. The scripts in `stored/` say what that was."""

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
        ("default", gcp.Options(jacobian="dense")),
        ("paper", gcp.Options.paper()),
        ("changed paper", gcp.Options.paper(memory=0, scaling=True)),
        ("changed default", gcp.Options(jacobian="dense", tol=1e-9, active_set_start=False)),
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


@pytest.fixture(scope="module")
def version_2():
    return pickle.loads((ROOT / "tests/stored/version_2.pickle").read_bytes())


def test_records_of_version_2(version_2):
    records = version_2["records"]
    for record in records.values():
        assert repr(dataclasses.replace(pickle.loads(pickle.dumps(record)))) == repr(record)
    program = jax.tree.map(np.asarray, records["program"])
    close([*program.x, *program.multipliers, program.objective], [1, 1, 2, -6])
    assert program.is_local_minimum and not program.is_unbounded
    assert gcp.solve_qp(2 * np.eye(2), [-4, -4], [[1, 1]], u=2, x0=program).iterations == 0
    close(records["game"].x, [3, 3])
    close(records["batch"].x, [0, 2])
    assert records["diagnosis"].locally_unique
    assert (records["default"], records["paper"]) == (
        gcp.Options(jacobian="dense"),
        gcp.Options.paper(),
    )
    assert records["without interior"] == gcp.Options(jacobian="dense", interior=False, rtol=1e-9)


def test_exported_programs_of_version_2(version_2):
    call = {k: jax.export.deserialize(bytearray(v)).call for k, v in version_2["exports"].items()}
    logged = call["history"](np.float64(3))
    close(logged.x["a"], 3, 1e-5)
    assert logged.history.phase[1] == np.int32(gcp.Phase.PLAIN) and "SUCCESS" in repr(logged)
    programs = call["programs"](np.array([1.0, 2.0, 5.0]))
    close(programs.x[:, 0], [0.5, 1, 2], 1e-5)
    close(programs.multipliers[:, 0], [3, 2, 0], 1e-5)
    assert programs.is_local_minimum.all() and not programs.is_unbounded.any()
    close(call["of a solution"](jax.tree.map(lambda a: a[1], programs)), [1, 1], 1e-5)


def test_records_and_an_exported_program_of_version_3():
    stored = pickle.loads((ROOT / "tests/stored/version_3.pickle").read_bytes())
    close(stored["solution"].x, [2, 0])
    assert "finished by active_set\n" in repr(stored["solution"])
    assert stored["options"] == gcp.Options(jacobian="dense", methods="active_set")
    assert stored["diagnosis"].locally_unique
    sol = jax.export.deserialize(bytearray(stored["export"])).call(np.array([-3.0, 1]))
    close(sol.x, [3, 0])
    assert sol.success and sol.method == 1


@pytest.mark.parametrize("version", [4, 5])
def test_records_and_an_exported_program_of_later_versions(version):
    stored = pickle.loads((ROOT / f"tests/stored/version_{version}.pickle").read_bytes())
    assert (stored["batch"].resolution is None) == (version == 4)
    assert "with a dense Jacobian" in repr(stored["batch"])
    assert version == 4 or "RAN_AWAY" in repr(stored["runaway"])
    close(gcp.distinct(stored["batch"]).x, [[2, 0], [4, 0]])
    assert stored["options"] == gcp.Options(methods="active_set")
    assert stored["diagnosis"].locally_unique
    sol = jax.export.deserialize(bytearray(stored["export"])).call(np.array([-3.0, 1]))
    close(sol.x, [3, 0])
    assert sol.success and sol.method == 1
