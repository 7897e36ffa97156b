"""A fit that takes its rows to be independent says so when its residuals disagree."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import gamncv
from gamncv import GamWarning, gam, gamm, load, nei, quantiles
from gamncv.results import overlooked
from tests.support import independent_on_purpose

N, SMOOTH = 240, "y ~ s(x, bs='cr', k=6)"


def ar(n, phi=0.7, seed=0):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=n))


def rows(noise, **columns):
    x = np.random.default_rng(1).random(len(noise))
    return pd.DataFrame({"x": x, "y": np.sin(6 * x) + noise, **columns})


def shuffled(data):
    return data.sample(frac=1, random_state=0)


def heard(call, *arguments, **options):
    """The result, and the warnings about its residuals."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **options)
    texts = [str(each.message) for each in caught if each.category is GamWarning]
    return result, [text for text in texts if text.startswith("The residuals are correlated")]


def advice(formula, data, **options):
    texts = heard(gam, formula, data, **options)[1]
    return re.search(r"Refit with (.*)\. A missing term", texts[0])[1] if texts else None


DAYS = pd.date_range("2020-01-01", periods=N)
SERIES = rows(ar(N))
PANEL = rows(
    ar(N) + np.repeat(ar(20, 0, seed=2), 12),
    g=np.repeat(list("abcdefghijklmnopqrst"), 12),
    date=np.tile(DAYS[:12], 20),
)
GRID = pd.DataFrame({"u": np.arange(400) // 20, "v": np.arange(400) % 20})
GRID["y"] = lfilter([1], [1, -0.6], ar(400, 0.6).reshape(20, 20), axis=0).ravel()


@pytest.mark.parametrize(
    ("formula", "data", "expected"),
    [
        (SMOOTH, SERIES, "nei=nei.auto()"),
        (SMOOTH, shuffled(SERIES.assign(day=DAYS)), "nei=nei.auto(along='day')"),
        (
            SMOOTH,
            shuffled(SERIES.set_index(DAYS)),
            "data=data.assign(time=data.index), nei=nei.auto(along='time')",
        ),
        (SMOOTH + " + (1 | g)", shuffled(PANEL), "nei=nei.auto(along='date', by='g')"),
        ("y ~ s(u, v, k=8)", shuffled(GRID), "nei=nei.auto(columns=['u', 'v'])"),
    ],
    ids=["row order", "dates", "index", "groups", "space"],
)
def test_the_warning_gives_a_call_that_runs(formula, data, expected):
    assert advice(formula, data) == expected
    changes = eval(f"dict({expected})", {"data": data, "nei": nei})
    options = {"data": data, "sp": [1.0] * (1 + ("|" in formula))} | changes
    assert not heard(gam, formula, **options)[1]


@pytest.mark.parametrize(
    "day",
    [DAYS.astype(str), DAYS.date, DAYS.to_period(), DAYS.tz_localize("UTC"), DAYS[::8].repeat(8)],
    ids=["text", "objects", "periods", "zoned", "shared"],
)
def test_dates_are_found_in_any_form(day):
    data = shuffled(SERIES.assign(day=day))
    data.loc[:5, "y"] = data.y.mask(data.index < 5)
    assert advice(SMOOTH, data, subset="x < 0.9") == "nei=nei.auto(along='day')"
    assert advice(SMOOTH, data.to_dict("list")) == "nei=nei.auto(along='day')"


def test_a_column_that_only_looks_like_dates_is_passed_over():
    data = shuffled(SERIES).assign(a=["2020-01-01", *["?"] * (N - 1)], b=DAYS.where(DAYS.day > 1))
    assert advice(SMOOTH, data) is None


@pytest.mark.parametrize(
    ("noise", "lag"), [(ar(N, -0.5), 1), (lfilter([1, *[0] * 6, 0.8], 1, ar(N, 0)), 7)]
)
def test_negative_and_seasonal_correlation_are_named(noise, lag):
    assert f"at lag {lag}," in heard(gam, SMOOTH, rows(noise))[1][0]


def test_a_fit_that_has_followed_the_noise_does_not_hide_it():
    data = {"t": np.arange(200), "y": ar(200)}
    fit, (text,) = heard(gam, "y ~ s(t, bs='cr', k=100)", data)
    assert fit.residuals().autocorr() < 0 and "nei=nei.auto(along='t')" in text


@independent_on_purpose
def test_the_smoother_fit_is_that_of_reml():
    data, formula = {"t": np.arange(100), "y": ar(100, 0.5)}, "y ~ s(t, bs='cr', k=40)"
    rough, reml = gam(formula, data, sp=[0.01])._estimate, gam(formula, data, method="REML")
    with rough.problem() as problem:
        fit, j = rough.optimum.fit, overlooked._rough_smooth(rough, problem)
        step, root = overlooked._towards_reml(problem, fit, j, fit.H.covariance().root())
        X = problem.data.whole.chunk().X
    # The multiples of the penalty are a factor of 1.65 apart, and the edf go as its fourth root.
    assert_allclose(np.sum(X.times(root) ** 2), reml._estimate.posterior.edf.sum(), rtol=0.07)
    assert_allclose(X.times(fit.beta + step)[0], reml.fitted, atol=0.1)


def test_independent_rows_pass_in_any_order():
    data = rows(ar(N, 0), g=np.tile(list("abc"), N // 3), tied=np.arange(N) % 20)
    for order in ["x"], ["y"], ["g"], ["g", "y"], ["tied", "y"]:
        assert advice(SMOOTH + " + g + s(tied, bs='cr', k=4)", data.sort_values(order)) is None
    binary = data.assign(y=data.y > 0).sort_values(["g", "y"])
    assert advice(SMOOTH + " + g", binary, family="binomial") is None


@pytest.mark.parametrize("sp", [-1, 0.01, 5])
def test_what_random_effects_absorb_or_leave_is_allowed_for(sp):
    data = rows(ar(N, 0) + np.repeat(ar(N // 3, 0, seed=2), 3), g=np.arange(N) // 3)
    assert advice(SMOOTH + " + (1 | g)", data, sp=[1, sp]) is None


def test_a_large_sample_is_thinned_in_runs_and_weak_correlation_is_ignored():
    for phi, expected in (0.03, None), (0.3, "nei=nei.auto(along='day')"):
        data = rows(ar(50_000, phi), day=pd.date_range("2020", periods=50_000, freq="h"))
        assert advice(SMOOTH, shuffled(data)) == expected


def test_any_neighbourhoods_or_correlation_silence_it():
    assert advice(SMOOTH, SERIES, nei=nei.window(0)) is None
    assert "Residuals:" not in str(gamm(SMOOTH, SERIES, correlation="corAR1").summary())


def test_other_methods_say_it_in_the_summary_which_is_saved(tmp_path):
    fit, texts = heard(gamm, SMOOTH, SERIES)
    fit.save(tmp_path / "fit", rows=False)
    summary = " ".join(str(load(tmp_path / "fit").summary()).split())
    assert not texts and "Residuals: correlated in row order" in summary
    assert "update(method='NCV', nei=nei.auto())" in summary


def test_several_fits_warn_once():
    assert len(heard(quantiles, SMOOTH, SERIES, qu=[0.3, 0.6])[1]) == 1
    data = SERIES.assign(z=ar(N, 0, seed=3))
    (_, steps), texts = heard(gamncv.backward, SMOOTH + " + z", data)
    assert len(steps) == 2 and len(texts) == 1


def test_a_search_warns_only_of_its_final_fit():
    selection = pytest.importorskip("sklearn.model_selection")
    from gamncv.sklearn import GAMRegressor

    search = selection.GridSearchCV(GAMRegressor(), {"formula": ["x"]}, cv=2)
    assert len(heard(search.fit, SERIES[["x"]], SERIES.y)[1]) == 1


def test_beside_random_effects_the_advice_keeps_to_their_groups():
    """A curve that the line misses repeats in every subject, so row order shows it most clearly."""
    rng, (subject, t) = np.random.default_rng(0), np.indices((60, 10)).reshape(2, -1)
    y = rng.normal(size=60)[subject] + np.cos(0.2 * np.pi * t) + rng.normal(0, 0.3, 600)
    fit = gam("y ~ t + (1 | id)", {"y": y, "t": t, "id": subject}, method="REML")
    assert "by='id'" in str(fit.summary())
