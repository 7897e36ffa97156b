"""gamm() and bam(rho=) against the results that correlated.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest

from gamncv import bam, datasets, gamm
from tests.support import simulated

STORED = json.loads(Path(__file__).with_name("correlated.json").read_text())


def frame(name):
    if name == "field":
        return simulated().head(150).assign(triple=np.arange(150) // 3)
    if name == "weekly":
        return datasets.load("seattle").query("day % 7 == 0")
    weather = datasets.load("seattle").head(600).eval("season = day // 100")
    return weather if name == "weather" else weather.query("day % 7 != 3 and day % 11 != 0")


def assert_agrees(fit, data, stored):
    found, se = fit.predict(data.iloc[[0, 39, 79, 119]], se_fit=True)
    np.testing.assert_allclose([fit.edf, fit.scale], [stored["edf"], stored["scale"]], 1e-4)
    np.testing.assert_allclose(found, stored["fit"], atol=2e-3)
    np.testing.assert_allclose(se, stored["se"], 1e-4)


@pytest.mark.parametrize("case", STORED["gamm"], ids=lambda case: case["correlation"])
def test_gamm(case):
    data = frame(case["data"])
    fit = gamm(case["formula"], data, correlation=case["correlation"], method=case["method"])
    assert fit.converged
    assert_agrees(fit, data, case)
    found = fit.correlation_parameters()["estimate"]
    np.testing.assert_allclose(found, [*case["parameters"].values()], 5e-3)
    if "AR" in case["correlation"]:  # otherwise they depend on the order of the factorization
        np.testing.assert_allclose(fit.residuals("normalized")[:5], case["normalized"], atol=2e-3)


def test_bam_with_a_known_correlation():
    data = frame("weather")
    first = ~data["season"].duplicated()
    fit = bam("temp_max ~ s(day, k=15) + s(wind)", data, rho=0.6, AR_start=first, discrete=True)
    assert_agrees(fit, data, STORED["bam"])
