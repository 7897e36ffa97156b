"""Variance components against the closed forms of a balanced one-way layout."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import gam
from gamncv.errors import GamError, GamWarning

GROUPS, EACH = 15, 6
MODEL = "y ~ s(g, bs='re')"


@pytest.fixture
def data():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(GROUPS), EACH)
    y = rng.normal(0, 2, GROUPS)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "g": pd.Categorical(g)})


@pytest.mark.parametrize(("method", "df"), [("REML", GROUPS - 1), ("ML", GROUPS)])
def test_the_analysis_of_variance(data, method, df):
    y, residual_df = data.y.to_numpy().reshape(GROUPS, EACH), GROUPS * (EACH - 1)
    within, between = y.var(axis=1, ddof=1).mean(), EACH * GROUPS * y.mean(axis=1).var() / df
    # A mean square on d degrees of freedom has the variance 2 MS² / d.
    variances = np.array([(between - within) / EACH, within])
    errors = [(between**2 / df + within**2 / residual_df) / EACH**2, within**2 / residual_df]
    factor = np.exp(stats.norm.ppf(0.95) * np.sqrt(2 * np.array(errors)) / variances / 2)
    expected = np.sqrt(variances) * np.array([[1, 1], 1 / factor, factor])

    fit = gam(MODEL, data, method=method, control={"tolerance": 1e-8})
    found = fit.variance_components(level=0.9)
    assert list(found.index) == ["s(g)", "scale"]
    assert_allclose(found, expected.T, rtol=1e-5)  # the Hessian is a finite difference


def test_a_variance_of_zero_leaves_the_other_intervals_alone(data):
    data["h"] = np.tile(list("abcdef"), GROUPS)
    data["y"] -= data.y.groupby(data.h).transform("mean")
    found = gam(f"{MODEL} + s(h, bs='re')", data, method="REML").variance_components()
    assert found.lower["s(h)"] < 1e-6 and found.upper["s(h)"] > 10
    expected = gam(MODEL, data, method="REML").variance_components()
    assert_allclose(found.drop("s(h)"), expected, rtol=1e-3)  # two searches' stopping points


def test_what_has_no_interval(data):
    fixed = gam(MODEL, data, method="REML", sp=[0.25], scale=4.0).variance_components()
    assert_allclose(fixed, [[4.0, np.nan, np.nan]])
    fit = gam(MODEL, data)
    with pytest.warns(GamWarning, match="no intervals"):
        found = fit.variance_components()
    assert_allclose(found.std_dev**2, [fit.scale / fit.sp.iloc[0], fit.scale])
    assert found[["lower", "upper"]].isna().all(axis=None)
    with pytest.raises(GamError, match="without a likelihood"):
        gam(MODEL, data, family="elf(qu=0.5)").variance_components()
