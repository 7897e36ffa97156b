"""Exponentiated coefficients, against the formulas for a two by two table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, GamWarning, gam

TABLE = pd.DataFrame(
    np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [30, 10, 15, 25], 0), None, [*"xy"]
)


def test_an_odds_ratio_has_woolfs_interval():
    fit = gam("y ~ x", TABLE, "binomial", "REML")
    se = np.sqrt(1 / 30 + 1 / 10 + 1 / 15 + 1 / 25)
    expected = 5 * np.array([1, se, np.exp(-1.644854 * se), np.exp(1.644854 * se)])
    summary, plain = fit.summary(0.9, exponentiate=True), fit.summary()
    for table in fit.confint(0.9, exponentiate=True), summary.parametric:
        assert_allclose(table.loc["x", ["estimate", "se", "lower", "upper"]], expected, rtol=1e-5)
    assert summary.parametric["p_value"].equals(plain.parametric["p_value"])
    for text in str(summary), summary._repr_html_(), summary.to_markdown():
        assert "Odds ratio" in text and "Lower 90%" in text
    assert list(plain.parametric) == ["estimate", "se", "statistic", "p_value"]
    assert fit.summary(0.95).parametric["upper"].equals(fit.confint()["upper"])


def test_only_logarithms_are_exponentiated():
    data = TABLE.assign(y=TABLE.y + np.linspace(1, 2, 80))
    with pytest.raises(GamError, match="identity link"):
        gam("y ~ x", data, method="REML").confint(exponentiate=True)
    assert "Ratio" in str(gam("log(y) ~ x", data, method="REML").summary(exponentiate=True))
    with pytest.warns(GamWarning, match="cannot be read as ratios"):
        table = gam(["y ~ x", "~ 1"], data, "gammals", "REML").confint(exponentiate=True)
    assert table["estimate"].isna().tolist() == [False, False, True]
