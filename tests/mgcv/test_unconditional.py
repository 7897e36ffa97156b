"""The covariance that allows for the uncertainty of sp, against the Vc of unconditional.R."""

import json
from pathlib import Path

import numpy as np
import pytest

from gamncv import gam
from tests.support import simulated

STORED = json.loads(Path(__file__).with_name("unconditional.json").read_text())


@pytest.mark.parametrize("case", STORED, ids=lambda case: f"{case['family']}-{case['method']}")
def test_standard_errors_are_those_of_mgcv(case):
    data = simulated()
    fit = gam(case["formula"], data, case["family"], case["method"])
    _, se = fit.predict(data.iloc[case["rows"]], "link", se_fit=True, unconditional=True)
    # The optimizers stop at slightly different sp. The correction itself is ten times this or more.
    assert np.ravel(se, order="F") == pytest.approx(case["unconditional_se"], rel=1e-3)
    # Where sp runs to infinity, the errors of what it removes only show where each search stopped.
    coef_se = np.sqrt(np.diag(fit.vcov("unconditional")))
    assert coef_se == pytest.approx(case["coef_se"], rel=1e-3, abs=5e-4)
    assert case["unconditional_se"] != pytest.approx(case["se"], rel=1e-2)


def test_ordinal_errors_allow_for_the_cut_points_as_those_of_polr_do():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = {"x": x, "grade": 1 + np.digitize(3 * x + rng.logistic(size=400), [-3, -1, 1, 3])}
    V = gam("grade ~ x", data, "ocat(R=5)", "REML").vcov("unconditional")
    assert np.sqrt(V.loc["x", "x"]) == pytest.approx(0.204, abs=0.002)
