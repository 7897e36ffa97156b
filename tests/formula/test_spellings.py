"""What is spelt as in R means what it does there."""

import json
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gamncv import gam, load
from gamncv.errors import DataError, FormulaError, GamError, GamWarning
from gamncv.formula.expressions import Evaluator
from gamncv.formula.parser import parse
from tests.formula.test_expressions import columns
from tests.support import read

R = json.loads(Path(__file__).with_name("spellings.json").read_text())


@pytest.fixture
def data():
    rows = pd.DataFrame(R["data"])
    day = pd.Timestamp("2021-01-01") + pd.to_timedelta(2 * rows.k, "D")
    return rows.assign(u=pd.Categorical(rows.g, ["none", "c", "a", "b"]), day=day)


def value(text, revision=1, **block):
    return Evaluator({}, {}, revision).value(parse(f"~ {text}")[1], block)


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: f"{case['right']}, {case['subset']}")
def test_the_coefficients_are_those_of_r(data, case):
    fit = gam(f"y ~ {case['right']}", data, method="GCV.Cp", subset=case["subset"])
    np.testing.assert_allclose(fit.coef, case["coef"], atol=1e-7)


def test_halves_are_rounded_as_in_r_unless_numpy_is_asked():
    halves = (np.arange(200) + 0.5) / 100
    np.testing.assert_array_equal(value("round(x, 2)", x=halves), R["rounded"])
    np.testing.assert_array_equal(value("round(-x, 2)", x=halves), np.negative(R["rounded"]))
    np.testing.assert_array_equal(value("np.round(x, 2)", x=halves), halves.round(2))


@pytest.mark.parametrize(
    "text, earlier",
    [
        ("round(0.15, 1)", 0.2),
        ("floor(log(1000, 10))", 2),
        ("factor(ifelse(x > 0, TRUE, FALSE)) == 1", [False, True]),
        ("ifelse(x > 0, 'a', NA) == 'None'", [True, False]),
        ("as.Date('1970-01-02 12:00')", 1.5),
        ("C(x, c(1, 0)) == 1", [False, True]),
    ],
)
def test_an_earlier_model_keeps_its_meanings(text, earlier):
    np.testing.assert_array_equal(value(text, revision=0, x=np.arange(2.0)), earlier)


def test_a_saved_model_keeps_the_meanings_of_r(data, tmp_path):
    fit = gam("y ~ round(r, 1) + ifelse(l, TRUE, z > 0) + cut(x, 3, FALSE)", data, method="REML")
    fit.save(tmp_path / "fit.gam")
    np.testing.assert_allclose(load(tmp_path / "fit.gam").predict(data), fit.fitted)


@pytest.mark.parametrize("text", ["7 * x % 4", "7 * x // 4", "30 / x // 4 * 3", "x % 3 * 5 % 4"])
def test_the_divisions_of_python_bind_as_they_do_there(text):
    x = np.arange(1.0, 9)
    printed = str(parse(f"~ {text}")[1])
    np.testing.assert_array_equal(value(text, x=x), eval(text))
    np.testing.assert_array_equal(value(printed, x=x), eval(text))


def test_transforms_learn_before_the_subset_and_smooths_after_it():
    """The deviances are mgcv's."""
    rng = np.random.default_rng(12)
    z = rng.exponential(1, 240)
    data = pd.DataFrame({"z": z, "y": np.sin(3 * z) + rng.normal(0, 0.2, 240)})
    alone = gam("y ~ s(z)", data[z < 2], method="GCV.Cp").deviance
    for term, right in {"ns(z, df=4)": 8.39137, "cut(z, 6)": 38.7289, "s(z)": alone}.items():
        fit = gam(f"y ~ {term}", data, method="GCV.Cp", subset="z < 2")
        assert fit.deviance == pytest.approx(right, abs=1e-4)


def test_levels_outside_the_subset_are_kept_on_request(data):
    options = {"method": "REML", "subset": "k > 0", "drop_unused_levels": False}
    assert len(gam("y ~ s(factor(k), bs='re')", data, **options).coef) == 5


def test_a_number_in_relevel_is_a_position_unless_it_cannot_be(data):
    means = data.groupby("k").y.mean()
    fit = gam("y ~ relevel(factor(k), ref=2)", data, method="REML")
    assert fit.coef.iloc[0] == pytest.approx(means[1])
    for right in "relevel(factor(k), '2')", "relevel(factor(k + 2000), 2002)":
        assert gam(f"y ~ {right}", data, method="REML").coef.iloc[0] == pytest.approx(means[2])


@pytest.mark.parametrize(
    "right, message",
    [
        ("ifelse(l, 0, m)", "leaves out 4 rows .* 'm' that R would keep"),
        ("I(m > 0.5 | l)", "leaves out 4 rows"),
        ("ifelse(l, u, 'a')", "labels of the factor u"),
        ("sin(as.numeric(time) / 3600)", "R would count seconds"),
        ("te(x, z, k=c(NA, 3))", "only some of its margins"),
    ],
)
def test_a_meaning_other_than_that_of_r_is_pointed_out(data, right, message):
    data = data.assign(time=data.day + pd.to_timedelta(data.x, "D"), m=data.x.mask(data.index < 8))
    data["l"] = data.index % 2 == 0
    with pytest.warns(GamWarning, match=message):
        read(f"y ~ {right}", data)


@pytest.mark.parametrize(
    "right", ["m + ifelse(l, 0, m)", "ifelse(l, g, 'a')", "np.where(l, u, 'a')", "as.numeric(time)"]
)
def test_nothing_is_said_where_r_would_agree(data, right, recwarn):
    read(f"y ~ {right}", data.assign(time=data.day + pd.to_timedelta(data.x, "D")))
    assert not recwarn


@pytest.mark.parametrize(
    "right, message",
    [
        ("C(k, c(3, 2, 1, 0))", "contrasts"),
        ("ifelse(l, 'a', NA)", "no level for"),
        ("I(cut(x, c(0.5, 1)) == '(0.5,1]')", "undefined"),
        ("ifelse(is.na(m), 0, m)", "never TRUE"),
        ("relevel(interaction(g, l), 2)", "by its label"),
        ("I(day > as.Date('01/03/2021'))", "year, month and day"),
        ("I(day > as.Date('2021-01-03 12:00'))", "part of a day"),
        ("poly(x, 2, raw='no')", "TRUE or FALSE"),
        ("cut(x, 3, NULL, l)", "TRUE or FALSE"),
        ("cut(x, 3, lowest=TRUE)", "takes only"),
    ],
)
def test_what_would_mean_something_else_is_refused(data, right, message):
    with pytest.raises((DataError, FormulaError), match=message):
        read(f"y ~ {right}", data)


@pytest.fixture
def cells():
    """v1 with 1.2, and v1.1 with 2, both read v1.1.2."""
    cell = np.arange(6).repeat(5)
    a, b = np.repeat(["v1", "v1.1", "v2"], 10), pd.Categorical(np.where(cell % 2, "2", "1.2"))
    y = cell**2 + np.random.default_rng(0).normal(size=30)
    return pd.DataFrame({"a": a, "b": b, "cell": cell, "y": y})


@pytest.mark.parametrize(
    "right, numbered", [("interaction(a, b)", "factor(cell)"), ("(1 | a:b)", "(1 | cell)")]
)
def test_combinations_whose_labels_collide_stay_apart(cells, right, numbered, tmp_path):
    expected = gam(f"y ~ {numbered}", cells, method="REML").fitted
    gam(f"y ~ {right}", cells, method="REML").save(tmp_path / "fit.gam")
    fit = load(tmp_path / "fit.gam")
    for _, rows in cells.groupby("cell"):
        np.testing.assert_allclose(fit.predict(rows), expected[rows.index], atol=1e-5)


def test_a_new_combination_does_not_pass_for_a_known_one(cells):
    design, _ = read("y ~ interaction(a, b)", cells[cells.cell != 3])
    assert "v1.1.2" in design.variables["interaction(a, b)"].levels
    with pytest.raises(DataError, match="never saw"):
        design.encode(cells[cells.cell == 3])
    # An earlier model learned nothing of its combinations.
    earlier = replace(design.encoder, evaluator=Evaluator({}, {}))
    assert earlier.encode(cells[cells.cell != 3], design.variables)[0].n == 25


def test_penalties_whose_labels_collide_stay_apart(frame):
    frame["g"] = pd.Categorical(np.resize([1, 11], len(frame)))
    design, _ = read("y ~ s(x, by=g, bs='ad', k=20, m=11)", frame)
    assert len(design.sp_labels) == 22


@pytest.mark.parametrize(
    "right",
    [
        "s(id, bs='re')",
        "s(id, x, bs='re')",
        "s(g, id, bs='re')",
        "s(x, id, bs='fs', k=4)",
        "s(x, id, bs='sz', k=4)",
        "s(id, bs='mrf', xt=list(penalty=S))",
        "te(x, id, bs=c('cr', 're'), k=4)",
        "s(id, bs='re') + s(x, by=id, k=4)",
        "relevel(id, 2) + interaction(g, id) + factor(id)",
    ],
)
def test_ids_of_digits_are_groups_where_only_a_factor_will_do(frame, right):
    def matrix(ids):
        rows = frame.assign(id=np.resize(ids, len(frame)))
        design, _ = read(f"y ~ {right}", rows, objects={"S": np.eye(5)})
        return design.matrix(design.encode(rows[::-1])[0].columns)

    ids = ["007", "07", "1", "12", "7"]
    np.testing.assert_array_equal(matrix(ids), matrix([f"p{id}" for id in ids]))


@pytest.mark.parametrize("right", ["v", "s(x, by=v)", "s(g, v, bs='re')", "s(v, g, bs='fs')"])
def test_digits_are_refused_where_they_may_be_numbers(frame, right):
    with pytest.raises(DataError, match="mostly numbers"):
        read(f"y ~ {right}", frame.assign(v=np.arange(len(frame)).astype(str)))


@pytest.mark.parametrize("formula", ["y ~ v", "y ~ s(v)", "y ~ log(v)", "v ~ x", "y ~ offset(v)"])
@pytest.mark.parametrize("left_out", ["not", "incomplete", "subset"])
def test_a_refusal_of_text_shows_the_unit(frame, formula, left_out):
    frame["v"] = [f"{j},5" for j in range(len(frame) - 1)] + ["kg"]
    if left_out == "incomplete":
        frame.loc[len(frame) - 1, ["x", "y"]] = np.nan
    with pytest.raises(DataError if "log" not in formula else FormulaError, match="'kg'"):
        gam(formula, frame, subset="v != 'kg'" if left_out == "subset" else None)


@pytest.mark.parametrize(
    "right",
    [
        "town",
        "(1 | town)",
        "I(town == 'Zürich')",
        "I(town %in% c('Zürich'))",
        "relevel(town, 'Zürich')",
        "factor(town, levels=c('Zürich', 'Bern'))",
    ],
)
def test_labels_match_in_either_unicode_form(frame, right):
    frame = frame.assign(town=np.where(frame.l, "Zürich", "Bern"), y=frame.y + 3 * frame.l)
    other = frame.assign(town=[unicodedata.normalize("NFD", town) for town in frame.town])
    fit = gam(f"y ~ {right}", frame, method="REML")
    np.testing.assert_allclose(fit.predict(other), fit.fitted)
    np.testing.assert_allclose(gam(f"y ~ {right}", other, method="REML").predict(frame), fit.fitted)


def test_one_label_in_two_unicode_forms_is_noticed(frame):
    frame["town"] = np.resize(["Z\u00fcrich", "Zu\u0308rich", "Bern"], len(frame))
    with pytest.warns(GamWarning, match="Unicode form.*normalize"):
        read("y ~ town", frame)
    assert len(read("y ~ town", frame.assign(town=frame.town.str.normalize("NFC")))[0].names) == 2


def test_knots_outside_a_soap_film_are_counted_and_can_be_dropped(frame):
    knots = {"x": np.tile([0, 1.3, 1.7], 3), "w": np.repeat([1.3, 3, 1.7], 3)}
    options = {"objects": {"square": [{"x": [1, 2, 2, 1], "w": [1, 1, 2, 2]}]}}
    formula = "y ~ s(x, w, bs='sw', xt=list(bnd=square, nmax=20))"
    with pytest.raises(FormulaError, match=r"5 of the 9 knots.*\[0, 3, 4, 5, 6\]"):
        read(formula, frame, knots=knots, **options)
    knots = {name: np.delete(values, [0, 3, 4, 5, 6]) for name, values in knots.items()}
    assert len(read(formula, frame, knots=knots, **options)[0].names) == 5


@pytest.mark.parametrize(
    "right", ["cut(x={}, breaks=3)", "log(z^2, base={})", "ifelse(l, yes={}, no=0)", "f(z, by={})"]
)
@pytest.mark.parametrize("name", ["T", "F", "`T`"])
def test_a_column_named_like_a_truth_value_is_that_column(frame, right, name):
    options = {"functions": {"f": lambda z, by: z * by}}
    found = columns(right.format(name), frame.rename(columns={"x": name.strip("`")}), **options)
    np.testing.assert_array_equal(found, columns(right.format("x"), frame, **options))


@pytest.mark.parametrize(
    "right", ["scale(x, T, F)", "I(l == T)", "ifelse(l, F, T)", "f(x, up=T)", "factor(l, c(T, F))"]
)
def test_truth_values_may_be_short(frame, right):
    options = {"functions": {"f": lambda x, up: x if up is True else -x}}
    full = right.replace("T", "TRUE").replace("F", "FALSE")
    np.testing.assert_array_equal(columns(right, frame, **options), columns(full, frame, **options))


def test_a_flag_is_true_beside_a_column_of_its_name(frame):
    found = columns("poly(T, 2, raw=T)", frame.rename(columns={"x": "T"}))
    np.testing.assert_allclose(found, frame[["x"]].to_numpy() ** [1, 2])


@pytest.mark.parametrize("right", ["T", "I(x * T)", "cut(x=T, breaks=3)", "I(l == `T`)"])
def test_a_forgotten_column_is_not_true(frame, right):
    with pytest.raises(DataError, match="no column 'T'"):
        columns(right, frame)


def test_a_column_is_no_constant(frame):
    with pytest.raises(FormulaError, match="not the name T"):
        columns("s(x, fx=`T`)", frame)
    with pytest.raises(FormulaError, match="only constants"):
        columns("I(i %in% c(T, 2))", frame.assign(T=3))


@pytest.mark.parametrize(
    "formula, options",
    [
        ("v ~ x", {}),
        ("y ~ s(x, by=ordered(v), k=4)", {}),
        ("y ~ v", {"paraPen": {"v": np.eye(1)}}),
        ("y ~ s(v, bs='re', xt=list(S=S))", {"objects": {"S": np.diag([1.0, 2])}}),
    ],
)
def test_text_that_r_sorts_otherwise_is_noticed_where_order_matters(frame, formula, options):
    frame["v"] = np.where(frame.l, "Yes", "no")
    with pytest.warns(GamWarning, match="as 'Yes', 'no'. R would have 'no', 'Yes'"):
        read(formula, frame, **options)
    read(formula, frame.assign(v=frame.v.str.lower()), **options)
    read("y ~ v + s(x, by=v, k=4) + s(z, by=ordered(v, levels=c('Yes', 'no')), k=4)", frame)


def test_a_name_in_another_unicode_form_is_explained(frame):
    with pytest.raises(DataError, match="another Unicode form"):
        read("y ~ \u00e9t\u00e9", frame.rename(columns={"x": "e\u0301te\u0301"}))
    nb = {"a": ["b"], "b": ["a", "e\u0301"], "e\u0301": ["b"]}
    with pytest.raises(DataError, match="another Unicode form"):
        read("y ~ s(g, bs='mrf', xt=list(nb=nb))", frame.replace("c", "\u00e9"), objects={"nb": nb})


@pytest.mark.parametrize("option", ["drop_unused_levels", "drop_intercept"])
def test_a_flag_of_the_fit_is_checked(frame, option):
    with pytest.raises(GamError, match="True or False"):
        gam("y ~ g", frame, **{option: [False] if "levels" in option else "no"})
