"""The manual's examples, and those in docstrings, run as they are printed."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gamncv

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text("utf-8")
]
MODULES = [module.name for module in pkgutil.walk_packages(gamncv.__path__, "gamncv.")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_in_order_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names = {"__name__": "example"}
    for example in examples:
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")
    assert examples


@pytest.mark.filterwarnings("error")
def test_docstring_examples_give_what_they_show():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0


def test_the_pages_that_are_kept_with_their_output_are_those_of_their_sources():
    pages = runpy.run_path(str(ROOT / ".ci" / "pages.py"))
    shown = set()
    for page in pages["KEPT"]:
        text = (ROOT / page).read_text("utf-8")
        assert pages["OUTPUT"].sub("", text) == pages["source_of"](page), "run .ci/pages.py"
        figures = re.findall(r"!\[.*]\((.*)\)", text)
        shown |= {((ROOT / page).parent / name).resolve() for name in figures}
    assert shown == set((ROOT / "docs" / "figures").resolve().iterdir())
