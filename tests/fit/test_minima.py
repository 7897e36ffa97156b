"""Which of a score's local minima is chosen."""

import numpy as np
import pytest
from scipy.signal import lfilter

from gamncv import gam, nei
from gamncv.criteria import ncv
from gamncv.fit import search
from gamncv.results import overlooked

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


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_rapid_cycle_is_not_taken_for_noise(seed):
    """Its score is far lower than a smooth fit's, but a high ridge lies between the two."""
    truth = TRUTH + 2 * np.sin(22 * np.pi * X)
    y = truth + lfilter([1], [1, -0.6], np.random.default_rng(seed).normal(0, 0.6, len(X)))
    call = "y ~ s(x, k=40, bs='cr')", {"x": X, "y": y}, "gaussian", "NCV", nei.window(4)
    found = gam(*call)
    assert found.score <= min(gam(*call, sp=[sp]).score for sp in 10.0 ** np.arange(-3, 7))
    assert np.mean((found.fitted - truth) ** 2) < 0.5


def test_the_search_does_not_overshoot_where_the_folds_have_much_leverage(monkeypatch):
    rng, t = np.random.default_rng(0), np.arange(1200.0)
    data = {"t": t, "day": t % 365, "x": rng.normal(size=len(t))}
    season = np.sin(2 * np.pi * t / 365) + np.exp(-(((data["day"] - 200) / 20) ** 2))
    data["y"] = (
        season + t / 2000 + np.sin(data["x"]) + lfilter([0.2], [1, -0.5], rng.normal(size=1200))
    )
    call = "y ~ s(day, bs='cc', k=20) + s(t, k=6) + s(x)", data, "gaussian", "NCV", nei.window(9)
    trials = []
    monkeypatch.setattr(search, "report_stage", trials.append)
    monkeypatch.setattr(overlooked, "too_narrow", lambda *_: [])
    found, count = gam(*call), len(trials)
    monkeypatch.setattr(ncv, "INFLUENTIAL", np.inf)
    plain = gam(*call)
    assert found.score == pytest.approx(plain.score, rel=1e-6)
    assert count < len(trials) - count
