from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import norm

from gamncv import GamError, gam, nei

SIM = pd.read_csv(Path(__file__).parents[2] / "data" / "sim.csv")
COLUMNS = ["term", "by_level", "estimate", "se", "lower", "upper"]


def reml(formula, data=SIM, **options):
    return gam(formula, data, method="REML", **options)


def assert_agrees_with_predict(fit, frame, **others):
    for label, rows in frame.groupby("term"):
        given = rows.drop(columns=COLUMNS).dropna(axis=1)
        newdata = given.assign(**{k: v for k, v in others.items() if k not in given})
        if rows["by_level"].notna().all():
            newdata["g"] = rows["by_level"]
        terms, se = fit.predict(newdata, type="terms", se_fit=True)
        assert_allclose(rows["estimate"], terms[label], atol=1e-8)
        assert_allclose(rows["se"], se[label], atol=1e-8)


@pytest.mark.parametrize(
    "formula",
    ["y ~ s(x) + s(z)", "y ~ g + s(x, by=g)", "y ~ s(x, by=v)", "y ~ te(x, z, v, k=3)"],
)
def test_estimates_are_the_predicted_terms(formula):
    fit = reml(formula)
    assert_agrees_with_predict(fit, fit.smooth_estimates(n=9, too_far=0), x=0.5, z=0.5, v=1.0)


def test_bands_use_the_default_covariance_and_the_level():
    fit = gam("y ~ s(x)", SIM, nei=nei.window(3))
    frame = fit.smooth_estimates(level=0.8)
    assert list(frame) == [*COLUMNS, "x"]
    assert_agrees_with_predict(fit, frame)
    assert_allclose(frame["upper"] - frame["estimate"], norm.ppf(0.9) * frame["se"])
    assert_allclose(frame["estimate"] - frame["lower"], norm.ppf(0.9) * frame["se"])


def test_each_level_covers_its_own_range():
    data = SIM.assign(x=SIM["x"] + (SIM["g"] == "b") / 2)
    frame = reml("y ~ g + s(x, by=g)", data).smooth_estimates("s(x)")
    ends = ["min", "max"]
    assert_allclose(frame.groupby("by_level")["x"].agg(ends), data.groupby("g")["x"].agg(ends))


def test_an_ordered_by_has_no_curve_for_its_first_level():
    data = SIM.assign(g=pd.Categorical(SIM["g"], ordered=True))
    frame = reml("y ~ g + s(x, by=g)", data).smooth_estimates()
    assert list(frame["by_level"].unique()) == ["b", "c"]


def test_surfaces_are_missing_far_from_their_own_rows():
    data = SIM.assign(z=1000 * (SIM["x"] + SIM["z"] / 2))
    frame = reml("y ~ te(x, z, by=g, k=3)", data).smooth_estimates("te(x, z):gb", n=25)
    grid, rows = frame[["x", "z"]], data.loc[data["g"] == "b", ["x", "z"]]
    span = rows.max() - rows.min()
    far = cdist(grid / span, rows / span).min(axis=1) > 0.1
    assert 0 < far.mean() < 1
    for column in COLUMNS[2:]:
        assert (frame[column].isna() == far).all()


def test_dates_and_durations_come_back_as_such():
    lag = pd.to_timedelta(np.arange(len(SIM)), "h")
    data = SIM.assign(when=pd.Timestamp("2021-03-01", tz="Europe/Paris") + lag)
    data["lag"] = pd.to_timedelta(SIM["hour"].round(), "h")
    fit = reml("y ~ s(when) + s(lag)", data)
    frame = fit.smooth_estimates()
    assert str(frame["when"].dt.tz) == "Europe/Paris"
    assert abs(frame["when"].max() - data["when"].max()) < pd.Timedelta("1ms")
    assert frame["lag"].max() == data["lag"].max()
    assert_agrees_with_predict(fit, frame, when=data["when"][0], lag=data["lag"][0])


def test_covariates_give_way_to_the_fixed_columns():
    data = SIM.assign(se=SIM["x"] + 10, se_=SIM["z"])
    frame = reml("y ~ s(se) + s(se_)", data).smooth_estimates()
    assert list(frame) == [*COLUMNS, "se__", "se_"]
    assert frame["se__"].min() == data["se"].min()


def test_parametric_terms_appear_only_when_named():
    fit = reml("y ~ g * x")
    assert fit.smooth_estimates().shape == (0, len(COLUMNS))
    assert_agrees_with_predict(fit, fit.smooth_estimates(["g", "x", "g:x"]), g="a", x=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "s(xx)"}, r"Did you mean 's\(x\)'"),
        ({"terms": "(Intercept)"}, "coef"),
        ({"n": 1}, "2 or more"),
        ({"level": 95}, "between 0 and 1"),
        ({"too_far": -1}, "unit square"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(GamError, match=message):
        reml("y ~ s(x) + poly(z, 2)").smooth_estimates(**options)
