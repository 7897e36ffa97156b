"""nei.auto(): what it chooses where the reach of the correlation is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from gamncv import GamWarning, NeighbourhoodError, gam, nei, quantiles
from gamncv.inference.correlogram import Correlogram
from gamncv.nei.automatic import LagMetric
from tests.series import FORMULA, autoregression, grid, series


def test_the_correlogram_of_a_series_is_its_acf_with_bartletts_errors():
    e = series("MA", 4000).eval("y - f").to_numpy()
    e, n = e / np.sqrt(np.mean(e**2)), len(e)
    pairs = LagMetric.of(nei.auto(), pd.DataFrame(index=range(n))).pairs(8)
    found = Correlogram.of(e, np.ones(n, bool), pairs, 8)
    r = np.array([np.mean(e[k:] * e[:-k]) for k in range(1, 9)])
    assert_allclose(found.correlation[1:], r)
    # The errors also allow for the products' own spread, which is estimated.
    assert_allclose(found.se[5:], np.sqrt((1 + 2 * np.sum(r[:4] ** 2)) / n), rtol=0.1)
    assert found.reach == 4


def test_sampled_pairs_give_the_same_correlogram(monkeypatch):
    monkeypatch.setattr("gamncv.nei.automatic.MOST_PAIRS", 100_000)
    e = series("MA", 20_000).eval("y - f").to_numpy()
    pairs = LagMetric.of(nei.auto(), pd.DataFrame(index=range(len(e)))).pairs(8)
    found = Correlogram.of(e / e.std(), np.ones(len(e), bool), pairs, 8)
    assert pairs.stride > 1
    assert found.inflation == pytest.approx(5, rel=0.1)  # sampling error, with 5,000 pairs a lag


def test_independent_rows_are_left_out_one_at_a_time():
    fit = gam(FORMULA, series("independent"), nei=nei.auto())
    assert repr(fit.nei) == "leave one out"
    assert "for the errors is independent" in " ".join(str(fit.summary()).split())


def test_the_fit_is_the_same_whatever_the_order_of_the_rows():
    data = series("MA")
    data.loc[0, "y"] = np.nan
    fit = gam(FORMULA, data.sample(frac=1, random_state=1), nei=nei.auto("t"))
    assert 4 <= fit.nei.h <= 8
    assert "Chosen: by auto(along='t')" in str(fit.summary())
    again = gam(FORMULA, data, nei=nei.auto("t"))
    assert_allclose(fit.vcov(), again.vcov(), rtol=1e-3, atol=1e-8)  # the search's tolerance


def test_irregular_times_get_a_distance_or_a_duration():
    data = series("MA", 1000).sample(frac=0.6, random_state=0)
    assert 4 <= gam(FORMULA, data, nei=nei.auto("t")).nei.r <= 10
    chosen = gam(FORMULA, data, nei=nei.auto("date")).nei
    assert pd.Timedelta("4D") <= pd.Timedelta(chosen.h.text) <= pd.Timedelta("10D")


def test_panels_get_a_window_or_whole_groups():
    data = pd.concat([series("MA", 40, seed).assign(unit=seed) for seed in range(20)])
    asked = nei.auto("t", by="unit")
    chosen = gam(FORMULA, data, nei=asked).nei
    assert (chosen.along, chosen.by) == ("t", ("unit",))
    shifted = data[data.t < 8].eval("y = y + 3 * sin(7 * unit)")
    assert gam("y ~ x", shifted, nei=asked).nei == nei.groups("unit")
    # Leaving out a whole unit would leave its own coefficient without data.
    assert gam("y ~ x + factor(unit)", shifted, nei=asked).nei != nei.groups("unit")


def test_space_gets_a_radius_in_the_metrics_units():
    data = grid().eval("lon = x / 100").eval("lat = z / 100")  # cells of 1.11 km
    plane = gam("y ~ x + z", data, nei=nei.auto(columns=["x", "z"])).nei
    globe = gam("y ~ x + z", data, nei=nei.auto(columns=["lon", "lat"], metric="haversine")).nei
    assert 2 <= plane.r <= 4
    assert globe.r == pytest.approx(1.112 * plane.r, rel=0.02)  # both are rounded


@pytest.mark.parametrize(
    ("denominator", "process", "periods"),
    [
        ([1, 0.6], "AR(1)", ()),
        ([1, -1.2, 0.7], "AR(2)", ()),
        (np.convolve([1, -0.4], np.r_[1, np.zeros(6), -0.6]), "AR(1)", (7,)),
        ([1, -0.3, 0, 0, 0, 0, 0, -0.5], "AR at lags 1 and 7", (7,)),
        (np.r_[1, np.zeros(51), -0.5], "independent", (52,)),
    ],
)
def test_the_form_of_the_correlation_is_found_in_spite_of_gaps(denominator, process, periods):
    data = series("independent", 800)
    data["y"] = data["f"] + lfilter([1], denominator, data["y"] - data["f"])
    fit = gam(FORMULA, data.sample(frac=0.9, random_state=0), nei=nei.auto("date"))
    assert fit.dependence.processes["process"][0].startswith(process)
    assert fit.dependence.periods == periods
    assert fit.dependence.effective_n == pytest.approx(
        720 * np.sum(lfilter([1], denominator, np.eye(1, 999)[0]) ** 2) * np.sum(denominator) ** 2,
        rel=0.45,
    )


def test_times_that_are_not_whole_numbers_are_a_series_too():
    fits = [gam(FORMULA, series(0.7, 300), nei=nei.auto(along)) for along in ("t", "x")]
    assert_allclose(fits[0].vcov(), fits[1].vcov(), rtol=1e-5, atol=1e-9)
    ahead = {"t": [300], "x": [300 / 299]}
    assert_allclose(*(fit.predict(ahead, process=True) for fit in fits), atol=0.05)


def test_a_season_is_forecast():
    data = series("independent", 407)
    data["y"] = lfilter([1], np.r_[1, np.zeros(6), -0.9], data["y"] - data["f"])
    fit, ahead = gam("y ~ 1", data[:400], nei=nei.auto("t")), data[400:]
    assert np.corrcoef(fit.predict(ahead, process=True), data["y"][393:400])[0, 1] > 0.95


def stations(count, days, reach):
    """Half of the noise is a field, which is an autoregression in time. Some rows are missing."""
    rng, t = np.random.default_rng(0), np.tile(np.arange(days), count)
    at = rng.random((count, 2))
    root = np.linalg.cholesky(np.exp(-cdist(at, at) / reach))
    shared = (root @ [autoregression(rng, days, 0.6) for _ in range(count)]).ravel()
    data = pd.DataFrame(at.repeat(days, axis=0), columns=["u", "v"]).assign(t=t, x=t / days)
    data = data.assign(id=np.arange(count).repeat(days), y=shared + rng.normal(size=len(t)))
    return data.sample(frac=0.9, random_state=0)


def test_noise_that_the_series_of_a_panel_share_is_found():
    fit = gam("y ~ x", stations(8, 100, 1e6), nei=nei.auto("t", by="id"))
    assert fit.dependence.between_series == pytest.approx(0.5, abs=0.1)
    assert 25 < fit.dependence.effective_n < 90  # 47 in truth
    assert (fit.nei.along, fit.nei.by) == ("t", ())
    apart = gam("y ~ x", stations(8, 100, 1e-6), nei=nei.auto("t", by="id"))
    assert apart.dependence.between_series == 0 and apart.nei.by == ("id",)


def test_space_and_time_are_taken_together():
    asked, data = nei.auto("t", ["u", "v"]), stations(40, 20, 0.3)
    fit = gam("y ~ u + x", data, nei=asked)
    assert " & radius" in repr(fit.nei) and fit.dependence.effective_n < len(data) / 3
    scattered = data.assign(u=data["u"] + np.linspace(0, 1e-3, len(data)))[:400]
    other = gam("y ~ u + x", scattered, nei=asked)
    assert " & radius" in repr(other.nei) and other.dependence.effective_n < 400 / 3
    assert "correlated" not in other.check().verdict


def test_each_predictor_has_its_own_process():
    fit = gam([FORMULA, "~ 1"], series(0.85), "gaulss", nei=nei.auto("t"))
    table = fit.dependence.processes
    phi = table[table["process"] == "AR(1)"].set_index("predictor")["Phi"]
    assert phi.to_dict() == pytest.approx({0: 0.85, 1: 0.85**2}, abs=0.07)  # that of the squares


def test_quantiles_share_the_choice_for_the_mean():
    data = series("MA", 300)
    fits = quantiles(FORMULA, data, [0.3, 0.7], nei=nei.auto())
    assert fits[0.3].dependence.averaged
    assert fits[0.3].nei == fits[0.7].nei == gam(FORMULA, data, nei=nei.auto()).nei


def test_a_random_walk_warns_and_a_stationary_series_does_not():
    with pytest.warns(GamWarning, match="cannot be told apart"):
        fit = gam("y ~ s(x, k=40, bs='cr')", series(1.0, 1000), nei=nei.auto())
    assert "Warning: Signal and correlation" in str(fit.summary())
    assert gam(FORMULA, series(0.8, 1000), nei=nei.auto()).nei.h >= 6


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nei.auto("t", columns=["x", "t"]), "both the time and a coordinate"),
        (lambda: nei.auto(average="no"), "True or False"),
        (lambda: nei.auto("t", metric="haversine"), "needs coordinates"),
        (lambda: nei.auto(columns="x", metric="haversine"), "two columns"),
        (lambda: nei.auto(by="t"), "No two rows share"),
        (lambda: nei.auto() | nei.window(1), "cannot be joined"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(NeighbourhoodError, match=message):
        gam(FORMULA, series("MA", 50), nei=build())


def test_dask_is_refused():
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(NeighbourhoodError, match="rows in memory"):
        gam(FORMULA, dd.from_pandas(series("MA", 50), npartitions=2), nei=nei.auto())
