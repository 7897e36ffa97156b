"""`plot` on another scale, with the error of the mean, and with the uncertainty of surfaces."""

import json
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

from gamncv import GamError, GamWarning, gam
from gamncv.results.plots.colours import Colours, round_ratios
from gamncv.results.plots.transform import Transform
from tests.results.test_draw import marked
from tests.results.test_effects import SIM, fitted

FORMULA = "y ~ g + s(x, by=g) + s(z)"


def test_errors_with_the_mean_are_mgcvs():
    known = json.loads(Path(__file__).with_name("mgcv_bands.json").read_text())
    fit = gam(known["formula"], SIM, "poisson", method="REML", sp=known["sp"])
    frame = fit.smooth_estimates(n=9, seWithMean=True)
    # Both programs stop iterating at about this precision.
    assert_allclose(frame["estimate"], known["estimate"], atol=1e-5)
    assert_allclose(frame["se"], known["se"], rtol=1e-5)
    (band,) = marked(fit.plot("s(x)", n=9, seWithMean=True).axes[0], "band")
    assert band.get_paths()[0].vertices[:, 1].max() == frame["upper"][:9].max()


def test_curves_bands_residuals_and_levels_are_transformed():
    fit = fitted(FORMULA)
    plain = fit.plot("s(z)", residuals=True).axes[0]
    curve, levels = fit.plot(["s(z)", "g"], residuals=True, trans=math.exp, shift=-1).axes
    for gid, heights in {
        "estimate": lambda line: line.get_ydata(),
        "band": lambda band: band.get_paths()[0].vertices[:, 1],
        "residuals": lambda dots: dots.get_offsets()[:, 1],
    }.items():
        before, after = (heights(marked(ax, gid)[0]) for ax in (plain, curve))
        assert_allclose(after, np.exp(before - 1))
    assert curve.get_ylabel() == f"exp(\N{MINUS SIGN}1 + {plain.get_ylabel()})"
    ends = np.array(levels.containers[0].lines[2][0].get_segments())[:, :, 1]
    assert_allclose(ends, np.exp(fit.smooth_estimates("g")[["lower", "upper"]] - 1))


def test_a_decreasing_trans_swaps_the_ends():
    frame = fitted(FORMULA).smooth_estimates("g")
    assert_allclose(Transform(np.negative).intervals(frame)["lower"], -frame["upper"])


def test_residuals_outside_the_domain_of_trans_are_reported():
    with pytest.warns(GamWarning, match="at 1 partial residuals"), np.errstate(all="ignore"):
        Transform(np.sqrt).points(np.array([-1.0, 1.0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trans": "exp"}, "must be a function"),
        ({"shift": [1, 2]}, "one finite number"),
        ({"shift": np.nan}, "one finite number"),
        ({"trans": np.log}, "no finite value"),
        ({"trans": np.square}, "rises and falls"),
        ({"trans": np.sum}, "a number for each"),
        ({"trans": lambda: 1}, "trans failed"),
        ({"seWithMean": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused_and_leave_no_figure(options, message):
    before = plt.get_fignums()
    with pytest.raises(GamError, match=message):
        fitted(FORMULA).plot("s(z)", n=9, **options)
    assert plt.get_fignums() == before


@pytest.mark.parametrize("trans", [None, np.exp, np.tanh, np.negative, lambda f: -np.tanh(f)])
def test_colours_are_centred_on_a_term_of_zero(trans):
    transform, f = Transform(trans, 0.3), np.linspace(-1, 3, 9)
    colours, z = Colours.of_term(f, transform), transform(f)
    assert colours.norm(transform.centre()) == pytest.approx(0.5)
    assert_allclose(np.abs(colours.norm(z[[0, -1]]) - 0.5), [1 / 6, 1 / 2])
    assert colours.heights[0] <= z.min() < z.max() <= colours.heights[-1]


@pytest.mark.parametrize(("low", "high"), [(0.98, 1.03), (0.3, 4), (0.02, 900), (1e-30, 1e9)])
def test_round_ratios_span_their_range_and_include_one(low, high):
    ticks = round_ratios(low, high)
    assert 0 < ticks[0] <= low < high <= ticks[-1]
    assert np.isclose(ticks, 1).any()
    assert len(ticks) <= 13


def test_a_surface_is_hatched_where_it_excludes_zero_beside_its_errors():
    fit = fitted("y ~ te(x, z, k=4)")
    frame = fit.smooth_estimates(n=12).query("0.02 < x < 0.98 and 0.02 < z < 0.98").dropna(axis=1)
    term, errors, _, bar = fit.plot(n=12, uncertainty=True, trans=np.exp).axes
    inside = [p.get_path().contains_points(frame[["x", "z"]]) for p in marked(term, "excludes")]
    assert np.array_equal(np.any(inside, axis=0), (frame["lower"] > 0) | (frame["upper"] < 0))
    assert term.get_legend().get_texts()[0].get_text() == "interval excludes 1"
    assert errors.findobj(ContourSet)[0].zmin == fit.smooth_estimates(n=12)["se"].min()
    assert bar.get_ylabel().startswith("standard error of te(x,z")


def test_colours_span_a_constant_and_at_most_four_decades():
    assert_allclose(Colours.sequential([2, 2]).norm([1.9, 2.1]), [0, 1], atol=1e-12)
    colours = Colours.sequential([1e-9, 10], log=True)
    assert (colours.norm.vmin, colours.extend) == (1e-3, "min")
