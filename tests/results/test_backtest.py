"""Backtests against plain refits, and the CRPS against its definition."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from gamncv import GamError, GamWarning, backtest, bam, draw, gam, gamm, load, nei
from gamncv.families.distributions import Proportion
from gamncv.results.crps import mixture_crps, normal_crps

PERIODS = nei.forecast("t", 10, start=80)
BANDS = ["fit", "lower", "upper"]


def series():
    random, t = np.random.default_rng(1), np.arange(100)
    x, noise = random.uniform(size=100), np.convolve(random.normal(size=102), [0.3] * 3, "valid")
    trials = random.integers(2, 9, 100)
    return pd.DataFrame(
        {
            "t": t,
            "x": x,
            "y": 3 + np.sin(6 * x) + noise,
            "count": random.poisson(np.exp(1 + x + noise)),
            "trials": trials,
            "won": random.binomial(trials, x),
            "g": np.array(["a", "b"])[t % 2],
            "date": pd.date_range("2021-01-01", periods=100, tz="Europe/Paris"),
        }
    )


@pytest.mark.parametrize(
    "fitter, formula, options, process",
    [
        (gam, "scale(y) ~ s(x) + ns(t, 2)", {"nei": nei.window(2)}, False),
        (gamm, "y ~ s(x)", {"correlation": "corAR1(form=~t)"}, True),
        (gam, "y ~ s(x)", {"nei": nei.auto("t")}, True),
        (gam, "cbind(won, trials - won) ~ s(x)", {"family": "binomial", "method": "REML"}, False),
    ],
)
def test_forecasts_are_those_of_cold_refits(fitter, formula, options, process):
    data = series()
    result = backtest(fitter(formula, data, **options), PERIODS)
    assert result.index.equals(data.index) and result["fit"][:80].isna().all()
    result = result[80:]
    refit = fitter(formula, data[:90], **options)
    expected = refit.predict(data[90:], interval="prediction", process=process)
    assert_allclose(result.loc[90:, BANDS], expected, atol=1e-3)  # the search's tolerance
    assert result["origin"].tolist() == [79] * 10 + [89] * 10
    assert result["horizon"].tolist() == [*range(1, 11)] * 2
    if formula.startswith("scale"):
        assert_allclose(
            result.observed[10:], (data.y[90:] - data.y[:90].mean()) / data.y[:90].std()
        )
    if formula.startswith("cbind"):
        assert_allclose(result.observed, (data.won / data.trials)[80:])


def test_the_future_changes_no_earlier_forecast():
    data = series()
    other = data.assign(y=data.y + 50 * (data.t >= 90) * data.x)
    a, b = (backtest(gam("y ~ s(x)", d, nei=PERIODS), PERIODS) for d in (data, other))
    assert a[BANDS].equals(b[BANDS]) and not a.observed.equals(b.observed)


def test_arrays_follow_shuffled_rows_with_repeated_labels():
    data = series().sample(frac=1, random_state=0).set_axis([0, 1] * 50)
    data.loc[data.t == 85, "y"] = np.nan
    w, offset, kept = data.trials.to_numpy(), data.x.to_numpy() ** 2, (data.t % 10 != 9).to_numpy()
    fit = gam("y ~ x", data, method="REML", weights=w, offset=offset, subset=kept)
    result = backtest(fit, nei.forecast("t", 20, start=80, gap=5))
    assert result.index.equals(data.index) and result["time"].tolist() == data.t.tolist()
    result = result.dropna(subset="origin")
    named = data.assign(o=offset)[kept]
    refit = gam("y ~ x", named[named.t < 75], method="REML", weights="trials", offset="o")
    expected = refit.predict(named[named.t >= 80], interval="prediction")
    assert_allclose(result[BANDS], expected)
    assert result.index.equals(expected.index) and (result.origin == 74).all()
    assert result.overall()["n"] == 17


def test_overlapping_dates_and_their_scores():
    data = series()
    rows = pl.DataFrame({k: data[k].tolist() for k in ("y", "x", "date")})
    # Older versions of polars read a list of dates as UTC.
    rows = rows.with_columns(pl.col("date").dt.convert_time_zone("Europe/Paris"))
    fit = gam("y ~ x", rows, method="ML")
    result = backtest(fit, nei.forecast("date", "4D", start="2021-03-26"), step="2D", level=0.8)
    table, own = result.by_horizon(), result[result.horizon == "3D"]
    assert table.index.days.tolist() == [1, 2, 3, 4] and table.n.tolist() == [8, 8, 7, 7]
    error, sd = own.fit - own.observed, (own.upper - own.fit) / stats.norm.ppf(0.9)
    expected = [
        *(7, error.mean(), error.abs().mean(), np.sqrt(np.mean(error**2))),
        100 * np.mean(error.abs() / own.observed),
        np.mean((own.lower <= own.observed) & (own.observed <= own.upper)),
        np.mean(own.upper - own.lower),
        normal_crps(own.observed, own.fit, sd).mean(),
    ]
    assert_allclose([table.loc["3D"], own.overall()], [expected] * 2)
    assert len(draw(pickle.loads(pickle.dumps(result))).axes) == 2


def test_what_cannot_be_forecast_is_reported_once():
    data = series()
    data.loc[95:, "g"] = "c"
    fit = gam("y ~ s(x) + g", data, method="REML")
    with pytest.warns(GamWarning, match="(?s)1 of 2 origins.*distinct.*5 rows") as caught:
        result = backtest(fit, nei.forecast("t", 10, start=5), step=85)
    assert len(caught) == 1 and result.fit.dropna().index.tolist() == [*range(90, 95)]
    with pytest.raises(GamError, match="No origin"):
        backtest(fit, nei.forecast("t", 10, start=5), step=200)


def test_a_family_without_a_distribution_and_a_process_without_times():
    data = series()
    scores = backtest(gam("count ~ x", data, "quasipoisson", "REML"), PERIODS).overall()
    assert scores[["coverage", "crps"]].isna().all() and scores["mae"] > 0
    fit = bam("y ~ x", data, rho=0.5, AR_start=data.t == 0)
    with pytest.warns(GamWarning, match="mean alone"):
        backtest(fit, PERIODS)
    with pytest.raises(GamError, match="order of the rows"):
        backtest(fit, PERIODS, process=True)


def test_saved_fits_and_changed_data(tmp_path):
    data = series()
    fit = gam("count ~ x", data, "poisson", "REML")
    fit.save(tmp_path / "fit.gam", rows=False)
    saved = load(tmp_path / "fit.gam")
    assert backtest(saved, PERIODS, data).equals(backtest(fit, PERIODS))
    with pytest.raises(GamError, match=r"Give backtest\(\) data="):
        backtest(saved, PERIODS)
    for options, message in [({"step": "1D"}, "units"), ({"family": "nb"}, "no argument")]:
        with pytest.raises(GamError, match=message):
            backtest(fit, PERIODS, **options)
    data.loc[3, "count"] += 1
    with pytest.raises(GamError, match="changed since"):
        backtest(fit, PERIODS)


def test_the_crps_of_a_fit_is_that_of_its_simulations():
    data = series()
    with warnings.catch_warnings(action="ignore", category=GamWarning):
        fit = gamm("count ~ x", data, "poisson", correlation="corAR1(form=~t)")
        result = backtest(fit, nei.forecast("t", 3, start=97))
        refit = fit.update(data=data[:97])
    X = refit.simulate(20_000, data[97:], seed=1, process=True, uncertainty=True).to_numpy()
    energy = np.abs(X - data[["count"]][97:].to_numpy()).mean(1) - np.abs(np.diff(X)).mean(1) / 2
    assert_allclose(result.crps[97:], energy, rtol=0.05)  # Monte Carlo error


@pytest.mark.parametrize(
    "law, y",
    [
        (stats.norm, 9.0),
        (lambda m: stats.gamma(0.5, scale=m), 0.3),
        (lambda m: stats.t(3, m), 2.0),
        (stats.poisson, 4.0),
        (lambda m: stats.nbinom(5, 0.01 / m), 700.0),
        (lambda m: Proportion(np.array([7.0]), m / 4), 3 / 7),
    ],
)
def test_the_crps_of_a_mixture(law, y):
    means, shares = np.array([[1.0], [2.0], [3.0]]), np.array([[0.2], [0.5], [0.3]])
    mixture, steps = law(means), 7 if y == 3 / 7 else 1
    discrete = steps == 7 or hasattr(mixture.dist, "pmf")

    def squares(x):
        return ((shares * mixture.cdf(x)).sum(axis=0) - (x >= y)) ** 2

    if discrete:
        expected = squares(np.arange(20_000) / steps).sum() / steps
    else:
        halves = np.linspace(-200, y - 1e-12, 40_001), np.linspace(y, 200, 40_001)
        expected = sum(integrate.simpson(squares(x), x=x) for x in halves)
    found = mixture_crps(np.array([y]), mixture, shares, law(means[1]), discrete)
    assert_allclose(found, expected, rtol=1e-3)


def test_the_normal_crps():
    y, law = np.array([0.5, -3.0]), stats.norm(np.ones((1, 2)), 2)
    expected = mixture_crps(y, law, np.ones((1, 1)), stats.norm(np.ones(2), 2), False)
    assert_allclose(normal_crps(y, np.ones(2), np.full(2, 2.0)), expected, rtol=1e-6)
