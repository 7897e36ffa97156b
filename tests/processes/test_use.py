"""Processes beside everything else, on untidy data, and with bad input."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit

from gamncv import GamError, GamWarning, bam, compare, gam, gamm, load, nei
from tests.io.corpus import data as corpus
from tests.io.models import HERE
from tests.support import independent_on_purpose
from tests.test_battery import untidy

AR = "corAR1(form=~t|id)"


def panel(groups=4, length=80, seed=0, echo=0.0):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(0, 0.4, (groups, length + 50))
    u = lfilter([1], np.convolve([1, -0.75], [1, *[0] * 6, -echo]), shocks)[:, 50:].ravel()
    data = pd.DataFrame(np.divmod(np.arange(len(u)), length), ["id", "t"]).T
    data["x"] = rng.random(len(u))
    data["eta"] = eta = 1.5 + np.sin(6 * data.x) + u
    data["y"], data["count"] = eta + rng.normal(0, 0.2, len(u)), rng.poisson(np.exp(eta))
    data["yes"] = rng.binomial(8, expit(eta - 1.5))
    data["size"] = np.exp(eta) * rng.gamma(8, 1 / 8, len(u))
    data["grade"] = 1 + np.digitize(2 * eta + rng.logistic(size=len(u)), [2, 4])
    return data


DATA = panel()
NEXT = pd.DataFrame({"id": [0, 1, 1], "t": [80, 80, 83], "x": 0.5})


@cache
def fitted(kind):
    if kind == "counts":
        return gamm("count ~ s(x)", DATA, "poisson", AR)
    if kind == "auto":
        return gam("y ~ s(x)", DATA, nei=nei.auto("t", by="id"))
    if kind == "auto counts":
        return gam("count ~ s(x)", DATA, "poisson", nei=nei.auto("t", by="id"))
    weights = "varExp(form=~x)" if kind == "variance" else None
    return gamm("y ~ s(x)", DATA, correlation="corAR1(form=~t|id, nugget=TRUE)", weights=weights)


KINDS = ["counts", "gaussian", "variance", "auto", "auto counts"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_process_brings_predictions_closer_to_the_truth(kind):
    fit = fitted(kind)
    errors = [(fit.predict(DATA, "link", process=p) - DATA.eta).std() for p in (False, True)]
    assert errors[1] < 0.6 * errors[0]
    alone = fit.process_estimates(NEXT)
    assert alone.se[1] < alone.se[2]
    if kind in ("counts", "gaussian", "auto"):
        added = fit.predict(NEXT, "link", process=True) - fit.predict(NEXT, "link")
        assert_allclose(alone.estimate, added)


@pytest.mark.parametrize("kind", KINDS)
def test_saved_and_pickled_fits_forecast(kind, tmp_path):
    fit, options = fitted(kind), {"process": True, "interval": "prediction"}
    fit.save(tmp_path / "fit.gam")
    for again in load(tmp_path / "fit.gam"), pickle.loads(pickle.dumps(fit)):
        assert_allclose(again.predict(NEXT, **options), fit.predict(NEXT, **options))
        assert str(again.summary()) == str(fit.summary())
    fit.save(tmp_path / "fit.gam", rows=False)
    bare = load(tmp_path / "fit.gam")
    assert str(bare.summary()) == str(fit.summary())
    assert_allclose(
        bare.predict(NEXT, interval="prediction"), fit.predict(NEXT, interval="prediction")
    )
    if kind == "counts":
        assert_allclose(bare.predict(NEXT, **options), fit.predict(NEXT, **options))
    else:
        with pytest.raises(GamError, match="rows"):
            bare.predict(NEXT, process=True)


def test_a_latent_fit_has_the_usual_results():
    fit = fitted("counts")
    assert list(fit.sp.index) == ["s(x)"] and fit.vcov().shape == (10, 10) and 5 < fit.edf < 9
    assert "Latent process" in str(fit.summary()) and fit.check().ok
    assert fit.deviance == pytest.approx((fit.residuals() ** 2).sum())
    assert_allclose(fit.fitted + fit.residuals("response"), DATA["count"])
    for kind in "quantile", "normalized":
        assert fit.residuals(kind).std() == pytest.approx(1, abs=0.12)
    found = fit.variance_components().loc["process"]
    assert_allclose(found, fit.correlation_parameters().loc["std_dev"], rtol=1e-3)
    assert np.diag(fit.vcov("unconditional")).sum() > np.diag(fit.vcov()).sum()
    plain = fit.update(correlation=None)
    assert plain.anova(fit).p_value[2] < 1e-20 and fit.aic < plain.aic
    assert compare(fit, plain, nei=nei.window(1, "t", "id")).index[0] == "fit1"
    plt.close(fit.plot(residuals=True))


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("cbind(yes, 8 - yes) ~ s(x) + (1 | id)", "binomial", {"method": "REML"}),
        ("size ~ s(x, bs='cr') + offset(0 * x)", "Gamma(link=log)", {"select": True}),
        ("count ~ s(x)", "nb", {"sp": [0.01], "subset": "t != 5"}),
        ("grade ~ s(x)", "ocat(R=3)", {}),
        ("y ~ s(x)", "scat", {"min_sp": [1e-3]}),
        ("count ~ s(x)", "poisson", {"nAGQ": 0, "weights": np.arange(320) % 9 > 0}),
    ],
)
def test_other_families_and_arguments(formula, family, options):
    fit = gamm(formula, DATA, family, AR, **options)
    _, lower, upper = fit.correlation_parameters(0.999).loc["Phi"]
    assert fit.converged and 0.1 < lower < 0.75 < upper < 0.97
    assert np.corrcoef(fit.predict(DATA, "link", process=True), DATA.eta)[0, 1] > 0.85
    assert "std_dev" in str(fit.summary())


@pytest.mark.parametrize("kind", ["counts", "gaussian"])
def test_order_dates_and_labels_change_nothing(kind):
    def untidy(data):
        days = pd.Timestamp("2024-03-01") + pd.to_timedelta(data.t, "D")
        return data.assign(t=days.dt.tz_localize("Europe/London"), id="plot " + data.id.astype(str))

    fit = fitted(kind)
    again = fit.update(data=untidy(DATA).sample(frac=1, random_state=0))
    expected = fit.predict(NEXT, process=True, interval="confidence")
    assert_allclose(
        again.predict(untidy(NEXT), process=True, interval="confidence"), expected, 1e-3
    )


def test_months_and_places_on_the_globe():
    data = DATA[:80].assign(month=pd.date_range("2000-01-01", periods=80, freq="MS"))
    fits = [gamm("y ~ 1", data, correlation=f"corAR1(form=~{t})") for t in ("t", "month")]
    new = {"t": [80, 91], "month": pd.to_datetime(["2006-09-01", "2007-08-01"])}
    assert_allclose(*(fit.predict(new, process=True) for fit in fits))

    def placed(rows):
        return rows.assign(lon=(179 + rows.t / 40 + 180) % 360 - 180, lat=0.0)

    globe = gamm("y ~ 1", placed(data), correlation="corExp(form=~lon+lat, metric='haversine')")
    new = placed(pd.DataFrame(new))
    assert_allclose(globe.predict(new, process=True), fits[0].predict(new, process=True), 1e-3)


@pytest.mark.parametrize("kind", ["counts", "variance"])
def test_new_rows_without_a_site_or_in_a_new_group(kind):
    fit = fitted(kind)
    found = fit.predict(NEXT.assign(t=[80, np.nan, 83]), process=True, interval="prediction")
    assert found.isna().all(axis=1).tolist() == [False, True, False]
    assert fit.predict(NEXT[:0], process=True).empty
    with pytest.warns(GamWarning, match="never saw: '9'"):
        found = fit.predict(NEXT.assign(id=9), process=True, interval="prediction")
    assert_allclose(found, fit.predict(NEXT, interval="prediction"))


def test_a_file_without_the_columns_of_its_structure():
    for folder in "format-2", "format-3":
        fit = load(HERE / folder / "corpus" / "spatial.gam")
        own = fit.predict(process=True).dropna()
        assert_allclose(fit.predict(corpus(), process=True)[own.index], own)
    with pytest.raises(GamError, match="Fit it again"):
        load(HERE / "format-3" / "corpus" / "dated.gam").predict(corpus(), process=True)


def test_a_variance_function_sets_the_spread_of_new_rows():
    data = DATA.assign(y=lambda d: (d.y - d.eta) * np.exp(2 * d.x), year=lambda d: 2000 + d.x)
    fit = gamm("y ~ 1", data, weights="varExp(form=~year)")
    assert fit.correlation_parameters().estimate["expon"] == pytest.approx(2, abs=0.3)
    band = fit.predict({"year": [2000, 2001]}, interval="prediction")
    assert_allclose(band.upper - band.fit, 1.96 * 0.2 * np.exp([0, 2]), rtol=0.2)
    assert fit.residuals("scaled.pearson").std() == pytest.approx(1, abs=0.01)
    assert "Variance: varExp" in str(fit.summary()) and fit.check().ok


def test_the_check_finds_what_the_process_lacks():
    data = panel(4, 200, echo=0.5)
    data["count"] = np.random.default_rng(1).poisson(5 * np.exp(data.eta))
    found = gamm("count ~ s(x)", data, "poisson", AR).check()
    assert "does not describe all the correlation" in found.verdict


def test_counts_without_a_process_say_so():
    data = DATA.assign(count=np.random.default_rng(3).binomial(4, 0.5, len(DATA)))
    assert "the process has no variance" in str(gamm("count ~ 1", data, "poisson", AR).summary())


def test_the_summary_says_where_laplace_is_poor():
    assert "Caution" in str(gamm("I(yes > 4) ~ x", DATA, "binomial", AR).summary())
    assert "Caution" not in str(fitted("counts").summary())


def test_a_tweedie_scale_that_collapses_is_no_optimum():
    with pytest.warns(GamWarning, match="the scale collapsed"):
        fit = gamm(
            "claims ~ x + g", untidy(), "tw", "corExp(form=~east+north|g)", "REML", weights="w"
        )
    assert not fit.converged


def test_plots():
    figure = fitted("counts").plot_process()
    assert [ax.get_title() for ax in figure.axes] == [f"id = {k}" for k in range(4)]
    drawn = figure.axes[0].lines[-1].get_ydata()
    assert_allclose(drawn, fitted("counts").process_estimates().estimate[:80])
    field = gamm(
        "y ~ 1", DATA[:80].rename(columns={"x": "$a$"}), correlation="corExp(form=~t+`$a$`)"
    )
    assert field.plot_process().axes[1].get_ylabel() == r"\$a\$"
    plt.close("all")


@independent_on_purpose
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bam("count ~ x", DATA, "poisson", rho=0.5), r"gam\(.*REML.*corAR1"),
        (lambda: gamm(["y ~ x", "~ 1"], DATA, "gaulss", AR), "one linear predictor"),
        (lambda: gamm("count ~ x", DATA, "poisson(link=sqrt)", AR), "default link"),
        (lambda: gamm("count ~ x", DATA, "poisson", AR, nAGQ=5), "nAGQ=1"),
        (lambda: gamm("count ~ s(x, shape='increasing')", DATA, "poisson", AR), "shape"),
        (lambda: gamm("count ~ x", DATA, "poisson", weights="varExp()"), "Gaussian response"),
        (lambda: gam("y ~ x", DATA, weights="varExp(form=~x)"), "REML"),
        (lambda: gamm("y ~ x", DATA, weights="varComb()"), "no variance function"),
        (lambda: gamm("y ~ x", DATA, weights="varIdent()"), "needs groups"),
        (lambda: gamm("y ~ x", DATA, weights="varPower(form=~t)"), "is zero in 4 rows"),
        (lambda: gam("y ~ x", DATA).predict(NEXT, process=True), "has none"),
        (lambda: bam("y ~ x", DATA, rho=0.5).predict(NEXT, process=True), "order of the rows"),
        (lambda: fitted("counts").predict(NEXT[["x", "t"]], process=True), "'id'"),
        (lambda: fitted("counts").predict(NEXT, "terms", process=True), "process_estimates"),
        (lambda: fitted("counts").predict(NEXT.assign(t="2020-01-01"), process=True), "numbers"),
        (lambda: fitted("counts").simulate(process="old"), "'new'"),
        (lambda: fitted("counts").influence(), "cv_predictions"),
        (lambda: compare(fitted("counts"), gam("count ~ x", DATA, "nb")), "same family"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(GamError, match=message):
        call()


@pytest.mark.parametrize(
    ("formula", "family", "correlation", "message"),
    [
        ("count ~ x + factor(id)", "poisson", "corAR1(form=~t)", r"write form=~t\|id"),
        ("I(0 * count) ~ x", "poisson", AR, "separation"),
        ("I(yes > 4) ~ x", "binomial", "corAR1(form=~t|id, nugget=TRUE)", "not identifiable"),
    ],
)
def test_doubtful_latent_processes(formula, family, correlation, message):
    with pytest.warns(GamWarning, match=message):
        gamm(formula, DATA, family, correlation)
