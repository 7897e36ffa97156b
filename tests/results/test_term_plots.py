"""Each kind of term has estimates that agree with predictions, and a panel that suits it."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from gamncv import GamWarning, gam
from tests.results.test_estimates import SIM, assert_agrees_with_predict
from tests.results.test_plot import drawn, headless  # noqa: F401

DATA = SIM.assign(
    site=[f"s{j % 12:02}" for j in range(len(SIM))],
    lat=120 * SIM["x"] - 60,
    lon=340 * SIM["z"] - 170,
    when=pd.Timestamp("2020-01-01") + pd.to_timedelta(1000 * SIM["x"], "D").dt.round("D"),
    X=list(SIM[["x", "z", "v"]].to_numpy()),
)
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
# The last of these has no data.
POLYGONS = {f"s{j:02}": SQUARE + divmod(j, 4) for j in range(13)}


def reml(formula, data=DATA, **options):
    return gam(formula, data, method="REML", **options)


@pytest.mark.parametrize(
    ("term", "panels"),
    [
        ("s(site, bs='re')", 1),
        ("s(site, g, bs='re')", 1),
        ("s(site, x, bs='re')", 1),
        ("s(x, bs='re')", 1),
        ("s(x, site, bs='fs', k=4)", 1),
        ("s(g, x, bs='sz', k=4)", 1),
        ("s(site, bs='mrf', xt=list(polys=polys))", 1),
        ("te(site, x, bs=c('mrf', 'cr'), k=c(4, 3), xt=list(polys=polys))", 1),
        ("s(lat, lon, bs='sos', k=10)", 1),
        ("ti(x, z, k=3)", 1),
        ("t2(x, g, bs=c('cr', 're'), k=3)", 1),
        ("te(x, z, g, bs=c('cr', 'cr', 're'), k=3)", 3),
        ("te(v, x, z, d=c(1, 2), k=c(3, 5))", 4),
    ],
)
def test_a_term_has_estimates_and_panels(term, panels):
    fit = reml(f"y ~ {term}", objects={"polys": POLYGONS})
    assert_agrees_with_predict(fit, fit.smooth_estimates(n=5, too_far=0))
    axes = fit.plot(n=5, residuals=True).axes
    assert sum(ax.get_label() != "<colorbar>" for ax in axes) == panels


def test_random_slopes_are_drawn_against_normal_quantiles():
    fit = reml("y ~ s(site, x, bs='re')", sp=[1])
    assert_allclose(fit.smooth_estimates()["estimate"], fit.coef.iloc[1:])
    x, y = fit.plot().axes[0].lines[0].get_data()
    assert_allclose(x.astype(float), norm.ppf((np.arange(12) + 0.5) / 12))
    assert_allclose(y.astype(float), np.sort(fit.coef.iloc[1:]))


def test_nested_effects_list_only_the_groups_that_occur():
    data = DATA.assign(g=DATA["site"] < "s05")
    assert len(reml("y ~ s(g, site, bs='re')", data).smooth_estimates()) == 12


def test_each_level_has_a_curve_and_residuals_of_its_colour():
    fit = reml("y ~ s(x) + s(x, g, bs='sz', k=4)")
    (ax,), frame = fit.plot("s(x,g)", residuals=True).axes, fit.smooth_estimates("s(x,g)")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    colours = drawn(ax, "residuals")[0].get_facecolors()[:, :3]
    for line, (level, rows) in zip(ax.lines, frame.groupby("g", observed=True), strict=True):
        assert_allclose(line.get_xydata(), rows[["x", "estimate"]])
        assert (colours[DATA["g"] == level] == plt.cm.colors.to_rgb(line.get_color())).all()


def test_a_field_is_a_map_with_polygons_and_intervals_without():
    formula = "y ~ s(site, bs='mrf', xt=xt)"
    fit = reml(formula, sp=[1], objects={"xt": {"polys": dict(reversed(POLYGONS.items()))}})
    effects = fit.smooth_estimates().set_index("site")["estimate"]
    (shapes,) = drawn(fit.plot().axes[0], "regions")
    for name, square in POLYGONS.items():
        inside = [path.contains_point(square.mean(axis=0)) for path in shapes.get_paths()]
        assert list(shapes.get_array()[inside]) == [effects[name]]
    chain = {name: [other for other in POLYGONS if other != name] for name in POLYGONS}
    (ax,) = reml(formula, objects={"xt": {"nb": chain}}).plot().axes
    assert [label.get_text() for label in ax.get_xticklabels()] == list(POLYGONS)


def test_longitude_is_horizontal_and_a_margin_of_two_stays_together():
    for term in "s(lat, lon, bs='sos', k=10)", "te(v, lon, lat, d=c(1, 2), k=c(3, 5))":
        ax = reml(f"y ~ {term}").plot(n=5).axes[0]
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")


def test_a_matrix_term_shows_the_function_that_is_summed():
    fit = reml("y ~ s(X)")
    frame = fit.smooth_estimates()
    assert_allclose(frame["X"].agg(["min", "max"]), np.quantile(np.stack(DATA["X"]), [0, 1]))
    thrice = fit.predict({"X": frame[["X"] * 3].to_numpy()}, type="terms")["s(X)"]
    assert_allclose(3 * frame["estimate"], thrice, atol=1e-10)
    assert not drawn(fit.plot(residuals=True).axes[0], "residuals")


def test_a_penalized_matrix_shows_its_coefficients_unasked():
    fit = reml("y ~ X + g", paraPen={"X": np.eye(3)})
    frame = fit.smooth_estimates()
    assert_allclose(frame["estimate"], fit.coef[["X1", "X2", "X3"]])
    assert_allclose(frame["se"] ** 2, np.diag(fit.vcov())[1:4])
    assert [ax.get_xlabel() for ax in fit.plot(residuals=True).axes] == ["column of X"]


@pytest.mark.parametrize("term", ["poly(x, 3)", "poly(x, 2, raw=TRUE)", "poly(x, 2):g"])
def test_a_polynomial_is_a_curve_in_its_variable(term):
    fit = reml(f"y ~ {term}")
    frame = fit.smooth_estimates(term)
    assert_allclose(frame["x"].agg(["min", "max"]), DATA["x"].agg(["min", "max"]))
    assert_agrees_with_predict(fit, frame)


def test_a_polynomial_in_dates_has_them_on_its_axis():
    frame = reml("y ~ poly(when, 2)").smooth_estimates("poly(when, 2)")
    assert abs(frame["when"].max() - DATA["when"].max()) < pd.Timedelta("1ms")


def test_an_ordered_by_says_what_it_differs_from():
    axes = reml("y ~ g + s(x) + s(x, by=ordered(g))").plot().axes
    titles = ["", "ordered(g): b minus a", "ordered(g): c minus a"]
    assert [ax.get_title() for ax in axes] == titles


def test_too_many_slices_are_cut_short_with_a_warning(monkeypatch):
    monkeypatch.setattr("gamncv.results.plots.terms.MOST_SLICES", 2)
    with pytest.warns(GamWarning, match="12 slices"):
        axes = reml("y ~ x:z:site").plot(n=5).axes
    assert [ax.get_title() for ax in axes if ax.get_title()] == ["site = s00", "site = s01"]
