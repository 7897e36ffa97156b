"""The package keeps the shape that docs/contributing.md describes."""

import ast
import inspect
from pathlib import Path

import pytest

import gamncv
import gamncv.sklearn

PACKAGE = Path(gamncv.__file__).parent
ORDER = """errors arrays levels progress threads memory compiled parts table datasets smooths
formula families nei correlation fitting downdate criteria inference arguments cluster storage
results specify steps api ridge local variography selection sklearn __init__""".split()  # noqa: SIM905


def test_imports_run_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "gamncv":
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, t) for t in targets if ORDER.index(t) > ORDER.index(part)]
    assert upward == []


PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (gamncv, gamncv.nei, gamncv.families, gamncv.sklearn)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
} | {"gamncv.datasets.load": gamncv.datasets.load}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_and_its_members_have_docstrings(name):
    value = PUBLIC[name]
    assert ">>>" in value.__doc__
    if name.count(".") == 1 and inspect.isclass(value):
        members = inspect.getmembers(value, lambda m: inspect.isfunction(m) or type(m) is property)
        assert [key for key, member in members if key[0] != "_" and not member.__doc__] == []
