"""Comparisons of fits, against real refits and SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import DataError, GamError, GamWarning, NeighbourhoodError, compare, families, gam, nei
from tests.support import EVERY_CASE, independent_on_purpose, narrow_on_purpose

SMOOTH = "s(x, bs='cr', k=6)"


def refitted_losses(formula, data, fit, folds):
    losses = np.zeros(len(folds))
    for j in range(len(folds)):
        kept = data.w * ~data.index.isin(folds.drop[j])
        refit = gam(formula, data, method="REML", weights=kept, sp=fit.sp)
        losses[j] = (data.w * (data.y - refit.fitted) ** 2).iloc[folds.predict[j]].sum()
    return losses


@pytest.mark.parametrize("folds", [nei.groups("id"), nei.forecast("t", 0.1, 0.6)], ids=repr)
def test_scores_and_their_error_are_those_of_refits(sim, folds):
    formulas = {"plain": f"y ~ {SMOOTH}", "more": f"y ~ {SMOOTH} + z"}
    fits = {
        name: gam(formulas[name], sim, method=method, weights="w")
        for name, method in [("plain", "REML"), ("more", "GCV")]
    }
    table, sets = compare(**fits, nei=folds, data=sim), folds.resolve(sim)
    best, other = (refitted_losses(formulas[name], sim, fits[name], sets) for name in table.index)
    assert_allclose(table["ncv"], [best.sum(), other.sum()])
    assert_allclose(table["difference"], [0, (other - best).sum()])
    shares = sets.predict.sizes / sets.predict.sizes.sum()
    centred = other - best - shares * (other - best).sum()
    assert_allclose(table["se"], [0, np.sqrt(centred @ centred / (1 - shares @ shares))])


@narrow_on_purpose
def test_under_a_window_the_error_counts_the_products_of_neighbours(sim):
    a, b = (gam(f"y ~ {SMOOTH}{more}", sim, nei=nei.window(4)) for more in ("", " + s(t)"))
    table = compare(a, b)
    assert_allclose(table.loc[["fit1", "fit2"], "ncv"], [a.ncv_score, b.ncv_score])
    d = ((sim.y - a.cv_predictions) ** 2 - (sim.y - b.cv_predictions) ** 2).to_numpy()
    d, near = d - d.mean(), np.abs(np.subtract.outer(range(400), range(400))) <= 4
    assert table["se"].iloc[1] == pytest.approx(np.sqrt(d @ near @ d / (1 - near.mean())))
    assert table["se"].iloc[1] > np.sqrt(d @ d / (1 - near.mean()))  # its floor


@independent_on_purpose
@pytest.mark.parametrize("name", EVERY_CASE)
def test_within_a_family_the_score_is_the_fits_own(sim, name):
    case = EVERY_CASE[name]
    a, b = (case.fit(terms, sp=[1.0] * case.later_smooths) for terms in ("x", "x + z"))
    table = compare(a=a, b=b).loc[["a", "b"]]
    if name == "elf":
        errors = [sim.hetero - fit.cv_predictions for fit in (a, b)]
        assert_allclose(table["ncv"], [np.maximum(0.8 * e, -0.2 * e).sum() for e in errors])
    else:
        assert_allclose(table["ncv"], [a.ncv_score, b.ncv_score])


@pytest.mark.parametrize(
    ("response", "names"),
    [
        ("size", "gaussian gamma-log inverse.gaussian scat gaulss gammals gevlss shash tw"),
        ("fraction", "gaussian betar"),
        ("few", "poisson nb negbin ziplss"),
    ],
)
def test_across_families_the_score_is_the_whole_log_density(sim, response, names):
    sim["few"] = sim.visits.clip(upper=8)  # beyond which a Poisson cdf rounds to one
    fits, y = {}, sim[response].to_numpy()
    for name in names.split():
        family = EVERY_CASE[name].family
        fits[name] = gam([f"{response} ~ z"] + ["~ 1"] * (family.K - 1), sim, family, "REML")
    table = compare(**fits)
    assert set(table["loss"]) == {"negative log likelihood"}
    for name, fit in fits.items():
        given = fit._estimate.held_out_eta, fit._estimate.theta, fit.scale
        up, down = (0.5, 0.5) if fit.family.discrete else (1e-4 * y, 1e-4 * y)
        density = (fit.family.cdf(y + up, *given) - fit.family.cdf(y - down, *given)) / (up + down)
        # The cdf's differences lose digits in the far tail.
        assert table.ncv[name] == pytest.approx(-np.log(density).sum(), rel=1e-4), name


@independent_on_purpose
def test_a_factor_is_one_response_however_families_number_it(sim):
    sim["high"] = pd.Categorical(np.where(sim.event, "yes", "no"))
    sim["band"] = pd.cut(sim.y, 3, labels=["low", "middle", "top"])
    a = gam("band ~ x", sim, "ocat(R=3)", "REML")
    b = gam(["band ~ x", "~ x"], sim, "multinom(K=2)", "REML")
    assert np.isfinite(compare(a, b)["ncv"]).all()
    logit, probit = (gam("high ~ x", sim, families.Binomial(g)) for g in ("logit", "probit"))
    expected = -2 * stats.bernoulli.logpmf(sim.event, probit.cv_predictions).sum()
    assert compare(logit, probit).ncv["fit2"] == pytest.approx(expected)


def test_common_folds_come_from_a_fit_its_covariates_or_the_data(sim):
    sim.loc[[3, 50], "y"] = np.nan
    folds = nei.window(3, along="t") | nei.groups("id")
    own = gam("y ~ x", sim, nei=folds)
    a, b = gam("y ~ x", sim, method="REML"), gam("y ~ t + s(id, bs='re')", sim, method="REML")
    for table in compare(a, own, nei=folds), compare(a, b, nei=folds):
        assert table.ncv["fit1"] == pytest.approx(own.ncv_score)
    assert compare(a, a, nei=folds, data=sim).ncv["fit1"] == pytest.approx(own.ncv_score)
    assert a.ncv_score == pytest.approx(((sim.y - a.cv_predictions) ** 2).sum())  # as it was
    with pytest.raises(NeighbourhoodError, match="data="):
        compare(a, a, nei=folds)
    with pytest.raises(DataError, match="other rows"):
        compare(a, a, nei=folds, data=sim[1:])


def test_a_fit_that_rules_out_a_held_out_row_comes_last_with_a_warning(sim):
    sim.loc[0, "size"] = 0.01
    sim.loc[0, "x"] = -30  # to which the other rows' line gives a negative mean
    sim["size"] += sim.x.clip(lower=0) * 20
    line, flat = (gam(f"size ~ {x}", sim, "Gamma(link=identity)", "REML") for x in ("x", "1"))
    with pytest.warns(GamWarning, match="line is infinite"):
        table = compare(line=line, flat=flat, nei=nei.Folds([[0], [1]], [[0], [1]]))
    assert list(table.index) == ["flat", "line"]


@narrow_on_purpose
@independent_on_purpose
def test_what_cannot_be_compared_is_refused(sim):
    def fit(formula="count ~ x", family="poisson", data=sim, **options):
        return gam(formula, data, family, **options)

    base = fit()
    for other, message in [
        (fit(data=sim[1:]), "different rows"),
        (fit(data=sim[::-1]), "different order"),
        (fit("visits ~ x"), "different responses"),
        (fit(weights="w"), "different weights"),
        (fit(nei=nei.window(1)), "Say which folds"),
        (fit(family="gaussian"), "a probability where others give it a density"),
        (fit(family="quasipoisson"), "no likelihood"),
        ([base], "takes fits"),
    ]:
        with pytest.raises(GamError, match=message):
            compare(base, other)
    with pytest.raises(GamError, match="a density"):
        compare(fit("claims ~ x", "Tweedie(1.5)"), fit("claims ~ x", "gaussian"))
    with pytest.raises(GamError, match="read a weight"):
        compare(*(fit("y ~ x", family, weights="w") for family in ("gaussian", "scat")))
    with pytest.raises(GamError, match="two or more"):
        compare(base)
    with pytest.raises(GamError, match="already the name"):
        compare(base, fit1=base)
    with pytest.raises(NeighbourhoodError, match="leaves no data"):
        compare(base, fit("count ~ g"), nei=nei.groups("g"))
    with pytest.warns(GamWarning, match="no se"):
        table = compare(base, fit("count ~ t"), nei=nei.forecast("t", 1, 0.5))
    assert table["se"].isna().all()
