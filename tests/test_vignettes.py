"""Each vignette is run as a script, and writes a figure named after itself."""

import io
import re
import runpy
import warnings
from contextlib import chdir, redirect_stdout
from functools import cache
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

VIGNETTES = Path(__file__).parents[1] / "vignettes"


def save_coarsely(figure, name, savefig=Figure.savefig, **options):
    savefig(figure, name, **options | {"dpi": 30})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def run(name):
        folder = tmp_path_factory.mktemp(name)
        script = str(VIGNETTES / f"{name}.py")
        with (
            chdir(folder),
            plt.rc_context(),
            patch.object(Figure, "savefig", save_coarsely),
            warnings.catch_warnings(action="error", category=UserWarning),
            redirect_stdout(io.StringIO()) as printed,
        ):
            runpy.run_path(script, run_name="__main__")
        plt.close("all")
        return folder, printed.getvalue()

    return run


@pytest.mark.parametrize("name", sorted(path.stem for path in VIGNETTES.glob("*.py")))
def test_a_vignette_writes_its_figure(run, name):
    folder, _ = run(name)
    assert imread(folder / f"{name}.png")[..., :3].std() > 0


def test_seattle_has_the_degrees_of_freedom_of_mgcv(run):
    _, printed = run("seattle")
    reml, ncv = map(float, re.findall(r"^s\(day\)\s+([\d.]+)", printed, flags=re.MULTILINE))
    assert (round(reml), round(ncv)) == (61, 24)


def test_wages_and_house_prices_support_their_conclusions(run):
    rows = re.findall(r"^(?:REML|NCV)\D+(0\.\d+) +(0\.\d+)$", run("wages")[1], re.MULTILINE)
    (_, reml_se), (ncv, ncv_se), (mixed, _) = ([*map(float, row)] for row in rows)
    assert (ncv, mixed, reml_se / ncv_se) == pytest.approx((0.17, 0.11, 0.6), abs=0.01)
    difference, se = re.findall(r"^without.* (\S+) +(\S+)$", run("house_prices")[1], re.M)[0]
    assert float(difference) > 2 * float(se)


def test_the_gev_passes_the_checks_that_its_vignette_claims(run):
    _, printed = run("extremes")
    found = dict(re.findall(r"^(Shape|Shapiro|Correlation).*: (\S+)", printed, flags=re.MULTILINE))
    assert float(found["Shape"]) < 0
    assert float(found["Shapiro"]) > 0.1
    assert abs(float(found["Correlation"])) < 0.1


def test_the_quantile_curves_are_calibrated_and_in_order(run):
    _, printed = run("quantile_curves")
    rows = re.findall(r"^(0\.\d+) +\S+ +(\S+) +(\S+)", printed, flags=re.MULTILINE)
    assert len(rows) == 5
    for qu, *shares in rows:
        assert list(map(float, shares)) == pytest.approx([float(qu)] * 2, abs=0.02)
    assert re.search(r"^Crossings.*: 0\s", printed, flags=re.MULTILINE)


def test_every_forecast_of_2015_beats_repeating_yesterday_and_covers(run):
    _, printed = run("forecast")
    rows = re.findall(r"^\D+(?: +[\d.]+){2} +(\S+) +(\S+)$", printed.split("2015,")[1], re.M)
    errors, covered = ([float(row[j]) for row in rows] for j in (0, 1))
    assert len(rows) == 5
    assert max(errors) < float(re.findall(r"has RMSE (\S+)", printed)[0])
    assert covered == pytest.approx([0.95] * 5, abs=0.023)  # two standard errors for 365 days
