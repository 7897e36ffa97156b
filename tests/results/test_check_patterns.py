"""fit.check() on seasonal and negative correlation, and on that between series."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from gamncv import gam, gamm, nei
from gamncv.inference.estimate import Estimate
from tests.series import autoregression

N = 400


def seasonal(period):
    rng, a = np.random.default_rng(0), np.r_[1, np.zeros(period - 1), -0.5]
    y = lfilter([1], a, rng.normal(size=2 * N))[N:]
    return pd.DataFrame({"t": np.arange(N), "x": rng.random(N), "y": y})


def stations(share):
    rng, (station, day) = np.random.default_rng(0), np.indices((8, 50)).reshape(2, -1)
    y = rng.normal(0, np.sqrt(1 - share), N) + rng.normal(0, np.sqrt(share), 50)[day]
    return pd.DataFrame({"station": [f"s{j}" for j in station], "day": day, "y": y})


@pytest.mark.parametrize("period", [7, 52])
def test_a_seasonal_lag_is_found_and_shown(period):
    data = seasonal(period)
    fit = gam("y ~ s(x, k=5) + s(t, k=5)", data.sample(frac=1, random_state=0), method="REML")
    found, e = fit.check(), fit.residuals().sort_index().to_numpy()
    r = np.mean(e[period:] * e[:-period]) / np.mean(e**2)
    assert f"seasonal correlation along t ({r:.2f} at lag {period})" in found.verdict
    assert found.advice[0].startswith("Refit with method='NCV', nei=nei.auto(along='t')\n")
    assert found.nei == nei.auto("t")
    assert found.correlation.set_index("lag")["correlation"].idxmax() == period


def test_a_seasonal_lag_is_found_across_gaps_and_in_normalized_residuals():
    data = seasonal(12).assign(t=pd.date_range("1980", periods=N, freq="MS"))
    fit = gamm("y ~ 1", data.sample(frac=0.8, random_state=0), correlation="corAR1(form=~t)")
    assert "at lag 12" in fit.check().verdict


def test_a_seasonal_lag_inside_the_neighbourhoods_is_only_described():
    found = gam("y ~ x", seasonal(4), nei=nei.window(12)).check()
    assert found.ok and "at lag 4" in " ".join(str(found).split())


def test_two_outliers_are_not_a_season():
    y = np.random.default_rng(0).normal(size=N)
    y[[100, 130]] = 20
    assert "seasonal" not in gam("y ~ 1", {"y": y}, method="REML").check().verdict


def test_negative_correlation_is_found_unless_fitting_caused_it():
    y = autoregression(np.random.default_rng(0), N, -0.5)
    found = gam("y ~ 1", {"y": y}, method="REML").check()
    assert "negatively correlated" in found.verdict and "seasonal" not in found.verdict
    assert found.advice == ["Refit with method='NCV', nei=nei.auto()"]
    data = {"g": np.arange(150) // 3, "y": np.random.default_rng(0).normal(size=150)}
    found = gam("y ~ factor(g)", data, method="REML").check(by="g")
    assert found.correlation["correlation"][0] < -0.3 and found.ok


@pytest.mark.parametrize(
    "options",
    [
        {"method": "REML"},
        {"nei": nei.window(2, "day", by="station")},
        {"method": "REML", "correlation": "corAR1(form=~day|station)"},
    ],
)
def test_noise_that_series_share_is_found(options):
    data = stations(0.5).sort_values("day")
    fit = gam("y ~ day + station", data, **options)
    found = fit.check()
    e = fit.residuals("normalized").sort_index().to_numpy().reshape(8, 50)
    r = (e @ e.T)[np.triu_indices(8, 1)].mean() / 50 / np.mean(e**2)
    assert f"between the series of station at the same day (by {r:.2f})" in found.verdict
    assert "nei=nei.auto(along='day', by='station')" in found.advice[0]


def test_shared_noise_is_no_finding_if_it_is_absent_or_allowed_for():
    assert gam("y ~ day + station", stations(0), method="REML").check().ok
    assert gam("y ~ day + station", stations(0.5), nei=nei.groups("day")).check().ok


def test_the_days_of_a_month_are_not_a_panel():
    data = {"month": np.arange(600) // 30, "y": autoregression(np.random.default_rng(0), 600, 0.7)}
    found = gam("y ~ month", data, method="REML").check()
    assert "in row order" in found.verdict and "same month" not in found.verdict


@pytest.mark.parametrize("averaged", [False, True])
def test_a_fit_is_not_told_to_use_the_auto_that_it_has(averaged, monkeypatch):
    fit = gam("y ~ x", seasonal(7), nei=nei.auto("t"))
    estimate = fit._estimate
    monkeypatch.setitem(estimate.covariances, "averaged", estimate.covariance())
    monkeypatch.setattr(Estimate, "averaged", averaged)
    found = fit.check()
    assert "at lag 7" in " ".join(str(found).split())
    assert found.ok or not averaged
    assert "auto" not in "".join(found.advice)
