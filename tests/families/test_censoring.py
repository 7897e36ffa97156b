"""Censored responses with infinite, huge, narrow and missing limits, against their likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from gamncv import GamError, GamWarning, gam
from gamncv.families import poisson_tails
from gamncv.families.jet import Derivatives
from tests.support import central_difference, score_function

FAMILIES = "cnorm", "clog", "bcg", "cpois"


def visits():
    """Each life is known to end between two visits, before the first or after the last."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    life, ends = np.exp(1 + 0.5 * x + rng.normal(0, 0.6, 300)), np.r_[0, 1:5, np.inf]
    after = np.searchsorted(ends, life)
    return pd.DataFrame({"x": x, "lo": ends[after - 1], "hi": ends[after]})


def wave(top=np.inf):
    rng = np.random.default_rng(0)
    x = rng.random(300)
    y = 1.0 + rng.poisson(np.exp(2 + np.sin(6 * x)))
    return pd.DataFrame({"x": x, "lo": np.minimum(y, 15), "hi": np.where(y >= 15, top, y)})


def most_likely(loss, start):
    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-7}).x


@pytest.mark.parametrize(("family", "law"), [("cnorm", stats.norm), ("clog", stats.logistic)])
def test_either_side_of_an_interval_may_be_open(family, law):
    data = visits()
    with np.errstate(divide="ignore"):
        limits = np.log([data.lo, data.hi])

    def loss(p):
        return -np.log(np.diff(law.cdf(limits, p[0] + p[1] * data.x, p[2]), axis=0)).sum()

    fit = gam("cbind(log(lo), log(hi)) ~ x", data, family, "ML")
    assert_allclose([*fit.coef, *fit.theta], most_likely(loss, [1, 0.5, 0.5]), 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("top", [1e4, 1e9, 1e300])
def test_a_huge_limit_is_as_good_as_infinity(family, top):
    found, wanted = (
        gam("cbind(lo, hi) ~ s(x)", wave(end), family, "REML") for end in (top, np.inf)
    )
    assert found.converged
    assert_allclose(found.fitted, wanted.fitted, 1e-3)
    assert_allclose(found.residuals("response"), wanted.residuals("response"), atol=0.02)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("narrow", [-1e-14, 1e-7])
def test_a_narrow_interval_is_as_good_as_its_value(family, narrow):
    data = wave()
    found, wanted = (
        gam(f"cbind(lo, hi + {width}) ~ s(x)", data, family, "REML") for width in (narrow, 0)
    )
    assert_allclose(found.fitted, wanted.fitted, 1e-4)


def test_a_row_without_limits_takes_no_part():
    data = wave()
    data.loc[:9, ["lo", "hi"]] = -np.inf, np.inf
    found, wanted = (gam("cbind(lo, hi) ~ x", rows, "cnorm", "REML") for rows in (data, data[10:]))
    assert found.n == wanted.n
    assert_allclose(found.vcov(), wanted.vcov())


def test_large_counts_keep_their_tails():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    k = rng.poisson(3000 * np.exp(0.5 * x))

    def loss(b):
        law = stats.poisson(np.exp(b[0] + b[1] * x))
        return -np.where(k > 5500, law.logsf(5500), law.logpmf(k)).sum()

    data = {"x": x, "lo": np.minimum(k, 5500.5), "hi": np.where(k > 5500, np.inf, k)}
    fit = gam("cbind(lo, hi) ~ x", data, "cpois", "REML")
    assert_allclose(fit.coef, most_likely(loss, [8, 0.5]), atol=1e-5)


@pytest.mark.parametrize("above", [True, False])
@pytest.mark.parametrize(("k", "mu"), [(3, 2), (3, 2000), (3000, 3100), (3000, 10), (1e6, 5e5)])
def test_a_poisson_tail_is_the_sum_of_its_terms(k, mu, above):
    counts = np.arange(k, 2 * (k + mu) + 99) if above else np.arange(k)
    wanted = np.logaddexp.reduce(stats.poisson.logpmf(counts, mu))

    def tail(h, order=0):
        def f(eta, _):
            return poisson_tails.log_tail(np.array([k], float), eta[0], np.array([above]))

        return Derivatives(f, np.log([[mu]]) + h, np.zeros(0), order)

    assert tail(0).value[0] == pytest.approx(wanted, rel=1e-8, abs=1e-7)
    slope = central_difference(lambda h: tail(h).value[0], 1e-4)
    assert tail(0, 1).g[0, 0] == pytest.approx(slope, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_box_cox_power_does_not_depend_on_the_units(unit):
    found, wanted = (gam(f"I({c} * lo) ~ s(x)", wave(), "bcg", "REML") for c in (unit, 1))
    assert found.theta["lambda"] == pytest.approx(wanted.theta["lambda"], abs=1e-3)
    assert_allclose(found.quantile(0.5) / unit, wanted.quantile(0.5), 1e-3)


def test_the_gradient_of_reml_allows_for_the_units_of_a_box_cox_fit():
    with score_function(gam("cbind(lo, hi) ~ s(x, k=5)", wave(), "bcg", "REML")) as (x, score):
        x = x + 0.1
        wanted = [central_difference(lambda h, e=e: score(x + h * e)[0], 1e-3) for e in np.eye(3)]
        assert_allclose(score(x)[1], wanted, 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_missing_limit_is_noticed(family):
    with pytest.warns(GamWarning, match=r"lacks only its upper limit in \d+ rows"):
        gam("cbind(lo, hi) ~ x", wave(np.nan), family, "REML")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_level_that_is_always_censored_is_noticed(family):
    data = wave().assign(g=lambda d: np.isinf(d.hi) & (d.index < 100))
    with pytest.warns(GamWarning, match="Perfect separation"):
        gam("cbind(lo, hi) ~ g", data, family, "REML")


def test_one_limit_for_all_rows_does_not_give_sigma():
    data = visits().assign(a=2, b=lambda d: np.where(d.lo >= 2, np.inf, -np.inf))
    with pytest.warns(GamWarning, match="censored at the same limit"):
        gam("cbind(a, b) ~ x", data, "cnorm", "ML")
    with pytest.raises(GamError, match="No row has a limit"):
        gam("cbind(a, b) ~ x", data.assign(a=-np.inf, b=np.inf), "cnorm", "ML")
