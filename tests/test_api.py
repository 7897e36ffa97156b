"""What `gam()` makes of its arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, GamWarning, gam, nei
from tests.support import independent_on_purpose, narrow_on_purpose

ROUNDING = 1e-8


@narrow_on_purpose
def test_the_callers_data_are_unchanged(sim):
    sim.loc[3, "x"] = np.nan
    before, sp, w = sim.copy(), np.array([-1.0]), sim["w"].to_numpy(float, copy=True)
    fit = gam("y ~ s(x) + g", sim, nei=nei.window(1, along="t"), weights=w, offset="v", sp=sp)
    fit.predict(sim, interval="confidence")
    pd.testing.assert_frame_equal(sim, before)
    assert sp[0] == -1 and (w == sim["w"]).all()


@independent_on_purpose
def test_the_fit_does_not_follow_later_changes_to_the_data(sim):
    data = {name: sim[name].to_numpy(float, copy=True) for name in ("y", "x", "w")}
    fit = gam("y ~ s(x)", data, weights=data["w"])
    before = fit.predict(), fit.residuals()
    for column in data.values():
        column[:] = 1
    assert_allclose((fit.predict(), fit.residuals()), before)


@pytest.mark.parametrize("column", ["y", "x", "g", "w", "v"])
def test_incomplete_rows_are_as_if_absent(sim, column):
    gaps = sim.assign(unused=np.nan, **{column: sim[column].mask(sim.index % 7 == 0)})
    fit, expected = (
        gam("y ~ s(x) + g", data, nei=nei.window(2), weights="w", offset="v")
        for data in (gaps, sim[sim.index % 7 > 0])
    )
    assert fit.score == pytest.approx(expected.score, rel=ROUNDING)
    for part in lambda f: f.fitted, lambda f: f.cv_predictions, lambda f: f.residuals():
        pd.testing.assert_series_equal(part(fit), part(expected).reindex(sim.index))


@narrow_on_purpose
@pytest.mark.parametrize("method", ["NCV", "REML"])
def test_a_row_of_zero_weight_has_no_effect(sim, case, method):
    w = sim["w"].mask(sim.index % 9 == 0, 0)
    wild = sim.assign(**{case.response: sim[case.response].mask(w == 0, -1e6)})
    a, b = (
        case.fit("s(x, k=5)", data, method=method, nei=nei.window(1), weights=w)
        for data in (sim, wild)
    )
    assert a.n == (w > 0).sum() and str(a.summary()) == str(b.summary())
    assert_allclose(a.predict(se_fit=True), b.predict(se_fit=True), rtol=ROUNDING)


@independent_on_purpose
def test_the_ways_to_give_an_offset_agree(sim):
    term = gam("count ~ s(x) + offset(v)", sim, "poisson")
    named, array = (gam("count ~ s(x)", sim, "poisson", offset=o) for o in ("v", sim["v"].values))
    assert_allclose(named.predict(sim.assign(v=2)), term.predict(sim.assign(v=2)), rtol=ROUNDING)
    assert_allclose(array.fitted, term.fitted, rtol=ROUNDING)
    with pytest.raises(GamError, match="offset"):
        array.predict(sim)


def test_an_unnamed_offset_is_not_taken_for_weights(sim):
    with pytest.raises(GamError):
        gam("y ~ s(x)", sim, "gaussian", "NCV", sim["v"].to_numpy())
    with pytest.raises(TypeError):
        gam("y ~ s(x)", sim, "gaussian", "NCV", None, sim["v"].to_numpy())


@independent_on_purpose
def test_the_ways_to_give_a_binomial_response_agree(sim):
    data = sim.assign(
        yes=(sim["share"] * sim["w"]).round(), text=sim["event"].map({0: "n", 1: "y"})
    )
    counted = gam("cbind(yes, w - yes) ~ s(x)", data, "binomial")
    shares = gam("p ~ s(x)", data.assign(p=data["yes"] / data["w"]), "binomial", weights="w")
    assert_allclose(counted.fitted, shares.fitted, rtol=ROUNDING)
    text, numbers = (gam(f"{y} ~ s(x)", data, "binomial") for y in ("text", "event"))
    assert_allclose(text.fitted, numbers.fitted, rtol=ROUNDING)


@independent_on_purpose
@pytest.mark.parametrize("sp", [[0.5, -1], {"s(t)": 0.5}, pd.Series({"s(x)": -1, "s(t)": 0.5})])
def test_partly_fixed_sp(sim, sp):
    fit = gam("y ~ s(t) + s(x)", sim, sp=sp)
    assert fit.sp["s(t)"] == 0.5
    for factor in 0.8, 1.25:
        assert gam("y ~ s(t) + s(x)", sim, sp=fit.sp * [1, factor]).score > fit.score


@independent_on_purpose
def test_an_sp_of_zero_is_no_penalty(sim):
    assert gam("y ~ s(x, k=7)", sim, sp=[0]).edf == pytest.approx(7, rel=ROUNDING)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(xx)", {}, "'xx'"),
        ("y ~ s(five)", {}, "k=5"),
        ("y ~ s(event)", {}, "linear"),
        ("y ~ s(one)", {}, "'one'"),
        ("y ~ s(x", {}, r"\)"),
        ("y ~ log(event)", {}, r"(?is)\d+ .*rows|infinite in \d+"),
        ("y ~ s(x)", {"family": "poisson"}, "zero or more"),
        ("count ~ s(x)", {"family": "Gamma"}, "positive"),
        ("count ~ s(x)", {"family": "binomial"}, "between 0 and 1"),
        ("g ~ s(x)", {"family": "binomial"}, "two levels"),
        ("g ~ s(x)", {}, "needs numbers"),
        (["y ~ s(x)", "~ 1"], {}, "1 linear predictor"),
        ("y ~ s(x)", {"weights": "y"}, "negative"),
        ("y ~ s(x)", {"weights": [1, 2]}, "400"),
        ("y ~ s(x)", {"weights": np.zeros(400)}, "zero"),
        ("y ~ s(x)", {"method": "AIC"}, "REML"),
        ("y ~ s(x)", {"gamma": 0}, "gamma"),
        ("y ~ s(x)", {"sp": [1, 2]}, r"s\(x\)"),
        ("y ~ s(x)", {"sp": {"s(z)": 1}}, r"s\(z\)"),
        ("y ~ s(x)", {"scale": "big"}, "scale"),
        ("y ~ s(x)", {"control": {"maxit": 3}}, "max_iterations"),
    ],
)
def test_errors(sim, formula, options, message):
    with pytest.raises(GamError, match=message):
        gam(formula, sim.assign(five=sim.index % 5, one=1.0), **options)


@independent_on_purpose
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("size ~ x", {"family": "poisson"}, "fractional"),
        ("fraction ~ x", {"family": "binomial"}, "trials"),
        ("count ~ x", {"family": "poisson", "scale": 2}, "not used"),
    ],
)
def test_warnings(sim, formula, options, message):
    with pytest.warns(GamWarning, match=message):
        gam(formula, sim, **options)
