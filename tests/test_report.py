"""The page of benchmarks holds what its commands printed, and all of it is of this release."""

import importlib.util
import re

import gcp_jax as gcp
from benchmarks import report
from benchmarks.measure import BESIDE, beside, print_table


def test_a_table_replaces_its_own_block_and_reaches_the_plot(tmp_path, monkeypatch, capsys):
    page = tmp_path / "benchmarks.md"
    page.write_text("".join(f"<!-- output -->\n`python -m {a}`\nold\n<!-- end -->\n" for a in "ab"))
    monkeypatch.setattr(report, "PAGE", page)
    rows = [
        ["one", *beside("PIQP", 2e-3, 1e-6)],
        ["two", *beside("PIQP", 1, 4)],
        ["alone", *[""] * 4],
    ]
    print_table(["work", *BESIDE], rows)
    report.write("b", capsys.readouterr().out)
    assert page.read_text().count("old") == 1
    assert report.ratios(page.read_text()) == {"PIQP": [2000, 0.25]}


def test_every_block_names_a_benchmark_and_this_version():
    blocks = list(report.BLOCK.finditer(report.PAGE.read_text()))
    assert blocks
    for block in blocks:
        assert importlib.util.find_spec(block[2].split()[0])
        assert re.findall(r"gcp_jax ([\d.]+),", block[0]) == [gcp.__version__], block[2]
