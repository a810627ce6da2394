"""The download command, on small files that are written here."""

import hashlib
import subprocess

import numpy as np
import pytest

from benchmarks import download
from benchmarks.problems import formats

LCP = b"2  0 2 2  2 2  1 2 3 4  -5 6\nA remark"


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A repository with one file, which can be read as a clone or by a URL."""
    clone = tmp_path / "clones" / "siconos"
    clone.mkdir(parents=True)
    (clone / "a.dat").write_bytes(LCP)
    git = ["git", "-C", str(clone), "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add a problem"]):
        subprocess.run(git + words, check=True, capture_output=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    manifest = tmp_path / "sources.tsv"
    rows = [
        "set name solvable path sha256",
        f"siconos_lcp a yes a.dat {hashlib.sha256(LCP).hexdigest()}",
    ]
    manifest.write_text("\n".join(rows).replace(" ", "\t"))
    monkeypatch.setattr(download, "MANIFEST", manifest)
    monkeypatch.setattr(download, "URL", clone.as_uri() + "/{path}")
    monkeypatch.setitem(download.REPOSITORIES, "siconos", ("siconos/siconos", commit))
    return clone


@pytest.mark.parametrize("from_clone", [False, True])
def test_a_file_is_fetched_and_converted(source, tmp_path, from_clone):
    if from_clone:  # only the pinned commit counts
        (source / "a.dat").write_text("edited")
    download.main([str(tmp_path / "out"), *["--clones", str(source.parent)] * from_clone])
    with np.load(tmp_path / "out" / "siconos_lcp" / "a.npz") as d:
        assert (d["M"].tolist(), d["q"].tolist()) == ([[1, 3], [2, 4]], [-5, 6])


def test_a_changed_or_missing_file_is_refused(source, tmp_path):
    (source / "a.dat").write_bytes(LCP + b"!")
    with pytest.raises(SystemExit, match="wrong checksum"):
        download.main([str(tmp_path / "out")])
    with pytest.raises(SystemExit, match="Clone siconos/siconos there"):
        download.main([str(tmp_path / "out"), "--clones", str(tmp_path / "none")])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "matrix",
    [
        "0 2 2  2 2  1 0 3 4",
        "1 2 2  3 2 2  1 2  1 2  3 3  0 2 3  0 1 1  0 1  1 3  2 4",
        "2 2 2 2 CSparse col 0 : locations 0 to 0 0 : 1 col 1 : locations 1 to 2 0 : 3 1 : 4",
    ],
    ids=["dense", "blocks", "columns"],
)
def test_each_kind_of_matrix_in_a_contact_problem(matrix):
    d = formats.siconos_fc2d(f"2 1 {matrix} -1 2 0.5".encode())
    assert (d["W"].tolist(), d["q_contact"].tolist()) == ([[1, 3], [0, 4]], [-1, 2])
    assert d["M"].tolist() == [[1, 3, -3, 0], [0, 4, -4, 1], [0, -4, 4, 1], [0.5, -1, -1, 0]]
