"""Quantile regression, on data whose quantiles are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import DataError, GamError, GamWarning, families, gam, nei, quantiles
from tests.support import independent_on_purpose

FORMULA = "y ~ s(x, bs='cr', k=8)"
LEVELS = [0.1, 0.5, 0.9]


def law(x):
    """Skewed, with a spread that triples."""
    return stats.gamma(4, loc=2 * np.sin(6 * x), scale=0.2 + 0.4 * x)


@pytest.fixture(scope="module")
def data():
    x = np.linspace(0, 1, 1000)
    return pd.DataFrame({"x": x, "y": law(x).rvs(random_state=np.random.default_rng(0))})


@pytest.fixture(scope="module")
def fits(data):
    return quantiles(FORMULA, data, [0.9, 0.1, 0.5, 0.9])


def test_the_loss_tends_to_the_pinball_loss():
    y, family = np.array([-3, -0.1, 0.1, 3]), families.Elf(0.8, lam=1e-3)
    loss = family.loss(np.column_stack([y, np.full(4, 2), y]), np.zeros((1, 4)), [])
    assert_allclose(loss, np.maximum(0.8 * y, -0.2 * y) / 2)


@pytest.mark.parametrize("qu", LEVELS)
def test_the_fit_finds_the_quantile(data, fits, qu):
    fit, truth = fits[qu], law(data["x"]).ppf(qu)
    below = np.mean(data["y"] < fit.fitted)
    # Smoothing the loss trades variance for a bias, of about a binomial error in n / edf rows.
    error = np.sqrt(qu * (1 - qu) * fit.edf / len(data))
    assert abs(below - qu) < error
    assert np.std(law(data["x"]).cdf(fit.fitted)) < 1.5 * error
    assert f"{below:.1%} of the data lie below" in " ".join(str(fit.summary()).split())
    # The pinball loss's asymptotic standard error, which smoothing lowers a little.
    se, asymptotic = fit.predict(se_fit=True)[1], error / law(data["x"]).pdf(truth)
    assert 0.6 < np.mean(se / asymptotic) < 1.2
    assert (np.abs(fit.fitted - truth) < 4 * se).all()


def test_several_quantiles_are_the_single_fits_in_order(data, fits):
    assert list(fits) == list(fits.predict(data.head())) == LEVELS
    assert_allclose(fits.predict()[0.9], gam(FORMULA, data, "elf(qu=0.9)").fitted, atol=1e-10)
    assert fits.crossings().empty and "0 crossings" in repr(fits)


def test_the_units_of_the_response(data, fits):
    fit = gam(FORMULA, data.assign(y=1e4 * data["y"] + 1e6), "elf(qu=0.9)")
    assert_allclose((fit.fitted - 1e6) / 1e4, fits[0.9].fitted, atol=1e-3)


def test_an_offset_shifts_the_quantile(data, fits):
    shift = 10 * np.cos(40 * data["x"])
    fit = gam(FORMULA, data.assign(y=data["y"] + shift, o=shift), "elf(qu=0.9)", offset="o")
    assert_allclose(fit.fitted - shift, fits[0.9].fitted, atol=1e-3)


@independent_on_purpose
def test_weights_choose_the_quantile(data):
    w = np.where(data["y"] > data["y"].median(), 4.0, 1.0)
    fit = gam("y ~ 1", data, "elf(qu=0.5, lam=0.02)", weights=w)
    assert fit.theta["lam"] == 0.02
    assert np.average(data["y"] < fit.fitted, weights=w) == pytest.approx(0.5, abs=0.005)


def test_ncv_is_close_to_real_refits(data):
    """With no covariates, the pilot's sigma is the standard deviation, with its floor of 0.1%."""
    y, family = data["y"][::10].to_numpy(), families.Elf(0.8, lam=0.5)
    fit = gam("y ~ 1", {"y": y}, family, nei=nei.window(2))
    sigma, grid = np.std(y) * np.sqrt(1.001), fit.coef.iloc[0] + np.linspace(-0.3, 0.3, 6001)
    z = (y[:, None] - grid) / sigma
    loss = -0.2 * z + 0.5 * np.logaddexp(0, z / 0.5)
    kept = np.abs(np.subtract.outer(range(len(y)), range(len(y)))) > 2
    best = (kept @ loss).argmin(axis=1)
    assert loss.sum(axis=0).argmin() == 3000
    assert fit.score == pytest.approx(loss[range(len(y)), best].sum(), rel=1e-3)
    moves = np.abs(grid[best] - fit.fitted)
    assert np.abs(fit.cv_predictions - grid[best]).max() < 0.1 * moves.max()


def test_crossings_are_found_and_warned_of():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)
    data = pd.DataFrame({"x": x, "y": (1 - x) ** 4 * rng.normal(size=300)}, 7 + np.arange(300))
    with pytest.warns(GamWarning, match="quantiles cross"):
        fits = quantiles(
            "y ~ x", data.assign(y=data["y"] + 0.01 * rng.normal(size=300)), [0.49, 0.51]
        )
    new = pd.DataFrame({"x": [-50, 50]}, ["left", "right"])
    for rows in None, new:
        overlap = fits[0.49].predict(rows) - fits[0.51].predict(rows)
        found = fits.crossings(rows)
        assert len(found) and found.index.equals(overlap.index[overlap > 0])
        assert_allclose(found, [[0.49, 0.51, gap] for gap in overlap[overlap > 0]])


@pytest.mark.parametrize(("qu", "message"), [([], "empty"), ([0.5, 1], "between 0 and 1")])
def test_bad_probabilities(data, qu, message):
    with pytest.raises(GamError, match=message):
        quantiles(FORMULA, data, qu)


def test_an_exact_fit_has_no_quantiles(data):
    with pytest.raises(DataError, match="fits the response exactly"):
        gam("y ~ x", data.assign(y=2 * data["x"]), "elf")
