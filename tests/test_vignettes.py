"""Each vignette is run as a reader would run it, and writes a figure named after itself."""

import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from matplotlib.image import imread

VIGNETTES = Path(__file__).parents[1] / "vignettes"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def run(name):
        folder = tmp_path_factory.mktemp(name)
        command = [sys.executable, VIGNETTES / f"{name}.py"]
        environment = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
        return folder, subprocess.check_output(command, cwd=folder, env=environment).decode()

    return run


@pytest.mark.parametrize("name", sorted(path.stem for path in VIGNETTES.glob("*.py")))
def test_a_vignette_writes_its_figure(run, name):
    folder, _ = run(name)
    assert imread(folder / f"{name}.png")[..., :3].std() > 0


def test_seattle_has_the_degrees_of_freedom_of_mgcv(run):
    _, printed = run("seattle")
    reml, ncv = map(float, re.findall(r"^s\(day\)\s+([\d.]+)", printed, flags=re.MULTILINE))
    assert (round(reml), round(ncv)) == (61, 24)
