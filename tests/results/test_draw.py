"""`draw` shows the numbers of each kind of frame."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, draw, gam
from tests.results.test_effects import SIM, fitted
from tests.support import independent_on_purpose

FORMULA = "y ~ g + s(x, by=g) + s(z)"


def marked(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def test_differences_have_a_panel_for_each_pair_with_its_band_and_zero():
    frame = fitted(FORMULA).differences(n=20)
    axes = draw(frame).axes
    assert [ax.get_title() for ax in axes] == ["b minus a", "c minus a", "c minus b"]
    assert np.array_equal(marked(axes[0], "estimate")[0].get_ydata(), frame["estimate"][:20])
    assert (
        marked(axes[0], "band")[0].get_paths()[0].vertices[:, 1].max() == frame["upper"][:20].max()
    )
    assert marked(axes[0], "zero")


def test_plot_draws_the_simultaneous_unconditional_band():
    fit, options = fitted(FORMULA), {"simultaneous": True, "unconditional": True}
    (band,) = marked(fit.plot("s(z)", **options).axes[0], "band")
    upper = fit.smooth_estimates("s(z)", **options)["upper"]
    assert band.get_paths()[0].vertices[:, 1].max() == upper.max()


@independent_on_purpose
def test_lines_differ_in_grey_and_names_stay_text():
    data = SIM.assign(g=SIM["g"].map({"a": r"$\a$", "b": "_b", "c": "c"}), **{"$x^$": SIM["x"]})
    frame = gam("y ~ g + s(`$x^$`)", data).conditional_values(["$x^$", "g"])
    figure, ax = plt.subplots()
    assert draw(frame, ax=ax) is figure
    figure.canvas.draw()  # which fails if either is read as mathematics
    assert len({line.get_linestyle() for line in marked(ax, "estimate")}) == 3
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$\a\$", "_b", "c"]


def test_samples_are_a_curve_for_each_draw():
    fit = fitted(FORMULA)
    frame = fit.smooth_samples("s(z)", 7, n=12)
    curves = marked(draw(frame).axes[0], "draws")[0].get_segments()
    assert np.array_equal(np.vstack(curves), frame[["z", "value"]])
    assert draw(fit.fitted_samples(SIM[:20], 3)).axes[0].get_xlabel() == "row"
    assert len(marked(draw(fit.coef_samples(2)).axes[0], "draws")) == 1


def test_two_fine_covariates_make_contours_and_a_factor_makes_intervals():
    fit = fitted(FORMULA)
    ax, bar = draw(fit.conditional_values(["z", "x"], n=10)).axes
    assert (ax.get_xlabel(), ax.get_ylabel(), bar.get_ylabel()) == ("z", "x", "y")
    assert len(draw(fit.conditional_values("g")).axes[0].containers) == 1


@independent_on_purpose
def test_covariates_may_have_the_names_of_the_frames_own_columns():
    fit = gam("y ~ s(order) + s(draw)", SIM.assign(order=SIM["x"], draw=SIM["z"]))
    assert [ax.get_xlabel() for ax in draw(fit.derivatives()).axes] == ["order_", "draw"]
    assert [ax.get_xlabel() for ax in draw(fit.smooth_samples(draws=2)).axes] == ["order", "draw_"]


def test_what_cannot_be_drawn_is_refused():
    frame = fitted(FORMULA).derivatives(n=5)
    for bad, message in [(pd.DataFrame({"x": [1]}), "takes the frame"), (frame[:0], "no rows")]:
        with pytest.raises(GamError, match=message):
            draw(bad)
    with pytest.raises(GamError, match="no covariate 'q'"):
        draw(frame, "q")
    with pytest.raises(GamError, match="4 panels"):
        draw(frame, ax=plt.gca())


def reported(quantity, estimate, **covariates):
    y = np.array(estimate, float)
    numbers = {"estimate": y, "se": 0.1, "lower": y - 0.2, "upper": y + 0.2, "p_value": y / 99}
    return pd.DataFrame({"term": "y", "quantity": quantity} | numbers | covariates)


def test_a_quantity_is_named_and_few_values_are_points():
    fit = fitted(FORMULA)
    (ax,) = draw(fit.slopes("z")).axes
    assert (ax.get_ylabel(), len(ax.containers), len(ax.get_xticks())) == ("slope of y in z", 1, 0)
    (ax,) = draw(reported("total", range(9), year=range(2001, 2010))).axes
    assert (ax.get_ylabel(), ax.get_xlabel(), len(ax.containers)) == ("total of y", "year", 1)
    assert not marked(ax, "zero")
    assert draw(fit.confint()).axes[0].get_yticklabels()[0].get_text() == "(Intercept)"


def test_ratios_with_long_names_are_a_forest_plot_on_a_log_axis():
    names = [f"region number {k} / the reference" for k in range(30)]
    frame = reported("ratio", np.linspace(0.5, 4, 30), contrast=pd.Categorical(names, names))
    (ax,) = draw(frame, mark=True).axes
    assert [text.get_text() for text in ax.get_yticklabels()] == names
    assert (ax.get_xscale(), marked(ax, "zero")[0].get_xdata()[0]) == ("log", 1)
    assert {"0.5", "1", "2"} <= {text.get_text() for text in ax.get_xticklabels()}
    clear = frame.query("lower > 1 or upper < 1")
    assert np.array_equal(marked(ax, "excludes")[0].get_xdata(), clear["estimate"])


def test_exposure_by_lag_is_a_surface_whose_colours_are_centred_on_one():
    temp, lag = np.indices((12, 5)).reshape(2, -1)
    frame = reported("relative risk", np.exp((temp - 3) / 10 / (1 + lag)), temp=temp, lag=lag)
    ax, errors, *_ = draw(frame, uncertainty=True).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("temp", "lag")
    assert marked(ax, "cells")[0].norm(1) == pytest.approx(0.5)
    assert (marked(errors, "cells")[0].get_array() == 0.1).all()
    hatched = marked(ax, "excludes")[0].get_path().contains_points(frame[["temp", "lag"]])
    assert np.array_equal(hatched, (frame["lower"] > 1) | (frame["upper"] < 1))
