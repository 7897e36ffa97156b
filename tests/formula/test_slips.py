"""Likely slips warn, and sound models do not: the suite makes any other GamWarning an error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import GamWarning, gam
from gamncv.formula import Request, read


@pytest.fixture
def data():
    rng, i = np.random.default_rng(0), np.arange(300)
    data = pd.DataFrame({"x": rng.random(300), "z": rng.random(300), "w": 1.0})
    data = data.assign(who=i // 10 + 1, days=i % 10, arm=np.where(i < 150, "a", "b"))
    data = data.assign(subject=data.who.map("s{}".format), rater_id=i % 7, dummy=i % 2)
    return data.assign(y=np.sin(6 * data.x) + rng.normal(0, 0.3, 300))


def design(terms, data, **options):
    return read(Request.of(f"y ~ {terms}", **options), data)[0]


@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("s(who, bs='re')", "who"),
        ("s(x, who, bs='re')", "who"),
        ("s(days, who, bs='re')", "who"),
        ("s(who, by=arm, bs='re')", "who"),
        ("s(arm, who, bs='re')", "who"),
        ("s(arm, rater_id, bs='re')", "rater_id"),
        ("te(x, who, bs=c('cr', 're'))", "who"),
    ],
)
def test_whole_number_ids_in_a_random_effect_warn_once(data, terms, column):
    with pytest.warns(GamWarning, match=rf"factor\({column}\)") as seen:
        design(terms, data)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        ("factor(who)", 30),
        ("days, subject", 30),
        ("days, factor(who)", 30),
        ("days, arm", 2),
        ("x", 1),
        ("dummy", 1),
        ("I(days)", 1),
    ],
)
def test_groups_and_real_slopes_do_not_warn(data, variables, size):
    assert len(design(f"s({variables}, bs='re')", data).names) == 1 + size


@pytest.mark.parametrize(
    "f",
    [
        lambda v: (v - v.mean()) / v.std(),
        lambda v: pd.Series(v).rank(),
        np.cumsum,
        lambda v: np.roll(v, 1),
        lambda v: v / v.max(),
        lambda v: v - v.min(),
        lambda v: np.minimum(v, np.quantile(v, 0.99)),
        lambda v: pd.qcut(v, 4, labels=False),
        lambda v: pd.cut(v, 3),
        lambda v: v > np.median(v),
        lambda v: v + np.arange(300),
    ],
)
def test_a_function_of_other_rows_warns(data, f):
    with pytest.warns(GamWarning, match=r"mine\(x\) for a row depends") as seen:
        design("same(mine(x))", data, functions={"mine": f, "same": lambda v: v})
    assert len(seen) == 1


def test_the_codes_of_text_depend_on_other_rows(data):
    with pytest.warns(GamWarning, match=r"f\(arm\) for a row depends"):
        design("f(arm)", data, functions={"f": lambda g: g.codes})


@pytest.mark.parametrize(
    ("call", "f"),
    [
        ("f(x, 2)", np.power),
        ("f(scale(x))", np.tanh),
        ("f(x)", lambda v: pd.cut(v, [0, 0.3, 1])),
        ("f(x)", lambda v: np.where(v > 0.5, "high", "low")),
        ("f(x)", lambda v: np.column_stack([v, v**2])),
        ("f(arm, x)", lambda g, v: (g == "a") * v),
        ("ifelse(x > 0.5, f(x), 0)", lambda v: np.log(v - 0.5)),
    ],
)
def test_a_function_of_its_own_row_does_not_warn(data, call, f):
    fit = gam(f"y ~ {call}", data, method="GCV", functions={"f": f})
    assert_allclose(fit.predict(data[:9]), fit.fitted[:9])


@pytest.mark.parametrize("terms", ["s(x, bs='ps')", "s(x)", "te(z, x)", "s(x, arm, bs='fs')"])
def test_zero_weights_that_stretch_a_range_warn(data, terms):
    data.loc[:2, ["x", "w"]] = [-3, 0]
    with pytest.warns(GamWarning, match=r"zero weight stretch the range of 'x' .* to \[-3,"):
        design(terms, data, weights="w")


def test_zero_weights_that_crowd_the_knots_warn(data):
    data.loc[:149, "w"], data.loc[:149, "x"] = 0, np.linspace(0.5, 0.51, 150)
    with pytest.warns(GamWarning, match="zero weight are spread over 'x'"):
        design("s(x, bs='cr')", data, weights="w")
    design("s(x, bs='ps')", data, weights="w")


def test_a_level_with_only_zero_weights_warns_unless_it_is_random(data):
    data.loc[data.who == 3, "w"] = 0
    with pytest.warns(GamWarning, match="only in rows of zero weight: 's3'"):
        design("subject", data, weights="w")
    design("s(subject, bs='re')", data, weights="w")


def test_zero_weights_within_given_knots_leave_the_fit_alone(data):
    data["w"] = 1.0 * (data.x < 0.7)
    options = {"knots": {"x": np.linspace(0, 1, 8)}, "method": "REML"}
    fit = gam("y ~ s(x, bs='cr', k=8)", data, weights="w", **options)
    without = gam("y ~ s(x, bs='cr', k=8)", data[data.w > 0], **options)
    assert_allclose(fit.fitted, without.predict(data), atol=1e-3)


def test_zero_weights_at_random_do_not_warn(data):
    for seed in range(20):
        weights = np.random.default_rng(seed).integers(2, size=300)
        assert len(design("s(x, bs='cr') + arm", data, weights=weights).names) == 11
