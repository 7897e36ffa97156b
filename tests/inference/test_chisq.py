import numpy as np
import pytest
from scipy import stats

from gamncv.inference.significance import tail_probability

TAILS = [0.999, 0.5, 0.05, 1e-6, 1e-30]
DIGITS = 1e-6  # relative, and far finer than any p-value is printed


@pytest.mark.parametrize("df", [1, 2, 7, 100, 2000])
def test_chi_squared(df):
    found = [tail_probability(np.full(df, 3.0), 3 * x, None) for x in stats.chi2.isf(TAILS, df)]
    assert found == pytest.approx(TAILS, rel=DIGITS, abs=0)


@pytest.mark.parametrize("df", [1, 2, 7, 100, 1000])
@pytest.mark.parametrize("residual_df", [1, 5, 300, 10**6])
def test_f(df, residual_df):
    ratios = np.array([0.01, 0.8, 1, 1.2, 2, 40] if df < 100 else [0.01, 0.8, 1, 1.2, 2])
    found = [tail_probability(np.ones(df), df * x, residual_df) for x in ratios]
    assert found == pytest.approx(stats.f.sf(ratios, df, residual_df), rel=DIGITS, abs=0)


@pytest.mark.parametrize("x", [0.01, 3, 50, 500])
@pytest.mark.parametrize("b", [0.5, 1e-6])
def test_unequal_weights(x, b):
    # Two equal weights make an exponential variable, and a sum of those has a closed form.
    exact = (np.exp(-x / 2) - b * np.exp(-x / (2 * b))) / (1 - b)
    assert tail_probability(np.array([1, 1, b, b]), x, None) == pytest.approx(exact, DIGITS, 0)


def test_extremes():
    assert tail_probability(np.ones(3), 0.0, None) == 1
    assert tail_probability(np.ones(3), np.inf, None) == 0
    assert np.isnan(tail_probability(np.ones(3), np.nan, 10))
