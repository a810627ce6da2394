"""Runs `tests/defaults/` as users' programs run: in float32, with XLA's optimizer on."""

import pytest

from tests.helpers import ROOT, output_of, start_python

FOLDER = ROOT / "tests" / "defaults"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("test_*.py")), ids=lambda path: path.stem)
def test_with_the_defaults_of_jax(path):
    process = start_python("-m", "pytest", "-q", "-W=error", f"--confcutdir={FOLDER}", path)
    assert " passed" in output_of(process, timeout=900)
