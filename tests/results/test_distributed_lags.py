"""Relative risks and attributable numbers, against algebra on the model matrix."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

from gamncv import GamError, GamWarning, draw, gam, lags, load, nei

LAGS = np.array([0, 1, 2, 4])
SURFACE = "te(x_lags, lag, k=3, sp=c(1, 1))"
MODELS = {
    "counts": (f"count ~ {SURFACE} + z + offset(log(size))", "poisson"),
    "sums": (
        "count ~ s(x_lags, k=4, sp=1) + ti(x_lags, lag, k=3, sp=c(1, 1)) + offset(z)",
        "quasipoisson",
    ),
    "levels": ("count ~ g + te(x_lags, lag, by=g, k=3, sp=c(1, 1))", "poisson"),
    "odds": ("cbind(hits, 9 - hits) ~ s(lag, by=x_lags, k=3, sp=1) + z", "binomial"),
    "amounts": ("size ~ x_lags + z", "gaussian"),
    "slopes": ("size ~ I(x_lags^2):z + s(lag, by=x_lags, k=3, sp=1)", "Gamma(link=log)"),
    "cox": (f"Surv(size, died) ~ {SURFACE} + z", "cox.ph"),
    "spread": ([f"size ~ {SURFACE}", "~ z"], "gaulss"),
    "probit": ("died ~ x_lags + z", "binomial(link=probit)"),
}


@cache
def data():
    rng, n = np.random.default_rng(0), 240
    frame = pd.DataFrame({"t": np.arange(n) // 2, "g": ["a", "b"] * (n // 2)})
    frame = frame.assign(x=rng.uniform(-2, 2, n), z=rng.random(n), size=rng.gamma(9, 1, n))
    frame = lags(frame, "x", LAGS, along="t", by="g").iloc[8:].reset_index(drop=True)
    X = np.stack(frame["x_lags"])
    return frame.assign(
        count=rng.poisson(frame["size"] * np.exp((X - 0.5) ** 2 @ [0.1, 0.05, 0.02, 0])),
        hits=rng.binomial(9, expit(X @ [0.4, 0.2, 0.1, 0])),
        died=rng.random(len(X)) < 0.7,
    )


@cache
def fitted(name):
    options = {"nei": nei.window(1, "t", "g")} if name == "counts" else {"method": "REML"}
    return gam(MODELS[name][0], data(), MODELS[name][1], **options)


def matrix(fit, rows, histories):
    return fit.predict(rows.assign(x_lags=list(histories)), type="lpmatrix").to_numpy()


@pytest.mark.parametrize(
    ("name", "quantity"),
    [
        *((name, "relative risk") for name in ("counts", "sums", "levels", "cox")),
        ("odds", "odds ratio"),
        ("amounts", "difference"),
        ("spread", "difference"),
        ("slopes", "ratio"),
    ],
)
def test_relative_risks(name, quantity):
    fit, given = fitted(name), {"z": [0.2, 0.9]} if name == "slopes" else None
    for type, counted in {
        "cumulative": lambda lag: LAGS > 0,
        "by_lag": lambda lag: lag == LAGS,
        "accumulated": lambda lag: (LAGS > 0) & (lag >= LAGS),
    }.items():
        found = fit.relative_risk("x", 0.5, at=[-1, 0.5, 2], lag=[1, 2, 4], type=type, given=given)
        assert list(found)[:7] == ["term", "quantity", "estimate", "se", "lower", "upper", "x"]
        assert set(found["quantity"]) == {quantity}
        assert len(found) == 3 * (1 + 2 * ("lag" in found)) * (1 + (name in ("levels", "slopes")))
        rows = data().iloc[[0] * len(found)].reset_index()
        rows = rows.assign(**{key: found[key] for key in ("g", "z") if key in found})
        X = np.array([np.where(counted(r.get("lag")), r["x"], 0.5) for _, r in found.iterrows()])
        D = matrix(fit, rows, X) - matrix(fit, rows, np.full_like(X, 0.5))
        d, se = D @ fit.coef, np.sqrt(np.sum(D @ fit.vcov().to_numpy() * D, axis=1))
        f = np.asarray if quantity == "difference" else np.exp
        assert_allclose(found["estimate"], f(d), atol=1e-10)
        ends = found[["lower", "upper"]].to_numpy()[se > 1e-10]
        ends = ends if f is np.asarray else np.log(ends)
        assert_allclose(ends.mean(axis=1), d[se > 1e-10])
        # Some fits call for a t distribution.
        assert_allclose(np.ptp(ends, axis=1) / se[se > 1e-10] / 2, 2.02, atol=0.061)
        assert_allclose(found["se"], se * (1 if f is np.asarray else f(d)), atol=1e-10)


@pytest.mark.parametrize("name", ["counts", "levels", "odds", "amounts", "cox", "probit"])
@pytest.mark.parametrize("fraction", [False, True])
def test_attributable_cases(name, fraction):
    fit, rows, X = fitted(name), data(), np.stack(data()["x_lags"])
    column = {"odds": "hits", "amounts": "size", "cox": "died", "probit": "died"}.get(name, "count")
    y, mean = rows[column].to_numpy(float), {"odds": expit, "probit": ndtr}.get(name, np.exp)
    A, B = matrix(fit, rows, X), matrix(fit, rows, np.where((X >= 1) & (LAGS < 4), 0.5, X))
    add = np.array([rows["z"] * (rows["g"] == level) for level in "ab"])

    def by_hand(b):
        each = (A - B) @ b if name == "amounts" else y * (1 - mean(B @ b) / mean(A @ b))
        return add @ each / (add @ y if fraction else 1)

    beta = fit.coef.to_numpy()
    G = np.array([by_hand(beta + h) - by_hand(beta - h) for h in 1e-6 * np.eye(len(beta))]).T / 2e-6
    options = {"between": (1, None), "lag": range(3), "by": "g", "weights": "z"}
    found = fit.attributable("x", 0.5, fraction=fraction, **options)
    assert_allclose(found["estimate"], by_hand(beta))
    assert_allclose(found["se"], np.sqrt(np.diag(G @ fit.vcov().to_numpy() @ G.T)), rtol=1e-6)
    again = fit.attributable("x", 0.5, fraction=fraction, newdata=rows, cases=column, **options)
    pd.testing.assert_frame_equal(again, found.astype({"g": again["g"].dtype}))


def test_draws_agree_with_the_delta_method():
    fit = fitted("counts")
    delta, drawn = (fit.attributable("x", 0.5, fraction=True, draws=n) for n in (None, 4000))
    # The Monte Carlo error of an end is 0.04 standard errors.
    assert_allclose(drawn[["lower", "upper"]], delta[["lower", "upper"]], atol=0.15 * delta.se[0])


def test_each_level_has_its_own_minimum():
    fit = fitted("levels")
    found = fit.relative_risk("x", "minimum")
    assert_allclose(found.groupby("g", observed=True)["estimate"].min(), 1, atol=1e-3)
    assert draw(found).axes
    above = fit.attributable("x", "minimum", between="above", by="g")["estimate"]
    for j, least in enumerate(found.groupby("g", observed=True)["reference"].first()):
        own = fit.attributable("x", least, between=(least, np.inf), by="g")
        assert above[j] == pytest.approx(own["estimate"][j])


def test_saved_fits(tmp_path):
    fit = fitted("counts")
    fit.save(tmp_path / "whole.gam")
    fit.save(tmp_path / "bare.gam", rows=False)
    whole, bare = load(tmp_path / "whole.gam"), load(tmp_path / "bare.gam")
    for method in "relative_risk", "attributable":
        wanted = getattr(fit, method)("x_lags", "minimum")
        pd.testing.assert_frame_equal(getattr(whole, method)("x", "minimum"), wanted)
        pd.testing.assert_frame_equal(getattr(bare, method)("x", "minimum", newdata=data()), wanted)
        with pytest.raises(GamError, match="Pass rows as newdata"):
            getattr(bare, method)("x", 0)


def test_warnings_of_what_is_assumed():
    fit = gam("size ~ x_lags", data().drop(columns="lag"), method="REML")
    with pytest.warns(GamWarning, match="taken as lags 0, 1"):
        fit.relative_risk("x", 0, type="by_lag")
    fit = gam("size ~ x_lags + I(x^2)", data(), method="REML")
    with pytest.warns(GamWarning, match="also reads 'x'"):
        fit.relative_risk("x", 0)


@pytest.mark.parametrize(
    ("name", "method", "options", "message"),
    [
        ("counts", "relative_risk", {"exposure": "z"}, "no matrix of exposures 'z'"),
        ("counts", "relative_risk", {"exposure": "lag"}, "holds the lags"),
        ("counts", "relative_risk", {"reference": np.nan}, "one exposure or 'minimum'"),
        ("counts", "relative_risk", {"lag": 3}, "no lag 3"),
        ("counts", "relative_risk", {"lag": (0, 2)}, "a range for"),
        ("counts", "relative_risk", {"at": []}, "finite number"),
        ("counts", "relative_risk", {"type": "each"}, "type must be"),
        ("counts", "relative_risk", {"given": {"lag": 1}}, "does not modify"),
        ("slopes", "relative_risk", {}, "depends on 'z'.*given="),
        ("probit", "relative_risk", {}, "not one ratio or difference"),
        ("slopes", "attributable", {"reference": "minimum"}, "Give a number"),
        ("spread", "attributable", {}, "not defined"),
        ("counts", "attributable", {"between": (2, 1)}, "between must"),
        ("counts", "attributable", {"cases": "x"}, "The cases must be finite and not negative"),
        ("counts", "attributable", {"weights": 0, "fraction": True}, "no cases"),
        ("odds", "attributable", {"newdata": data()}, "cases="),
    ],
)
def test_refusals(name, method, options, message):
    with pytest.raises(GamError, match=message):
        getattr(fitted(name), method)(**{"exposure": "x", "reference": 0} | options)
