"""fit.check() on the distribution of the response, and the plots of it."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import GamError, gam, nei
from tests.series import autoregression, grid

N = 400
X = np.random.default_rng(0).random(N)
MU = np.exp(1 + X)
DRAWS = {
    "poisson": lambda rng: rng.poisson(MU),
    "overdispersed": lambda rng: rng.poisson(MU * rng.gamma(1, 1, N)),
    "underdispersed": lambda rng: rng.binomial(np.round(2 * MU).astype(int), 0.5),
    "inflated": lambda rng: rng.poisson(MU) * (rng.random(N) > 0.25),
    "heavy": lambda rng: X + rng.standard_t(3, N),
    "skewed": lambda rng: rng.gamma(2, MU),
    "normal": lambda rng: rng.normal(X),
}


@cache
def checked(name, family):
    data = pd.DataFrame({"x": X, "y": DRAWS[name](np.random.default_rng(1))})
    fit = gam("y ~ x", data, family, "REML")
    return data, fit, fit.check()


@pytest.mark.parametrize(
    ("name", "family", "cause", "cure"),
    [
        ("overdispersed", "poisson", "overdispersed", "nb"),
        ("underdispersed", "poisson", "underdispersed", "quasipoisson"),
        ("inflated", "poisson", "too many zeros", "ziP"),
        ("heavy", "gaussian", "heavy tails", "scat"),
        ("skewed", "gaussian", "skewed to the right", "Gamma(link=log)"),
    ],
)
def test_a_wrong_family_is_named_and_the_advice_cures_it(name, family, cause, cure):
    found = checked(name, family)[2]
    assert cause in found.verdict
    assert [text.splitlines()[0] for text in found.advice] == [f"Refit with family={cure!r}"]
    assert checked(name, cure)[2].ok


def test_the_dispersion_is_pearsons_and_the_zeros_are_poissons():
    data, fit, found = checked("overdispersed", "poisson")
    mu, table = fit.predict(), found.distribution
    # The draws from the posterior move the means by about their standard errors, of 3%.
    assert_allclose(table.observed["dispersion"], sum((data.y - mu) ** 2 / mu) / (N - 2), rtol=0.03)
    assert_allclose(table.expected["zeros"], np.exp(-mu).mean(), rtol=0.1)
    assert_allclose(table.observed["zeros"], np.mean(data.y == 0))
    pd.testing.assert_frame_equal(table, fit.check().distribution)


def test_the_tests_of_shape_are_those_of_scipy():
    y = stats.gamma.ppf((np.random.default_rng(0).permutation(N) + 0.5) / N, 20)
    table = gam("y ~ 1", {"y": y}, method="REML").check().distribution
    assert_allclose(
        table.observed[["skewness", "kurtosis"]], [stats.skew(y), stats.kurtosis(y)], 0.1
    )
    assert_allclose(np.log(table.p_value["skewness"]), np.log(stats.skewtest(y).pvalue), 0.1)
    wanted = stats.kurtosistest(y, alternative="greater").pvalue
    assert_allclose(table.p_value["kurtosis"], wanted, atol=0.02)
    assert table.p_value["skewness"] < 0.002 and not table.departs.any()  # clear, but small


def test_trials_are_allowed_for():
    rng = np.random.default_rng(0)
    trials = rng.integers(1, 30, N)
    for chance, over in (0.3, False), (rng.beta(3, 7, N), True):
        data = pd.DataFrame({"s": rng.binomial(trials, chance), "n": trials}).eval("f = n - s")
        found = gam("cbind(s, f) ~ 1", data, "binomial", "REML").check()
        assert found.advice == ["Refit with family='quasibinomial'"] * over


def test_a_random_effect_for_every_row_is_not_taken_for_underdispersion():
    rng = np.random.default_rng(0)
    data = {"g": np.arange(200), "y": rng.poisson(np.exp(rng.normal(2, 1, 200)))}
    fit = gam("y ~ (1 | g)", data, "poisson", "REML")
    assert np.mean(fit.residuals("pearson") ** 2) < 0.4
    assert fit.check().ok


def test_correlated_rows_count_for_less():
    rng = np.random.default_rng(2)
    y = stats.poisson.ppf(stats.norm.cdf(autoregression(rng, N, 0.9)), 5)
    together, shuffled = (
        gam("y ~ 1", {"y": each}, "poisson", nei=nei.window(20)).check().distribution
        for each in (y, rng.permutation(y))
    )
    assert shuffled.p_value["dispersion"] < 0.002 < together.p_value["dispersion"]


def test_there_is_an_empty_table_where_there_is_nothing_to_test():
    exact = gam("y ~ x", {"x": np.exp(5 * X), "y": 2.3 * np.exp(5 * X)}, method="REML").check()
    for found in exact, checked("underdispersed", "quasipoisson")[2]:
        assert found.ok and found.distribution.empty
        assert list(found.distribution) == ["observed", "expected", "p_value", "departs"]


def test_the_rootogram_hangs_the_observed_from_the_expected():
    data, fit, found = checked("inflated", "poisson")
    (ax,) = found.plot(panels="rootogram").axes
    bars, counts = ax.patches[:6], np.arange(6)
    assert_allclose([bar.get_height() ** 2 for bar in bars], np.bincount(data.y)[:6])
    expected = stats.poisson.pmf(counts[:, None], fit.predict()).sum(axis=1)
    assert_allclose([(bar.get_y() + bar.get_height()) ** 2 for bar in bars], expected, rtol=0.1)
    plt.close("all")


@pytest.mark.parametrize(("name", "inside"), [("normal", True), ("heavy", False)])
def test_the_envelope_holds_only_a_correct_model(name, inside):
    dots, band = checked(name, "gaussian")[2].plot(panels="qq").axes[0].collections
    assert (band.get_paths()[0].contains_points(dots.get_offsets()).mean() > 0.9) == inside
    plt.close("all")


def test_four_given_axes_get_the_first_four_panels():
    found = checked("poisson", "poisson")[2]
    figure, axes = plt.subplots(2, 3)
    assert found.plot(axes) is figure
    assert [ax.has_data() for ax in axes.ravel()] == [True] * 4 + [False] * 2
    assert len(found.plot().axes) == 5
    for panels, words in ("map", "two coordinates"), ("QQ", "some of"), ([], "some of"):
        with pytest.raises(GamError, match=words):
            found.plot(panels=panels)
    plt.close("all")


def test_a_spatial_fit_has_a_map_whose_names_stay_text():
    data = grid(10).rename(columns={"x": "$x$"}).assign(w=np.arange(100) > 0)
    found = gam("y ~ s(`$x$`, z, k=8)", data.astype(float), weights="w", method="REML").check()
    ax = found.plot().axes[-1]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$x\$", "z")
    drawn = pd.Series(ax.collections[0].get_array(), ax.collections[0].get_offsets() @ [10, 1])
    assert_allclose(drawn.sort_index(), found.residuals["quantile_residual"])
    plt.close("all")
