"""Imports go one way between the folders."""

import ast

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "gcp_jax"
LAYERS = ["_diagnostics", "_front_ends", "_api", "_autodiff", "_batching", "_methods", "_judging"]
LAYERS += ["_problem", "_tracing", "_inputs", "_paper", "_linalg"]
RECORDS = ["_diagnosis", "_options", "_method", "_solution", "_pattern", "_tolerances"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "write imports in full"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(path):
    return {name.split(".")[1] for name in imports(path) if name.startswith("gcp_jax.")}


@pytest.mark.parametrize("layer", LAYERS + RECORDS)
def test_a_layer_imports_only_from_below(layer):
    order = LAYERS + RECORDS
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        assert own_imports(path) <= set(order[order.index(layer) :]), path


def test_every_folder_is_a_layer_and_the_top_is_small():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "problems"}
    assert len(list(PACKAGE.glob("*.py"))) <= 10


def test_no_folder_is_crowded():
    assert all(len(list(a.parent.glob("*.py"))) <= 12 for a in PACKAGE.rglob("__init__.py"))


@pytest.mark.parametrize("layer", ["_judging", "_batching", "_autodiff"])
def test_the_core_imports_no_kind_of_problem_or_matrix(layer):
    kinds = {"Affine", "Quadratic", "Coloured", "Dense", "Sparse", "OnHost", "Kkt", "MatrixFree"}
    for path in PACKAGE.glob(f"{layer}/*.py"):
        assert not kinds & {name.rpartition(".")[2] for name in imports(path)}, path


def test_the_tests_mirror_the_folders():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - {"defaults"} == {layer[1:] for layer in LAYERS}
