"""Random effects and type="iterms" against what covariances.R stored from nlme, lme4 and mgcv."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import gam, gamm
from gamncv.formula.random_argument import read_random

STORED = json.loads(Path(__file__).with_name("covariances.json").read_text())
DATA = pd.DataFrame(STORED["data"])


@pytest.mark.parametrize("case", STORED["lme"], ids=lambda case: case["random"])
def test_lme(case):
    formula = " + ".join([case["formula"], *read_random(case["random"]).terms])
    fit = gamm(formula, DATA, method=case["method"])
    assert fit.converged
    assert fit.score == pytest.approx(case["score"], abs=1e-4)
    assert_allclose(fit.fitted[:5], case["fitted"], atol=1e-3)
    if "intervals" in case:
        lower, estimate, upper = np.transpose(case["intervals"])
        found = np.vstack([fit.variance_components().iloc[-2], fit.correlation_parameters()])
        assert_allclose(found[:, 0], estimate, atol=1e-3)
        # nlme's Hessian is from rough differences.
        assert_allclose(found[:, 1:], np.c_[lower, upper], atol=0.025)


@pytest.mark.parametrize("case", STORED["lmer"], ids=lambda case: case["formula"])
def test_lmer(case):
    fit = gam(case["formula"], DATA, method="REML")
    assert fit.score == pytest.approx(case["score"], abs=1e-4)
    assert_allclose(fit.fitted[:5], case["fitted"], atol=1e-3)


@pytest.mark.filterwarnings("ignore:The model is rank deficient")
@pytest.mark.parametrize("case", STORED["iterms"], ids=lambda case: case["formula"])
def test_iterms(case):
    data = DATA.astype({"g": "category", "site": "category"})
    fit = gam(case["formula"], data, method="REML", sp=case["sp"])
    assert_allclose(fit.predict(data[:4], type="iterms", se_fit=True)[1], case["se"], atol=2e-4)
