"""Families made from a loss alone."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, datasets, gam, nei
from gamncv.families import Loss
from tests.support import independent_on_purpose

FORMULA = "heavy ~ s(t, bs='cr', k=8) + x"


def expectile(tau):
    return Loss(lambda y, mu: np.where(y > mu, tau, 1 - tau) * (y - mu) ** 2)


def pseudo_huber(y, mu):
    return np.sqrt(1 + (y - mu) ** 2)


@pytest.mark.parametrize(
    ("family", "response", "loss"),
    [
        ("gaussian", "y", lambda y, mu: (y - mu) ** 2 / 2),
        ("poisson", "count", lambda y, eta: np.exp(eta) - y * eta),
    ],
)
def test_a_familys_own_loss_gives_its_fit(sim, family, response, loss):
    formula, options = f"{response} ~ s(t, k=8) + x", {"nei": nei.window(2), "weights": "w"}
    own, builtin = (gam(formula, sim, f, **options) for f in (Loss(loss), family))
    # Two searches, each to a tolerance of 1e-4.
    assert_allclose(own.fitted, builtin.predict(type="link"), atol=1e-3)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_of_a_loss_change_only_sp_and_the_score(sim, factor):
    plain = gam(FORMULA, sim, Loss(pseudo_huber))
    scaled = gam(FORMULA, sim, Loss(lambda y, mu: factor * pseudo_huber(y, mu)))
    assert scaled.score == pytest.approx(factor * plain.score, rel=1e-7)
    bands = (fit.predict(interval="confidence") for fit in (scaled, plain))
    assert_allclose(*bands, atol=1e-4)


@pytest.mark.parametrize("tau", [0.05, 0.9, 0.95])
@pytest.mark.parametrize("terms", ["s(temp)", "s(temp) + s(ibh) + s(dpg)"])
def test_expectiles_converge_although_their_score_jumps(tau, terms):
    ozone, rule = datasets.load("ozone"), nei.window(3, along="doy")
    fit = gam(f"O3 ~ {terms}", ozone, expectile(tau), nei=rule)
    assert fit.converged
    gaps = fit.residuals()
    assert -gaps[gaps < 0].sum() / gaps.abs().sum() == pytest.approx(tau, abs=1e-6)
    for factor in 0.5, 2:
        assert (
            gam(f"O3 ~ {terms}", ozone, fit.family, nei=rule, sp=factor * fit.sp).score > fit.score
        )


def test_sympy_agrees_with_numpy_and_with_gaulss(sim):
    sympy = pytest.importorskip("sympy")
    y, mu, s = sympy.symbols("y mu s", real=True)
    symbolic = Loss(s + ((y - mu) / sympy.exp(s)) ** 2 / 2, symbols=[y, mu, s])
    numeric = Loss(lambda y, mu, s: s + ((y - mu) / np.exp(s)) ** 2 / 2)
    formulas = ["hetero ~ s(t, k=6)", "~ s(v, k=4)"]
    fits = [gam(formulas, sim, f, sp=[0.1, 0.1]) for f in (symbolic, numeric, "gaulss(b=0)")]
    assert list(fits[0].fitted) == ["eta1", "eta2"]
    assert fits[0].score == pytest.approx(fits[1].score, rel=1e-10)
    assert_allclose(fits[0].fitted, fits[2].predict(type="link"), atol=1e-6)


def test_a_piecewise_sympy_loss(sim):
    sympy = pytest.importorskip("sympy")
    y, mu = sympy.symbols("y mu", real=True)
    loss = Loss(sympy.Piecewise((0.8, y > mu), (0.2, True)) * (y - mu) ** 2, symbols=[y, mu])
    symbolic, numeric = (gam(FORMULA, sim, f, sp=[10]) for f in (loss, expectile(0.8)))
    assert_allclose(symbolic.coef, numeric.coef, atol=1e-9)
    with pytest.raises(GamError, match="symbols="):
        Loss((y - mu) ** 2, symbols=[y])


@independent_on_purpose
def test_a_start_inside_the_domain_of_the_loss(sim):
    def loss(y, eta):
        return np.log(eta - 100) + y / (eta - 100)

    fit = gam("size ~ 1", sim, Loss(loss, initial=[101]))
    assert fit.coef.iloc[0] == pytest.approx(100 + sim["size"].mean())
    with pytest.raises(GamError):
        gam("size ~ 1", sim, Loss(loss))


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("(y - mu) ** 2", "must be a function"),
        (lambda y: y**2, "must be a function"),
        (lambda y, mu: math.exp(mu) - y * mu, "in place of math's"),
        (lambda y, mu: (y - mu) ** 2 if mu > 0 else mu, "in place of if"),
        (lambda y, mu: np.floor(y - mu), "floor"),
        (lambda y, mu: abs(y - mu), "second derivative of zero"),
        (lambda y, mu, s: (y - mu) ** 2 + s**2, "2 linear predictors"),
    ],
)
def test_bad_losses(sim, loss, message):
    with pytest.raises(GamError, match=message):
        gam(FORMULA, sim, Loss(loss))


def test_outliers_move_least_squares_far_more_than_the_huber_loss(sim):
    spoilt = sim.assign(heavy=sim.heavy + 30 * (sim.index % 20 == 0))
    squares, huber = (
        np.subtract(
            *(gam(FORMULA, d, family, sp=[1], nei=nei.window(0)).fitted for d in (spoilt, sim))
        )
        for family in ("gaussian", Loss(pseudo_huber))
    )
    assert np.abs(squares).max() > 5 * np.abs(huber).max()
