"""The package keeps the shape that docs/contributing.md describes."""

import ast
import graphlib
import inspect
import re
import tomllib
from pathlib import Path

import pytest

import gamncv
import gamncv.sklearn

PACKAGE = Path(gamncv.__file__).parent
CHECKOUT = Path(__file__).parents[1]
ORDER = """errors arrays control runtime reuse parallel compiled datasets data plotting linalg
smooths formula families nei correlation fit criteria inference cluster io arguments specify pilots
results api mgcv_calls many extras sklearn __init__""".split()  # noqa: SIM905


def test_imports_run_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "gamncv":
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, t) for t in targets if ORDER.index(t) > ORDER.index(part)]
    assert upward == []


def test_there_is_no_import_circle():
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {
        name: {
            inner if (inner := f"{node.module}.{alias.name}") in modules else node.module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for name, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(modules)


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


def callables(name, value):
    """A public name itself, and the methods of a public result."""
    results = inspect.isclass(value) and name.count(".") == 1 and value is not gamncv.Control
    if not results and value is not gamncv.nei.Neighbourhood:
        yield name, value
    else:
        methods = inspect.getmembers(value, inspect.isfunction)
        ours = [(key, method) for key, method in methods if method.__module__.startswith("gamncv")]
        yield from ((f"{name}.{key}", method) for key, method in ours if key[0] != "_")


def test_every_public_parameter_is_documented():
    lacking = [
        (name, parameter)
        for item in PUBLIC.items()
        for name, value in callables(*item)
        for parameter in inspect.signature(value).parameters.keys() - {"self"}
        if not re.search(rf"^\**{parameter}( : |$)", inspect.getdoc(value), re.MULTILINE)
    ]
    assert lacking == []


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    assert project["version"] == gamncv.__version__
    assert f"\nversion: {gamncv.__version__}\n" in (CHECKOUT / "CITATION.cff").read_text()
