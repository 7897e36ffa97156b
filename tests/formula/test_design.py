import pickle

import numpy as np
import pandas as pd
import pytest

from gamncv.errors import DataError, FormulaError
from gamncv.formula import OFFSET
from tests.support import read

RICH = "y ~ g * scale(z) + poly(w, 2) + factor(i) + s(day, k=5) + s(x, by=l, k=4) + offset(log(w))"


def new_matrix(design, frame, **options):
    return design.matrix(design.encode(frame, **options)[0].columns)


def test_several_predictors_are_laid_out_as_in_mgcv(frame):
    formulas = ["y ~ s(x, k=3)", "~ g + s(z, k=3) + offset(w)", "1 + 2 ~ x + s(w, k=3) - 1"]
    design, sample = read(formulas, frame, offset="z")
    assert " ".join(design.names) == (
        "(Intercept) s(x).1 s(x).2 (Intercept).1 gb.1 gc.1 s.1(z).1 s.1(z).2 x.2 s.2(w).1 s.2(w).2"
    )
    assert [columns.tolist() for columns in design.predictors] == [
        [0, 1, 2, 8, 9, 10],
        [3, 4, 5, 6, 7, 8, 9, 10],
    ]
    assert design.sp_labels == ("s(x)", "s.1(z)", "s.2(w)")
    assert design.terms[-1].predictors == (0, 1)
    np.testing.assert_array_equal(sample.columns[OFFSET], frame[["z", "w"]])


def test_penalties_lie_on_their_terms(frame):
    design, _ = read("y ~ te(x, z, k=3) + s(I(w^.5), by=g, k=4) + g", frame)
    by_level = tuple(f"s(I(w^0.5)):g{level}" for level in "abc")
    assert design.sp_labels == ("te(x,z)1", "te(x,z)2", *by_level)
    places = [(p.sp, p.columns.start, p.repeats * len(p.S)) for p in design.penalties]
    assert places == [(0, 3, 8), (1, 3, 8), (2, 11, 3), (3, 14, 3), (4, 17, 3)]


def test_a_predictor_needs_a_term(frame):
    with pytest.raises(FormulaError, match="Linear predictor 2 has no terms"):
        read(["y ~ x", "~ 0"], frame)


def test_a_term_needs_only_its_own_variables(frame):
    design, sample = read(RICH, frame)
    block = sample.columns
    X = design.matrix(block)
    assert X.flags.c_contiguous
    for term in design.terms[1:]:
        own = {key: block[key] for key in term.inputs}
        np.testing.assert_array_equal(design.term_matrix(term, own), X[:, term.columns])


def test_new_rows_replay_the_training_rows_after_pickling(frame):
    design, sample = read(RICH, frame)
    rows = [41, 2, 5]
    new = frame.iloc[rows, ::-1].drop(columns="y")
    new = new.assign(
        g=pd.Categorical(new["g"], ["c", "other", "a"]),
        i=new["i"].astype(float),
        l=new["l"].astype(int),
    )
    table, _ = pickle.loads(pickle.dumps(design)).encode(new)
    expected = design.matrix(sample.rows(np.array(rows)))
    np.testing.assert_allclose(design.matrix(table.columns), expected, atol=1e-12)
    np.testing.assert_allclose(table.columns[OFFSET][:, 0], np.log(new["w"]))


def test_the_design_holds_no_rows(frame):
    formula = "y ~ g * scale(z) + poly(w, 2) + day"
    few, many = (read(formula, data)[0] for data in (frame, pd.concat([frame] * 100)))
    assert len(pickle.dumps(many)) < 1.1 * len(pickle.dumps(few))


def test_incomplete_new_rows_are_marked(frame):
    design, _ = read(RICH, frame)
    new = frame.iloc[:4].copy()
    new.loc[0, "g"], new.loc[2, "day"], new.loc[3, "y"] = None, pd.NaT, np.nan
    table, complete = design.encode(new)
    assert (table.n, complete.tolist()) == (2, [False, True, False, True])
    for nothing in (new.assign(g=None, day=None), new.iloc[:0]):
        assert new_matrix(design, nothing).shape == (0, len(design.names))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: d.assign(g="new"), "never saw: 'new'"),
        (lambda d: d.assign(i=7), "never saw: '7'"),
        (lambda d: d.drop(columns="x"), "no column 'x'"),
        (lambda d: d.assign(x="1,5"), "held numbers.*'1,5'"),
        (lambda d: d.assign(w=0), "infinite"),
        (lambda d: d.assign(day=3.0), "to_datetime"),
        (lambda d: d.assign(day=d["day"].dt.tz_localize("UTC")), r"tz_localize\(None\)"),
    ],
)
def test_faults_in_new_data(frame, change, message):
    design, _ = read(RICH, frame)
    with pytest.raises(DataError, match=message):
        design.encode(change(frame))


def test_excluded_terms_need_no_columns(frame):
    design, _ = read("y ~ x + g + s(day, k=5) + s(x, k=4)", frame)
    new = frame[["x"]].assign(g="new")
    X = new_matrix(design, new, exclude=["g", "s(day)"])
    kept = np.r_[0:2, 8:11]
    assert np.isfinite(X).all()
    np.testing.assert_array_equal(X[:, kept], new_matrix(design, frame)[:, kept])
    with pytest.raises(FormulaError, match=r"Did you mean 's\(day\)'"):
        design.encode(frame, exclude=["s(days)"])


def test_an_offset_array_is_never_a_silent_zero(frame):
    design, _ = read("y ~ x", frame, offset=frame["z"])
    with pytest.raises(DataError, match="offset='name'"):
        design.encode(frame)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_the_same_instant_gives_the_same_row(frame, unit):
    frame["day"] = (frame["day"] + pd.Timedelta(seconds=7)).dt.tz_localize("UTC")
    design, _ = read("y ~ s(day)", frame)
    moved = frame.assign(day=frame["day"].dt.tz_convert("Asia/Tokyo").dt.as_unit(unit))
    np.testing.assert_array_equal(new_matrix(design, moved), new_matrix(design, frame))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("convert", [list, pd.to_datetime])
def test_knots_may_be_dates(frame, zone, convert):
    ends = ["2021-01-01", "2022-01-01"]
    frame["day"] = frame["day"].dt.tz_localize(zone)
    design, _ = read("y ~ s(day, bs='cc', k=4)", frame, knots={"day": convert(ends)})
    X = new_matrix(design, pd.DataFrame({"day": pd.to_datetime(ends).tz_localize(zone)}))
    np.testing.assert_allclose(X[0], X[1], atol=1e-10)


@pytest.mark.parametrize(
    "knots, error, message",
    [
        ({"z": [0, 1]}, FormulaError, "no smooth uses"),
        ([0, 1], FormulaError, "dict"),
        ({"x": ["a", "b"]}, DataError, "Give numbers"),
        ({"x": [0, None]}, DataError, "missing"),
        ({"day": [0, 1]}, DataError, "Give dates"),
        ({"day": ["soon", "later"]}, DataError, "Cannot read"),
    ],
)
def test_faults_in_knots(frame, knots, error, message):
    with pytest.raises(error, match=message):
        read("y ~ z + s(x, bs='cc') + s(day, bs='cc')", frame, knots=knots)
