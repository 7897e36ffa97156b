"""Variance components against those of mgcv's gam.vcomp."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.mgcv.test_fits import MGCV, fitted

NAMES = ["re", "re-slope-ml", "re-poisson", "re-gamma", "fs", "mrf", "mrf-low-rank", "re-te"]
NAMES += ["gaussian-gamma", "gaussian-weights", "id", "tw-reml", "nb-reml", "gaulss-reml"]
NAMES += ["nested", "sz-two-factors", "gaussian-tensor"]


@pytest.mark.parametrize("name", NAMES)
def test_standard_deviations_and_intervals(name):
    found, expected = fitted(name, optimized=True).variance_components(), MGCV[name]["components"]
    expected = np.array(expected, dtype=float)
    # A variance that is estimated as zero stops wherever the search does.
    definite = expected[:, 2] < 1e4 * expected[:, 1]
    assert definite.any()
    # The two searches agree on sp to 1%, and so on its square root to half that.
    assert_allclose(found[definite], expected[definite], rtol=0.005)
