"""Runs every recipe. `pytest` leaves these out unless it is given this file, as `.ci/run` does."""

import runpy

import jax
import matplotlib.pyplot as plt
import pytest

from tests.helpers import ROOT

RECIPES = sorted((ROOT / "docs" / "recipes").glob("*.py"))


@pytest.mark.parametrize("script", RECIPES, ids=lambda script: script.stem)
def test_a_recipe_passes_its_own_checks_and_makes_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.enable_x64("jax_enable_x64" in script.read_text()),
    ):
        runpy.run_path(str(script))
    plt.close("all")
    jax.clear_caches()
    assert plt.imread(f"{script.stem}.png").shape == plt.imread(script.with_suffix(".png")).shape
