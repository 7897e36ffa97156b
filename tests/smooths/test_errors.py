"""Each refusal and warning names its cause and its remedy."""

import numpy as np
import pandas as pd
import pytest

from gamncv.data.table import Table
from gamncv.errors import DataError, FormulaError, GamWarning
from gamncv.smooths import Spec, build_smooths

i = np.arange(60.0)
COLUMNS = {"x": i, "z": i * 7 % 31, "double": 2 * i, "five": i % 5, "two": i % 2, "one": i**0}
TABLE = Table({**COLUMNS, "g": pd.Categorical(["a", "b"] * 30)}, 60)


def term(kind, variables, **options):
    return Spec(kind, tuple(variables.split()), options=options)


@pytest.mark.parametrize(
    "kind, variables, options, message",
    [
        ("s", "", {}, "needs a variable"),
        ("s", "x x", {}, "repeats a variable"),
        ("s", "x z", {"bs": "so"}, "needs two variables and a boundary"),
        ("te", "x z", {"bs": ("cr", "sw")}, "needs two variables and a boundary"),
        ("s", "x", {"bs": "cubic"}, "no basis bs='cubic'. Use one of tp, "),
        ("s", "x", {"bs": 3}, "bs must be a name in quotes"),
        ("s", "x", {"fx": "yes"}, "fx must be TRUE or FALSE"),
        ("s", "x", {"pc": (0, 1)}, "pc must be a point"),
        ("s", "x", {"id": (1, 2)}, "id must be a single value"),
        ("s", "x", {"sp": "large"}, "sp must be one or more finite numbers"),
        ("s", "x", {"xt": {"colour": 50}}, "xt's 'colour' is not available"),
        ("te", "x z", {"mc": True}, "no argument 'mc'"),
        ("t2", "x z", {"ord": 3}, "ord must be whole numbers from 0 to 2"),
        ("s", "x", {"K": 5}, "no argument 'K'.*Did you mean 'k'"),
        ("s", "x", {"np": False}, "no argument 'np'"),
        ("s", "x", {"k": 5.5}, "k must be a positive whole number, not 5.5"),
        ("s", "x", {"k": "5"}, "k must be a positive whole number"),
        ("s", "x", {"k": True}, "k must be a positive whole number"),
        ("s", "x z", {"k": (5, 5)}, "k must be a single value"),
        ("s", "x", {"m": (2, 1)}, "m must be a single value"),
        ("s", "x", {"bs": "cr", "m": 1}, "cannot take m=1.*bs='tp'"),
        ("s", "x", {"bs": "ps", "m": (2, 2, 2)}, "at most 2 values"),
        ("s", "x", {"bs": "bs", "m": (2, 3)}, "of order 2 at most"),
        ("s", "x", {"bs": "ds", "m": (1, 0.3)}, "multiple of 0.5"),
        ("s", "x", {"bs": "gp", "m": 6}, "no correlation of type 6"),
        ("s", "x z", {"bs": "sos", "m": 5}, "from -2 to 4"),
        ("s", "x z", {"bs": "ad", "m": 2}, "Use 3 or more"),
        ("s", "x", {"xt": {"max.knots": "all"}}, "max.knots must be a positive whole number"),
        ("s", "x z", {"bs": "cc"}, "takes one variable"),
        ("te", "x z", {"k": (4, 5, 6)}, "one for each of the 2 margins"),
        ("te", "x z", {"d": (2, 1)}, "add up to 2"),
        ("te", "x z", {"np": "no"}, "np must be TRUE or FALSE"),
    ],
)
def test_a_bad_term_fails_without_data(kind, variables, options, message):
    with pytest.raises(FormulaError, match=message):
        term(kind, variables, **options)


def test_mgcv_defaults_may_be_spelled_out():
    spelled = term("s", "x", k=-1, fx=False, bs="tp", m=None, xt=None, id=None, sp=None, pc=None)
    assert spelled.basis() == term("s", "x").basis()


def test_later_predictors_are_numbered_in_labels():
    (smooth,) = build_smooths([Spec("te", ("x", "z"), predictor=1)], TABLE, {})
    assert [penalty.label for penalty in smooth.penalties] == ["te.1(x,z)1", "te.1(x,z)2"]


@pytest.mark.parametrize("bs", ["tp", "cr", "cc"])
@pytest.mark.parametrize(
    "variable, message",
    [
        ("five", "needs 10 distinct values of 'five', but the data have 5. Use k=5 or less"),
        ("two", "Use a linear term"),
        ("one", "constant at 1"),
        ("g", "'g' is a factor"),
    ],
)
def test_too_little_variation(bs, variable, message):
    with pytest.raises(DataError, match=message):
        build_smooths([term("s", variable, bs=bs)], TABLE, {})


def test_collinear_variables():
    with pytest.raises(DataError, match="collinear"):
        build_smooths([term("s", "x double")], TABLE, {})


def test_repeated_term():
    with pytest.raises(FormulaError, match=r"2 smooths called s\(x\)"):
        build_smooths([term("s", "x"), term("s", "x", bs="cr")], TABLE, {})


@pytest.mark.parametrize(
    "spec, knots, message",
    [
        (term("s", "x", bs="cr"), [0, 60], "needs 10 knots for 'x', but 2 were given"),
        (term("s", "x", bs="cr", k=3), [0, 0, 60], "repeat"),
        (term("s", "x", bs="cc"), [0, 30, 60], "or the period's 2 ends"),
        (term("s", "x", bs="cc"), [5, 5], "two ends of the period"),
        (term("s", "x"), [0, 30, 60], "at least 10 distinct knots"),
        (term("s", "x", bs="ps"), [0, 30], "cover only"),
        (term("s", "x", bs="bs"), [0, 30, 60], "needs 14 knots"),
        (term("s", "x", bs="cp"), [0, 30, 60], "needs 11 knots"),
        (term("s", "x"), [0, np.nan], "finite numbers"),
        (term("s", "x"), "even", "finite numbers"),
        (term("s", "x z"), range(40), "equally many"),
    ],
)
def test_bad_knots(spec, knots, message):
    with pytest.raises(FormulaError, match=message):
        build_smooths([spec], TABLE, {"x": knots})


@pytest.mark.parametrize(
    "spec, knots, message, size",
    [
        (term("s", "x", k=2), {}, "k=3 is used", 2),
        (term("s", "x", k=1, bs="cr"), {}, "k=3 is used", 2),
        (term("s", "x", k=3, bs="cc"), {}, "k=4 is used", 2),
        (term("s", "x z", k=3), {}, "k=4 is used", 3),
        (term("te", "x z", k=(2, 4)), {}, "k=3 is used", 11),
        (term("s", "x z", m=1), {}, "m=2 is used", 29),
        (term("s", "x", bs="cc"), {"x": [0, 24]}, r"widened to \[0, 59\]", 8),
    ],
)
def test_a_setting_that_is_overruled_warns(spec, knots, message, size):
    with pytest.warns(GamWarning, match=message):
        (smooth,) = build_smooths([spec], TABLE, knots)
    assert smooth.size == size
