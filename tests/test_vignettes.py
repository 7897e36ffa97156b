"""Each vignette is run as a script, and writes a figure, and prints what its conclusion states.

Each has one test, since parallel workers would run a script again for every further one.
"""

import re
import runpy
import warnings
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from gamncv import datasets, gam, nei

VIGNETTES = Path(__file__).parents[1] / "vignettes"
NUMBER = r"-?\d+(?:\.\d+)?"
# The rows of each script's output that its conclusion states, in the order in which it states them.
CONCLUSIONS = {
    "binary_panel": ["groups", "mixed"],
    "extremes": ["QNCV 15 January", "15 July"],
    "forecast": ["1 to 7 January"],
    "house_prices": ["process", "surface"],
    "lagged_counts": ["NCV"],
    "quantile_curves": ["15 July", "15 January"],
    "seattle": ["auto"],
    "spatial_total": [],  # which rounds to hundreds, and is checked by its own test
    "wages": ["groups", "intercepts"],
}


def save_coarsely(figure, name, savefig=Figure.savefig, **options):
    savefig(figure, name, **options | {"dpi": 30})


def row(printed, label):
    """The numbers in the first row of a printed table that has this label."""
    found = re.search(rf"^ *{re.escape(label)}((?: +{NUMBER})+)$", printed, re.MULTILINE)
    return [float(number) for number in found[1].split()]


def stated(name):
    """The text of each estimate and its limits: in bold, or else as "1.0 (0.5 to 1.5)"."""
    conclusion = (VIGNETTES / f"{name}.py").read_text("utf-8").split("# ## Conclusion")[1]
    text = conclusion.replace("\n#", "")
    headline = re.search(rf"\*\*({NUMBER}).*? interval from ({NUMBER})%? to ({NUMBER})", text)
    others = re.findall(rf"({NUMBER})[^\d(]*\(({NUMBER})%? to ({NUMBER})%?\)", text)
    return [headline.groups(), *others]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script, checks its figure and its conclusion, and returns what it printed."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        with (
            plt.rc_context(),
            patch.object(Figure, "savefig", save_coarsely),
            warnings.catch_warnings(action="error"),
        ):
            runpy.run_path(str(VIGNETTES / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr().out
        assert imread(f"{name}.png")[..., :3].std() > 0
        if labels := CONCLUSIONS[name]:
            for label, numbers in zip(labels, stated(name), strict=True):
                # On another platform, a number may round the other way in its last digit.
                digit = 10.0 ** -len(numbers[0].partition(".")[2])
                assert row(printed, label) == pytest.approx(
                    [*map(float, numbers)], abs=1.01 * digit
                )
        return printed

    return run


def assert_only_heavy_tails(printed):
    verdict = " ".join(printed.split("Verdict:")[1].split("Next:")[0].split())
    assert re.fullmatch(r"The residuals have heavy tails .*? to mislead\.", verdict)


def test_every_vignette_is_run_once():
    tested = re.findall(r'run\("(\w+)"\)', Path(__file__).read_text("utf-8"))
    assert sorted(tested) == sorted(path.stem for path in VIGNETTES.glob("*.py"))


def test_seattle_has_the_degrees_of_freedom_of_mgcv():
    formula, weather = "temp_max ~ s(day, k=100) + s(wind) + wet", datasets.load("seattle")
    fits = gam(formula, weather, method="REML"), gam(formula, weather, nei=nei.window(7))
    assert [round(fit.summary().smooth.loc["s(day)", "edf"]) for fit in fits] == [61, 24]


def test_seattle_warmed_whatever_the_reach_and_reml_is_too_sure(run):
    printed = run("seattle")
    assert printed.startswith("The residuals are correlated")
    assert "No problems found" in printed
    auto, week, month, reml = (row(printed, s) for s in ("auto", "window(7)", "window(30)", "REML"))
    assert week == pytest.approx(auto, abs=0.21)
    assert 0 < month[1] < auto[1]
    assert (reml[2] - reml[1]) / (auto[2] - auto[1]) == pytest.approx(0.5, abs=0.1)


def test_reml_has_the_same_union_premium_in_a_shorter_interval(run):
    printed = run("wages")
    assert_only_heavy_tails(printed)
    groups, reml = (row(printed, label) for label in ("groups", "REML"))
    assert reml[0] == pytest.approx(groups[0], abs=0.5)
    assert (reml[2] - reml[1]) / (groups[2] - groups[1]) == pytest.approx(0.6, abs=0.03)


def test_the_field_of_house_prices_leaves_only_heavy_tails(run):
    assert_only_heavy_tails(run("house_prices"))


def test_in_the_binary_panel_only_the_mixed_model_fails_its_check(run):
    printed = run("binary_panel")
    assert row(printed, "married") == pytest.approx([1.36, 1, 1.86], abs=0.011)
    assert re.search(r"^The residuals are correlated along year.*\nNo problems", printed, re.M)


def test_the_gev_passes_its_check_and_reml_agrees(run):
    printed = run("extremes")
    assert "Verdict: No problems found" in printed
    qncv, reml = (row(printed, f"{method} 15 January") for method in ("QNCV", "REML"))
    assert reml == pytest.approx(qncv, rel=0.05)


def test_the_quantile_curves_are_calibrated(run):
    printed = run("quantile_curves")
    rows = re.findall(r"^(\S+): (\S+) below, (\S+) when held out. No problems", printed, re.M)
    assert len(rows) == 3
    for qu, *shares in rows:
        assert list(map(float, shares)) == pytest.approx([float(qu)] * 2, abs=0.02)


def test_the_forecast_beats_the_mean_at_first_and_the_naive_one_throughout_and_covers(run):
    printed = run("forecast")
    assert "No problems found" in printed
    *_, model, mean, naive = zip(*(row(printed, f"{h} days") for h in range(1, 8)), strict=True)
    assert model[0] < 0.8 * mean[0]
    assert model[1:] == pytest.approx(mean[1:], rel=0.1)
    assert all(ours < theirs for ours, theirs in zip(model, naive, strict=True))
    covered = float(re.search(r"cover (\S+)%", printed)[1])
    assert covered == pytest.approx(95, abs=3)  # two standard errors for 217 independent days


def test_rain_delays_flights_for_hours_and_reml_is_too_sure(run):
    printed = run("lagged_counts")
    assert "Verdict: No problems found." in printed
    at_once, later = (row(printed, f"{j}  delayed  relative risk") for j in (0, 1))
    assert at_once[0] == pytest.approx(1.4, abs=0.05)
    assert later[2] > 1
    ncv, reml = row(printed, "NCV"), row(printed, "REML")
    assert reml[0] == pytest.approx(ncv[0], abs=0.5)
    assert (reml[2] - reml[1]) / (ncv[2] - ncv[1]) == pytest.approx(0.25, abs=0.03)


def test_the_survey_of_old_houses_covers_the_census(run):
    of_field, of_smooth = run("spatial_total").split("Survey:")
    assert "No problems found." in of_field
    assert "overdispersed" in of_smooth
    middle, lower, upper, census = map(int, re.findall(r"\d+", of_smooth)[:4])
    assert lower < census == 12368 < upper
    # The text rounds to hundreds, and a tail quantile of 1,000 draws has an error of about 35.
    assert (middle, lower, upper) == pytest.approx((12300, 11500, 13100), abs=120)
    _, low, high = row(of_smooth, "0")
    assert high - low < (upper - lower) / 2
