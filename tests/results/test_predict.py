import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import GamError, gam
from gamncv.families.lookup import FAMILIES
from tests.support import independent_on_purpose, simulated

pytestmark = independent_on_purpose

ROUNDING = 1e-10
FORMULA = "count ~ s(x) + s(z, bs='cr') + g + offset(log(exposure))"


@pytest.fixture(scope="module")
def fit():
    return gam(FORMULA, simulated(), "poisson")


@pytest.mark.parametrize("rows", [[7], [9, 2, 2, 300], []], ids=str)
def test_training_rows(fit, sim, rows):
    new = sim.loc[rows, ["g", "exposure", "z", "x"]]
    assert_allclose(fit.predict(new), fit.fitted[rows], rtol=ROUNDING)
    assert list(fit.predict(new, interval="confidence").index) == rows


@pytest.mark.parametrize("column", ["x", "g", "exposure"])
@pytest.mark.parametrize("type", ["response", "link", "terms", "lpmatrix"])
def test_a_gap_spoils_only_its_row(fit, sim, column, type):
    new = sim[:4].set_axis(list("dcba"))
    expected = fit.predict(new, type)
    new.loc["c", column], expected.loc["c"] = np.nan, np.nan
    assert list(fit.predict(new, type).index) == list("dcba")
    assert_allclose(fit.predict(new, type), expected, atol=ROUNDING)


def test_fewer_and_reordered_categories(fit, sim):
    new = sim[sim["g"] != "a"].astype({"g": pd.CategoricalDtype(["c", "b"])})
    assert_allclose(fit.predict(new), fit.fitted[new.index], rtol=ROUNDING)


@pytest.mark.parametrize("column", ["x", "z"])
@pytest.mark.parametrize("side", [-1, 1])
def test_extrapolation_is_linear(fit, sim, column, side):
    eta = fit.predict(sim.loc[[0] * 4].assign(**{column: side * np.arange(2.0, 6)}), "link")
    assert_allclose(np.diff(eta, 2), 0, atol=1e-8)


def test_terms_add_up(fit, sim):
    rest = fit.coef["(Intercept)"] + np.log(sim["exposure"])
    terms, se = fit.predict(sim, "terms", se_fit=True)
    assert_allclose(terms.sum(axis=1) + rest, fit.predict(sim, "link"), atol=ROUNDING)
    X = fit.predict(sim, "lpmatrix").filter(like="s(x)")
    V = fit.vcov().loc[X.columns, X.columns]
    assert_allclose(se["s(x)"] ** 2, (X @ V * X).sum(axis=1), rtol=ROUNDING)


def test_an_excluded_term_needs_no_data(fit, sim):
    expected = fit.predict(sim, "link") - fit.predict(sim, "terms")["s(x)"]
    found = fit.predict(sim.drop(columns="x"), "link", exclude="s(x)")
    assert_allclose(found, expected, atol=ROUNDING)


def test_a_cyclic_smooth_wraps(sim):
    fit = gam("y ~ s(h, bs='cc')", sim.assign(h=sim["t"] * 23.9 // 1), knots={"h": [0, 24]})
    assert_allclose(fit.predict({"h": [0, 1]}), fit.predict({"h": [24, 25]}), atol=ROUNDING)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        (name, link)
        for name in ("gaussian", "poisson", "Gamma", "binomial")
        for link in FAMILIES[name].links
    ],
)
def test_response_intervals_are_the_image_of_the_link_interval(sim, family, link):
    y = {"poisson": "count", "binomial": "event"}.get(family, "size")
    fit = gam(f"{y} ~ z", sim, f"{family}({link})", "REML")
    # Far from the data the link's interval crosses any pole or turning point.
    far = np.geomspace(2, 200, 12)
    new = {"z": np.r_[-far, 0.2, 0.5, far]}
    eta, se = (part.to_numpy() for part in fit.predict(new, "link", se_fit=True))
    band = fit.predict(new, interval="confidence", level=0.9)
    ends = eta + stats.norm.ppf(0.95) * se * np.array([[-1], [1]])
    crosses = ends[0] * ends[1] < 0
    lower, upper = np.sort(fit.family.g.inverse(ends), axis=0)
    if link == "sqrt":
        lower[crosses] = 0
    if link == "inverse":  # the branch that holds the estimate
        positive, negative = crosses & (eta > 0), crosses & (eta < 0)
        lower, upper = np.where(positive, upper, lower), np.where(negative, lower, upper)
        upper[positive], lower[negative] = np.inf, -np.inf
    assert_allclose(band["lower"], lower, rtol=1e-9, atol=1e-300)
    assert_allclose(band["upper"], upper, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="z"), {}, "'z'"),
        (lambda d: d.assign(g="new"), {}, "new"),
        (lambda d: d.assign(x=np.inf), {}, "(?i)infinite"),
        (lambda d: d, {"type": "mean"}, "response"),
        (lambda d: d, {"interval": "wide"}, "confidence"),
        (lambda d: d, {"interval": "confidence", "level": 95}, "0.95"),
        (lambda d: d, {"exclude": "s(y)"}, "no term"),
        (lambda d: d, {"type": "lpmatrix", "se_fit": True}, "vcov"),
    ],
)
def test_errors(fit, sim, change, options, message):
    with pytest.raises(GamError, match=message):
        fit.predict(change(sim), **options)
