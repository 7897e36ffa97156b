"""Bases of factors. Whole fits are compared with mgcv's in tests/mgcv."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from gamncv import gam
from gamncv.errors import DataError, GamError, GamWarning
from tests.support import independent_on_purpose, read

NB = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
LAPLACIAN = pd.DataFrame([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], list("abc"), list("abc"))
FIELD = "y ~ s(g, bs='mrf', xt=xt)"


def square(left):
    return [[left, 0], [left + 1, 0], [left + 1, 1], [left, 1], [np.nan, np.nan]]


@pytest.mark.parametrize(
    "term",
    [
        "s(id, bs='re')",
        "s(x, id, bs='re')",
        "s(x, id, bs='fs', k=4)",
        "te(id, x, bs=c('re', 'cr'))",
    ],
)
def test_an_unseen_level_is_predicted_as_if_the_term_were_excluded(sim, term):
    fit = gam(f"y ~ s(t, bs='cr') + {term}", sim, method="REML")
    new, label = sim.head(3).assign(id=["new", "u03", None]), fit.summary().smooth.index[-1]
    with pytest.warns(GamWarning, match="never saw: 'new'.*population level"):
        found = fit.predict(new, interval="confidence")
    assert_allclose(found[:1], fit.predict(new[["t"]][:1], interval="confidence", exclude=label))
    assert_allclose(found[1:], fit.predict(new[1:], interval="confidence"))
    assert found.iloc[2].isna().all()


@pytest.mark.parametrize(
    ("other", "labels"),
    [
        ("g", ["g"]),
        ("s(t, by=g, k=4)", ["s(t):ga", "s(t):gb", "s(t):gc"]),
        ("s(t, g, bs='sz', k=4)", ["s(t,g)"]),
    ],
)
def test_an_unseen_level_is_an_error_while_another_term_needs_it(sim, other, labels):
    fit = gam(f"y ~ {other} + s(x, g, bs='re')", sim, method="REML")
    new = sim.head(2).assign(g="new")
    with pytest.raises(DataError, match="never saw: 'new'"):
        fit.predict(new)
    with pytest.warns(GamWarning, match="population level"):
        assert_allclose(fit.predict(new, exclude=labels), fit.coef.iloc[0])


def test_deviations_sum_to_zero_over_each_factor(sim):
    fit = gam("y ~ s(x, k=4) + s(x, g, factor(w), bs='sz', k=4, id=1)", sim, method="REML")
    levels = {"g": list("abc"), "w": sorted(set(sim.w))}
    grid = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    effect = fit.predict(grid.assign(x=0.3), type="terms").iloc[:, -1]
    assert effect.abs().max() > 1e-3
    for factor in levels:
        assert_allclose(effect.groupby(grid[factor]).sum(), 0, atol=1e-12)


@pytest.mark.parametrize(
    "xt",
    [
        {"nb": {"c": [3], "a": [3], "b": [1, 2]}},
        {"polys": {"b": square(1), "a": square(0), "c": square(2)}},
        {"penalty": LAPLACIAN.loc[list("bca"), list("cab")]},
        {"penalty": LAPLACIAN.to_numpy()},
        {"penalty": sparse.csr_array(LAPLACIAN.to_numpy())},
        {"nb": NB | {"far": ["away"], "away": ["far"]}},
    ],
)
def test_every_form_of_a_map_gives_one_penalty(sim, xt):
    (found,), (expected,) = (
        read(FIELD, sim, objects={"xt": given})[0].penalties for given in (xt, {"nb": NB})
    )
    assert found.rank == expected.rank == 2
    assert_allclose(found.S, expected.S, atol=1e-14)


@independent_on_purpose
def test_a_region_without_data_is_the_mean_of_its_neighbours(sim):
    fit = gam(FIELD, sim[sim.g != "b"], objects={"xt": {"nb": NB}}, sp=[1.0])
    a, b, c = fit.predict({"g": list("abc")})
    assert a != pytest.approx(c)
    assert b == pytest.approx((a + c) / 2)
    with pytest.raises(DataError, match="no value for 'z'"):
        fit.predict({"g": ["a", "z"]})


@independent_on_purpose
def test_each_part_of_a_map_has_an_unpenalized_mean(sim):
    fit = gam(FIELD, sim, objects={"xt": {"nb": {"a": ["b"], "b": ["a"], "c": []}}}, sp=[1e9])
    # The penalty is large, not infinite.
    assert_allclose(fit.fitted, sim.y.groupby(sim.g == "c").transform("mean"), atol=1e-6)


@pytest.mark.parametrize(
    ("term", "xt", "message"),
    [
        ("s(x, w, bs='fs')", None, r"needs a factor.*factor\(w\)"),
        ("s(x, w, bs='sz')", None, "needs a factor"),
        ("s(w, bs='mrf', xt=xt)", {"nb": NB}, "'w' holds numbers"),
        ("s(g, bs='fs')", None, "no curve"),
        ("s(x, g, id, bs='fs')", None, "takes one"),
        ("s(x, g, bs='fs', xt='re')", None, "basis of numbers"),
        ("te(x, g, bs=c('cr', 'fs'))", None, "no curve"),
        ("s(g, bs='mrf')", None, "which regions are neighbours"),
        ("s(id, bs='mrf', xt=xt)", {"nb": NB}, "region 'u01'"),
        ("s(g, bs='mrf', xt=xt, k=4)", {"nb": NB}, "between 2 and 3"),
        ("s(g, bs='mrf', xt=xt)", {"nb": NB | {"c": []}}, "not the other way round"),
        ("s(g, bs='mrf', xt=xt)", {"nb": dict.fromkeys("abc", ())}, "No two regions"),
        ("s(g, bs='mrf', xt=xt)", {"penalty": -LAPLACIAN}, "negative eigenvalue"),
        ("s(g, bs='mrf', xt=xt)", {"penalty": np.eye(4)}, "have 3 regions"),
        ("s(g, bs='mrf', xt=xt)", {"polys": {"a": [1, 2]}}, "two columns"),
        ("s(g, bs='re', xt=xt)", {"S": np.eye(2)}, "has 3 coefficients"),
        ("s(g, bs='re', xt=xt)", {"S": np.eye(3), "rank": 2}, r"ranks .* are \[3\]"),
        ("s(I(0 * x), g, bs='re')", None, "is zero"),
    ],
)
def test_errors(sim, term, xt, message):
    with pytest.raises(GamError, match=message):
        read(f"y ~ {term}", sim, objects={"xt": xt})


def test_a_random_effect_says_that_it_has_no_use_for_k(sim):
    with pytest.warns(GamWarning, match="no effect"):
        read("y ~ s(id, bs='re', k=5)", sim)
