"""Latent processes, forecasts and variance functions against the stored answers of R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less

from gamncv import gamm

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())
LOGLIK = 2e-3
"""The likelihoods are one function. This is what a search loses by stopping 0.06 errors short."""
ERRORS = 0.02
"""Estimates differ only by where the searches stop, which is within so many standard errors."""


def load(name):
    return pd.read_csv(HERE / f"{name}.csv")


def assert_within(found, stored, se, errors=ERRORS):
    assert_allclose((np.asarray(found) - stored) / se, 0, atol=errors)


def assert_estimates(fit, case):
    """The likelihood, the coefficients and any random intercept."""
    assert fit.converged
    assert fit.marginal_loglik == pytest.approx(case["loglik"], abs=LOGLIK)
    assert_within(fit.coef[fit.confint().index], case["coef"], case["se"])
    if "random_std_dev" in case:  # its error is about a fifth of it, and this is 0.025 of that
        assert_allclose(fit.summary().random["std_dev"], case["random_std_dev"], rtol=5e-3)


def assert_parameters(fit, case, columns, errors=ERRORS):
    """A stored interval is about four standard errors wide."""
    stored, found = pd.DataFrame(case["parameters"]).T, fit.correlation_parameters()
    assert sorted(found.index) == sorted(stored.index)
    se = (stored["upper"] - stored["lower"]) / 4
    for column in columns:
        assert_within(found.loc[stored.index, column], stored[column], se, errors)


@cache
def latent(name):
    case = ANSWERS["glmmTMB"][name]
    data = load(case["data"])
    if name == "gaps":
        data = data.dropna()
    return gamm(case["formula"], data, case["family"], case["correlation"]), case


@pytest.mark.parametrize("name", ANSWERS["glmmTMB"])
class TestGlmmTMB:
    def test_estimates(self, name):
        fit, case = latent(name)
        assert_estimates(fit, case)
        assert_parameters(fit, case, ["estimate"])
        assert fit.correlation_parameters().index[0] == "std_dev"
        # A dispersion's error is 10 to 30% of it, so this too is about 0.02 errors.
        assert_allclose([*fit.theta, fit.scale], [*case["theta"], case["scale"]], rtol=5e-3)

    def test_errors(self, name):
        fit, case = latent(name)
        # glmmTMB inverts the Hessian of every parameter at once. A factor n / (n - p) is worth up
        # to 0.6%. Taking the variances as known would lose up to 4%, and is meant to fail.
        assert_allclose(fit.confint()["se"], case["se"], rtol=0.015)
        # Wald intervals on the same scales, from Hessians that may be differenced.
        assert_parameters(fit, case, ["lower", "upper"], errors=0.1)

    def test_both_tables_give_the_process_one_interval(self, name):
        fit, _ = latent(name)
        if "nugget" not in fit.correlation_parameters().index:
            found = fit.variance_components().loc["process"]
            assert_allclose(found, fit.correlation_parameters().loc["std_dev"], rtol=5e-4)

    def test_the_process_at_the_fitted_rows(self, name):
        fit, case = latent(name)
        link, se = fit.predict(type="link", process=True, se_fit=True)
        # Both are the joint mode, whose error is 0.2 to 1.
        assert_allclose(link, case["link"], atol=5e-3)
        if "link_se" in case:
            # glmmTMB adds the uncertainty of every parameter, dispersions too, by the delta method.
            # In the Poisson cases that is under 1% of a typical row's error, and at most 7%.
            assert np.median(se / case["link_se"]) == pytest.approx(1, abs=0.03)
            assert_allclose(se, case["link_se"], rtol=0.15)


@cache
def series(name):
    case, data = ANSWERS["arima"][name], load("gaussian").set_index("t", drop=False)
    fit = gamm(case["formula"], data.dropna(), correlation=case["correlation"])
    return fit, case, data[["t", "x"]]


@pytest.mark.parametrize("name", ANSWERS["arima"])
class TestArima:
    def test_estimates(self, name):
        fit, case, _ = series(name)
        assert_estimates(fit, case)
        # The parameters' errors are about 0.05, and that of the variance is 12% of it.
        found = fit.correlation_parameters()["estimate"].to_dict()
        assert found == pytest.approx(case["parameters"], abs=1e-3)
        assert fit.scale == pytest.approx(case["variance"], rel=2e-3)
        # arima() differences the whole Hessian, and has no factor n / (n - p).
        assert_allclose(fit.confint()["se"], case["se"], rtol=0.02)

    @pytest.mark.parametrize("part", ["forecast", "gaps"])
    def test_predictions(self, name, part):
        fit, case, rows = series(name)
        stored = case[part]
        found, se = fit.predict(rows.loc[stored["t"]], process=True, se_fit=True)
        assert_within(found, stored["fit"], stored["se"], errors=2e-3)
        # R takes the coefficients as known. By dense algebra, their uncertainty adds up to 1.3%.
        assert_array_less(0.999, se / stored["se"])
        assert_array_less(se / stored["se"], 1.02)


def label(case):
    parts = case["formula"], case["weights"], case["correlation"], case["method"]
    return " ".join(filter(None, parts))


@pytest.mark.parametrize("case", ANSWERS["nlme"], ids=label)
def test_variance_functions(case):
    options = {key: case[key] for key in ("correlation", "method", "weights")}
    fit = gamm(case["formula"], load("unequal"), **options)
    assert_estimates(fit, case)
    assert_parameters(fit, case, ["estimate"])
    # nlme's intervals come from a differenced Hessian, and their widths are off by up to 1%.
    assert_parameters(fit, case, ["lower", "upper"], errors=0.1)
    # The scale is the variance where the function is 1, far from the data, so its error is large.
    assert fit.scale == pytest.approx(case["scale"], rel=0.01)
    # Taking the correlation and the variance function as known would make it far shorter.
    found = fit.variance_components().loc["scale", ["lower", "std_dev", "upper"]]
    assert_allclose(np.diff(np.log(found)), np.diff(np.log(case["sigma"])), rtol=0.02)
    # Under ML, n / (n - p) is worth 0.5%. nlme's summaries have it, and this would notice its loss.
    assert_allclose(fit.confint()["se"], case["se"], rtol=3e-3)
