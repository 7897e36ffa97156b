"""Which of a score's local minima is chosen."""

import numpy as np
from scipy.signal import lfilter

from gamncv import gam, nei

X = np.linspace(0, 1, 250)
TRUTH = 2.5 * np.sin(4 * np.pi * X) * np.exp(-2 * X)


def fit(truth, **options):
    noise = lfilter([1], [1, -0.6], np.random.default_rng(132).normal(0, 0.6, 450))[200:]
    return gam("y ~ s(x, k=40)", {"x": X, "y": truth + noise}, nei=nei.window(4), **options)


def test_a_rough_minimum_that_is_barely_lower_is_passed_over():
    chosen = fit(TRUTH)
    rough = fit(TRUTH, sp=[np.exp(-9)])
    assert rough.score < chosen.score and rough.edf > chosen.edf + 8
    assert np.mean((chosen.fitted - TRUTH) ** 2) < np.mean((rough.fitted - TRUTH) ** 2) / 2


def test_the_fit_says_so_and_a_switch_returns_the_lower_minimum():
    chosen, lowest = fit(TRUTH), fit(TRUTH, control={"prefer_smoother": False})
    assert lowest.score < chosen.score and lowest.lower_minimum is None
    np.testing.assert_allclose(chosen.lower_minimum, [lowest.score, lowest.edf])
    assert "passed over" in str(chosen.summary()) and "passed over" not in str(lowest.summary())


def test_a_real_ripple_is_kept():
    assert fit(TRUTH + 2 * np.sin(14 * np.pi * X)).edf > 22


def test_shash_does_not_stay_in_the_mode_of_its_first_penalties():
    rng = np.random.default_rng(49)
    x = np.sort(rng.random(130))
    spread = 0.03 + 0.5 * np.exp(-(((x - 0.55) / 0.2) ** 2))
    y = 2 * np.sin(10 * x) * np.exp(-(((x - 0.45) / 0.2) ** 2)) + spread * rng.normal(size=130)
    call = ["y ~ s(x, k=15)", "~ s(x, k=8)", "~ 1", "~ 1"], {"x": x, "y": 20 * y}, "shash", "REML"
    found = gam(*call)
    assert found.score < gam(*call, sp=found.sp).score + 1e-3
