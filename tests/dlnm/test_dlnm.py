"""An unpenalized product of natural splines spans dlnm's cross-basis, so the answers are equal."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import datasets, gam, lags

CASES = json.loads(Path(__file__).with_name("answers.json").read_text())


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")  # functions of the lag alone are aliased
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["family"])
def test_effects_and_their_errors_are_those_of_crosspred(case):
    data = lags(datasets.load("seattle"), "wind", 6, along="date")
    fit = gam(
        f"{case['response']} ~ te(wind_lags, lag, k=c(4, 3), fx=TRUE) + temp_min",
        data.assign(mm=data["precipitation"].round()),
        case["family"],
        "REML",
        knots={"wind_lags": [0, 2.5, 4.5, 10], "lag": [0, 2, 6]},
    )
    for type in "cumulative", "by_lag", "accumulated":
        found = fit.relative_risk("wind", 3, at=case["at"], type=type)
        effect, se = found["estimate"], found["se"]
        if case["family"] != "gaussian":
            effect, se = np.log(effect), se / effect
        # Both fits stop iterating at about this accuracy.
        assert_allclose(effect, case[type]["fit"], atol=1e-6)
        assert_allclose(se, case[type]["se"], rtol=1e-6)
    if case["attributable"]:
        found = [fit.attributable("wind", 3, between=x)["estimate"][0] for x in (None, (5, None))]
        assert_allclose(found, case["attributable"], rtol=1e-6)
