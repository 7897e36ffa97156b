import subprocess
import sys
from io import StringIO
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

from gamncv import GamError, gam
from tests.support import independent_on_purpose

SIM = pd.read_csv(Path(__file__).parents[2] / "data" / "sim.csv")


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")


def reml(formula, data=SIM, **options):
    return gam(formula, data, method="REML", **options)


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def test_a_curve_shows_the_estimates_their_band_and_the_rug():
    fit = reml("y ~ g + s(z) + s(x)")
    frame, ax = fit.smooth_estimates("s(x)", level=0.8), fit.plot(level=0.8).axes[1]
    assert_allclose(drawn(ax, "estimate")[0].get_xydata(), frame[["x", "estimate"]])
    outline = drawn(ax, "band")[0].get_paths()[0].vertices[:, 1]
    assert set(outline) == {*frame["lower"], *frame["upper"]}
    assert_allclose([tick[0, 0] for tick in drawn(ax, "rug")[0].get_segments()], np.unique(SIM.x))
    assert ax.get_xlabel() == "x"
    assert ax.get_ylabel() == f"s(x, {fit.summary().smooth.loc['s(x)', 'edf']:.1f})"
    assert not drawn(ax, "residuals")


def test_partial_residuals_are_the_term_plus_the_working_residual():
    data = SIM.assign(x=SIM["x"].mask(SIM.index % 7 == 0))
    fit = reml("count ~ g + s(x, by=g)", data, family="poisson")
    (ax,) = fit.plot("s(x):gb", residuals=True, rug=False).axes
    partial = fit.predict(type="terms")["s(x):gb"] + fit.residuals("working")
    expected = pd.concat([data["x"], partial], axis=1)[data["g"] == "b"].dropna()
    assert_allclose(drawn(ax, "residuals")[0].get_offsets(), expected)
    assert ax.get_ylabel().endswith("):gb")
    assert not drawn(ax, "rug")


@independent_on_purpose
def test_only_terms_of_the_first_predictor_have_partial_residuals():
    fit = gam(["hetero ~ s(z)", "~ s(v)", "1 + 2 ~ s(x) - 1"], SIM, "gaulss")
    location, scale, shared = fit.plot(residuals=True).axes
    assert scale.get_ylabel().startswith("s.1(v, ")
    assert not drawn(scale, "residuals")
    terms, error = fit.predict(type="terms"), SIM["hetero"] - fit.fitted["mu"]
    for ax, label in [(location, "s(z)"), (shared, "s.2(x)")]:
        assert_allclose(drawn(ax, "residuals")[0].get_offsets()[:, 1], terms[label] + error)


@independent_on_purpose
def test_a_quantile_curve_lies_above_its_share_of_the_partial_residuals():
    (ax,) = gam("hetero ~ s(x)", SIM, "elf(qu=0.9)").plot(residuals=True).axes
    x, partial = drawn(ax, "residuals")[0].get_offsets().T
    curve = np.interp(x, *drawn(ax, "estimate")[0].get_data())
    assert np.mean(partial < curve) == pytest.approx(0.9, abs=0.03)


def test_a_numeric_by_has_no_partial_residuals():
    plain, scaled = reml("y ~ s(x) + s(z, by=v)").plot(residuals=True).axes
    assert drawn(plain, "residuals")
    assert not drawn(scaled, "residuals")


def test_many_rows_are_thinned_but_the_rug_keeps_a_lone_value():
    rng = np.random.default_rng(1)
    x = np.r_[rng.uniform(size=20_000), 1.5]
    fit = reml("y ~ s(x, bs='cr')", {"x": x, "y": x + rng.normal(size=len(x))})
    (ax,) = fit.plot(residuals=True).axes
    ticks = drawn(ax, "rug")[0].get_segments()
    assert len(ticks) <= 1001
    assert ticks[-1][0, 0] == 1.5
    assert len(drawn(ax, "residuals")[0].get_offsets()) == 3000


def test_a_surface_is_blank_far_from_the_data():
    data = SIM.assign(z=SIM["x"] + SIM["z"] / 2)
    ax, bar = reml("y ~ s(x, z)", data).plot().axes
    filled, lines = ax.findobj(ContourSet)
    assert any(path.contains_point((0.5, 0.75)) for path in filled.get_paths())
    assert not any(path.contains_point((0.9, 0.2)) for path in filled.get_paths())
    assert lines.labelTexts
    assert_allclose(drawn(ax, "rug")[0].get_offsets(), data[["x", "z"]])
    assert bar.get_ylabel().startswith("s(x,z, ")


def test_slices_are_titled_and_share_their_colours():
    axes = reml("y ~ te(x, z, v, k=3)").plot(n=15).axes[:4]
    assert len({ax.get_title() for ax in axes if ax.get_title().startswith("v = ")}) == 4
    assert len({tuple(ax.findobj(ContourSet)[0].levels) for ax in axes}) == 1


def test_without_smooths_a_factor_is_drawn_at_its_real_levels():
    fit = reml("y ~ factor(code) + x", SIM.assign(code=2 + SIM["event"]))
    levels, line = fit.plot().axes
    assert [label.get_text() for label in levels.get_xticklabels()] == ["2", "3"]
    assert_allclose(levels.lines[0].get_ydata().astype(float), [0, fit.coef.iloc[1]])
    assert_allclose(line.lines[0].get_ydata(), fit.coef["x"] * line.lines[0].get_xdata())


def test_an_intercept_leaves_nothing_to_draw():
    with pytest.raises(GamError, match="nothing to draw"):
        reml("y ~ 1").plot()
    assert not plt.get_fignums()


def test_fits_can_be_overlaid():
    figure, ax = plt.subplots()
    assert reml("y ~ s(x)").plot(ax=ax, color="red", label="one") is figure
    reml("y ~ s(x, k=4)").plot(ax=ax, color="blue", label="other")
    assert [line.get_color() for line in ax.lines] == ["red", "blue"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "other"]
    assert ax.get_ylabel() == "s(x)"


def test_there_must_be_an_axes_for_each_panel():
    fit, (_, axes) = reml("y ~ s(x) + s(z)"), plt.subplots(2, 2)
    fit.plot(ax=axes)
    assert [ax.get_xlabel() for ax in axes.flat] == ["x", "z", "", ""]
    with pytest.raises(GamError, match="2 panels"):
        fit.plot(ax=axes[1, 0])


def test_dates_and_durations_have_their_own_axes():
    when = pd.date_range("2020-01-01", periods=len(SIM), freq="3D", tz="Asia/Tokyo")
    data = SIM.assign(when=when, lag=pd.to_timedelta(SIM["hour"], "h"))
    dates, durations = reml("y ~ s(when) + s(lag)", data).plot().axes
    assert_allclose(dates.lines[0].get_xdata()[[0, -1]], date2num(when[[0, -1]].to_pydatetime()))
    assert "2022" in [label.get_text() for label in dates.get_xticklabels()]
    assert durations.get_xlabel() == "lag (hours)"
    assert_allclose(durations.lines[0].get_xdata()[-1], SIM["hour"].max())


def test_dollars_stay_text():
    data = SIM.assign(**{"$x^$": SIM["x"], "g": SIM["g"].replace("a", "$a_$")})
    figure, svg = reml("y ~ g + s(`$x^$`)", data).plot(["s($x^$)", "g"]), StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    assert ">$x^$</text>" in svg.getvalue()
    assert ">$a_$</text>" in svg.getvalue()


def test_the_users_style_is_followed_and_left_alone():
    style = {"axes.prop_cycle": mpl.cycler(color=["green"]), "figure.figsize": (3, 2)}
    with mpl.rc_context(style):
        before = dict(mpl.rcParams)
        figure = reml("y ~ s(x)").plot()
        assert dict(mpl.rcParams) == before
    assert figure.axes[0].lines[0].get_color() == "green"
    assert tuple(figure.get_size_inches()) == (3, 2)
    assert plt.get_fignums() == [figure.number]


def test_twenty_panels_make_a_full_grid():
    data = SIM.assign(g=pd.Categorical(SIM.index % 20))
    axes = reml("y ~ s(x, by=g, k=3)", data, sp=[1] * 20).plot().axes
    assert len(axes) == 20
    assert axes[0].get_gridspec().get_geometry() == (4, 5)


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, gamncv; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
