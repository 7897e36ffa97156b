"""The reference has every public name once, and its index leads to each."""

import re
from pathlib import Path

import gamncv
from tests.test_house import PUBLIC

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
ENTRIES = [
    (page.name, name)
    for page in REFERENCE.glob("*.md")
    for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.MULTILINE)
]


def test_every_public_name_and_every_member_of_a_fit_has_one_entry():
    public = {*PUBLIC, *(f"gamncv.GAM.{name}" for name in dir(gamncv.GAM) if name[0] != "_")}
    others = "errors.OutOfMemoryError smooths.SimpleBasis smooths.register"
    public |= {f"gamncv.{name}" for name in others.split()}
    assert sorted(name for _, name in ENTRIES) == sorted(public)


def test_the_index_links_to_every_entry():
    index = (REFERENCE / "index.md").read_text("utf-8")
    assert sorted(re.findall(r"\]\(([\w-]+\.md)#(gamncv\.[\w.]+)\)", index)) == sorted(ENTRIES)
