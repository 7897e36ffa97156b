"""The reference has every public name once, and its index leads to each."""

import inspect
import re
from pathlib import Path

import gamncv
import gamncv.sklearn

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
ENTRIES = [
    (page.name, name)
    for page in REFERENCE.glob("*.md")
    for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.MULTILINE)
]


def test_every_public_name_and_every_member_of_a_fit_has_one_entry():
    public = {
        f"{module.__name__}.{name}"
        for module in (gamncv, gamncv.nei, gamncv.families, gamncv.sklearn)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    public |= {f"gamncv.GAM.{name}" for name in dir(gamncv.GAM) if name[0] != "_"}
    others = "datasets.load errors.OutOfMemoryError smooths.SimpleBasis smooths.register"
    public |= {f"gamncv.{name}" for name in others.split()}
    assert sorted(name for _, name in ENTRIES) == sorted(public)


def test_the_index_links_to_every_entry():
    index = (REFERENCE / "index.md").read_text("utf-8")
    assert sorted(re.findall(r"\]\(([\w-]+\.md)#(gamncv\.[\w.]+)\)", index)) == sorted(ENTRIES)
