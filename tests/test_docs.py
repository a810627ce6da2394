"""Every example runs, in the README, the manual and the docstrings."""

import doctest
import importlib
import inspect
import operator
import pkgutil
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gcp_jax as gcp
from tests.helpers import ROOT, residual

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def _default_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.clear_caches()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    plt.close("all")
    for target in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / target).exists()


def test_the_citation_has_this_version():
    assert f"\nversion: {gcp.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("name", [*gcp.__all__, *(f"plot.{name}" for name in gcp.plot.__all__)])
def test_a_public_name_has_an_example_and_explains_its_arguments_and_result(name):
    public = operator.attrgetter(name)(gcp)
    assert name == "plot" or "Examples:" in public.__doc__
    if inspect.isfunction(public):
        assert "Returns:" in public.__doc__
        assert all(f"{own}: " in public.__doc__ for own in inspect.signature(public).parameters)


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(gcp.__path__, "gcp_jax.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    plt.close("all")
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("problem", gcp.problems.ALL, ids=lambda problem: problem.name)
def test_bundled_problems_are_solved_from_every_start(problem):
    x = np.array([gcp.solve(problem.F, problem.G, start).x for start in problem.starts])
    assert residual(jax.vmap(problem.F)(x), jax.vmap(problem.G)(x)).max() <= 1e-6
