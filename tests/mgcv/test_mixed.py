"""Mixed models against the results of lme4 and gamm() that mixed.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest

from gamncv import datasets, gamm

STORED = json.loads(Path(__file__).with_name("mixed.json").read_text())


def weather():
    data = datasets.load("seattle").eval("pair = day // 2\nweek = doy // 7")
    return data.assign(month=data["date"].dt.strftime("month %Y %m"))


@pytest.mark.parametrize("case", STORED["lmer"], ids=lambda case: case["formula"])
def test_lmer(case):
    fit = gamm(case["formula"], weather(), method=case["method"])
    table, count = fit.summary().parametric, len(case["coef"])
    # Under ML, gamm() allows for the fixed effects in its errors, and lmer() does not.
    inflation = np.sqrt(fit.n / (fit.n - count)) if case["method"] == "ML" else 1
    assert fit.converged
    assert fit.score == pytest.approx(case["score"], abs=1e-4)
    np.testing.assert_allclose(table["estimate"], case["coef"], 1e-4)
    np.testing.assert_allclose(table["se"] / inflation, case["se"], 1e-3)
    np.testing.assert_allclose(np.sort(fit.variance_components()["std_dev"]), case["std_dev"], 3e-3)
    correlations = fit.correlation_parameters()["estimate"]
    np.testing.assert_allclose(correlations, case["correlations"], atol=3e-3)
    np.testing.assert_allclose(fit.fitted[:1000:100], case["fitted"], 1e-4)


@pytest.mark.parametrize("random", [{"month": "~wind"}, "list(month=~wind)", "~ wind | month"])
def test_gamm_with_random_slopes_and_correlated_errors(random):
    fit = gamm(
        "temp_max ~ s(temp_min, k=6)", weather(), "gaussian", "corAR1()", "REML", random=random
    )
    stored = STORED["gamm"]
    assert fit.correlation_parameters().loc["Phi", "estimate"] == pytest.approx(stored["phi"], 1e-3)
    assert fit.scale == pytest.approx(stored["scale"], 1e-3)
    np.testing.assert_allclose(fit.fitted[:1000:100], stored["fitted"], 1e-3)
