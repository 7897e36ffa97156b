import random
import tracemalloc
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gamncv import GamError, nei
from gamncv.errors import NeighbourhoodError
from gamncv.nei import Folds, forecast, groups, kfold, nearest, radius, window
from gamncv.nei.folds import as_neighbourhood
from gamncv.nei.rowsets import RowSets

DATES = pd.date_range("2020-01-01", periods=6)
FRAME = pd.DataFrame(
    {
        "t": np.arange(6),
        "x": np.linspace(0, 100, 6),
        "g": list("aabbcc"),
        "one": 1,
        "gappy": [1, 2, None, 4, 5, 6],
        "wild": [1, 2, np.inf, 4, 5, 6],
        "date": DATES,
        "zoned": DATES.tz_localize("Asia/Tokyo"),
        "age": DATES - DATES[0],
        "lists": [[1]] * 6,
        "mixed": [1, "a", 2.5, date(2020, 1, 1), True, b"b"],
        "decimal": [Decimal(i) for i in range(6)],
        "nullable": pd.array([1, 2, 3, 5, 8, 9], dtype="Float32"),
        "flag": [True, False] * 3,
        "factor": pd.Categorical([3, 1, 2, 3, 1, 2]),
        "blank": ["2020-01-01", "", "NaT"] * 2,
        "complex": np.arange(6) * 1j,
    }
)

MISTAKES = [
    (lambda: window(-1), "whole number, 0 or more"),
    (lambda: window(2.5), "whole number"),
    (lambda: window(True), "whole number"),
    (lambda: window("3D"), "along="),
    (lambda: window("3", "date"), "such as '3D'"),
    (lambda: window("1M", "date"), "write them in days"),
    (lambda: window("12MS", "date"), "write them in days"),
    (lambda: window("-1D", "date"), "not negative"),
    (lambda: window("3D", "t"), "'t' holds numbers"),
    (lambda: window(1, FRAME["t"]), "name of a column"),
    (lambda: window(1, "absent"), "'absent', which the data lack"),
    (lambda: window(1, "g"), "pd.to_datetime"),
    (lambda: window(1, "blank"), "pd.to_datetime"),
    (lambda: window(1, "gappy"), "'gappy' has missing values"),
    (lambda: window(1, "wild"), "infinite"),
    (lambda: window(1, by=[]), "one or more columns"),
    (lambda: window(3), "drops all 6 rows"),
    (lambda: radius("x", -1), "0 or more"),
    (lambda: radius("x", np.nan), "finite"),
    (lambda: radius(["x", "x"], 1), "each of them once"),
    (lambda: radius("x", 1, metric="manhattan"), "'euclidean' or 'haversine'"),
    (lambda: radius("x", 1, metric="haversine"), "two columns"),
    (lambda: radius(["t", "x"], 1, metric="haversine"), "'x' goes beyond 90"),
    (lambda: radius("date", 1), "holds times"),
    (lambda: nearest("x", 50), "drops all 6 rows"),
    (lambda: groups("one"), "drops all 6 rows"),
    (lambda: groups("lists"), "cannot label groups"),
    (lambda: kfold(1), "2 or more"),
    (lambda: kfold(7), "k=6 or less"),
    (lambda: kfold(2, seed=None), "seed"),
    (lambda: forecast("t", 0, 2), "more than zero"),
    (lambda: forecast("t", 1, 0), "later start"),
    (lambda: forecast("t", 1, 2, gap=2), "smaller gap"),
    (lambda: forecast("t", 1, 6), "earlier start"),
    (lambda: forecast("t", "1D", 2), "needs numbers"),
    (lambda: forecast("date", 1, "2020-01-03"), "needs a unit"),
    (lambda: forecast("date", "1D", 3), "holds dates"),
    (lambda: forecast("date", "1D", "soon"), "holds dates"),
    (lambda: forecast("date", "1D", "2020-01-03", gap=1), "both as durations"),
    (lambda: forecast("date", "1D", "2020-01-03T00:00Z"), "time zone"),
    (lambda: forecast("age", "1D", "2020-01-03"), "holds durations"),
    (lambda: forecast("t", 1, 3) | window(1), "predict different rows"),
    (lambda: Folds([[0], [1]], [[0], [0]]) | window(1), "several folds"),
    (lambda: window(1) | 3, "type int"),
    (lambda: forecast("t", 1, 3) & window(1), "predict different rows"),
    (lambda: Folds([[0], [1]], [[0], [0]]) & window(1), "several folds"),
    (lambda: Folds([[1]], [[0]]) & Folds([[2]], [[0]]), "none in common"),
    (lambda: window(1) & 3, "type int"),
    (lambda: window(1) & nei.auto(), "no folds of its own"),
    (lambda: window(1, period="7D"), "both as"),
    (lambda: window("1D", "t", period=7), "both as"),
    (lambda: window(1, period=0), "1 or more"),
    (lambda: window("1D", "t", period="0D"), "more than zero"),
    (lambda: window(1, cycles=2), "with period="),
    (lambda: window(1, period=7, cycles=0), "1 or more"),
    (lambda: Folds([[0], [1]], [[0]]), "2 folds but"),
    (lambda: Folds([[0], [6]], [[0], [1]]), "Fold 1 lists row 6"),
    (lambda: Folds([[-1]], [[0]]), "Count from 0"),
    (lambda: Folds([[2**32]], [[0]]), "out of range"),
    (lambda: Folds([[0.5]], [[0]]), "holds 0.5"),
    (lambda: Folds([[True, False]], [[0]]), "flatnonzero"),
    (lambda: Folds([[[0], [1, 2]]], [[0]]), "flat list"),
    (lambda: Folds([], []), "lists no rows"),
    (lambda: Folds([[0], []], [[], [0]]), "No fold has both"),
    (lambda: Folds([range(6)], [[0]]), "drops all 6 rows"),
    (dict, "lacks 'a'"),
    (lambda: {"a": [1], "ma": [1], "dd": [1]}, "'dd'"),
    (lambda: {"a": [1], "m": [1]}, "without mixing"),
    (lambda: {"k": [1]}, "lacks 'm'"),
    (lambda: {"a": [1], "ma": [1], "d": [1]}, "lacks 'md'"),
    (lambda: {"a": [1], "ma": [1]}, "1 folds for 6 rows"),
    (lambda: {"a": range(6), "ma": range(1, 7)}, "Count from 1"),
    (lambda: {"a": range(2, 8), "ma": range(1, 7)}, "from 1 to 6"),
    (lambda: {"a": [1, 2], "ma": [1, 1]}, "finish at 2"),
    (lambda: {"a": [1, 2], "ma": [2, 1, 2]}, "never decrease"),
    (lambda: {"a": [1, 2], "ma": [1, 2], "d": [1], "md": [1]}, "2 folds but"),
    (lambda: {"a": [1], "ma": [1], "jackknife": "yes"}, "True or False"),
    (lambda: sparse.eye_array(5), "6 rows"),
    (lambda: sparse.eye_array(6, 5), "square"),
    (lambda: sparse.eye_array(6) * np.nan, "missing values"),
    (lambda: np.eye(6), "scipy.sparse"),
]


@pytest.mark.parametrize(("build", "message"), MISTAKES)
def test_a_mistake_is_named(build, message):
    with pytest.raises(NeighbourhoodError, match=message):
        as_neighbourhood(build()).resolve(FRAME)


@pytest.mark.parametrize(
    ("frame", "complete", "message"),
    [
        (FRAME, np.ones(5, dtype=bool), "each of the 6 rows"),
        (FRAME, np.arange(6), "True or False"),
        (FRAME, np.arange(6) == 0, "at least 2 complete rows"),
        (FRAME[["t", "t"]], None, "several columns"),
    ],
)
def test_unusable_data_are_named(frame, complete, message):
    with pytest.raises(NeighbourhoodError, match=message):
        window(1, along="t").resolve(frame, complete)


@pytest.mark.parametrize(
    "rule",
    [
        window(5000),
        radius("t", 5000),
        nearest("t", 5000),
        forecast("t", 1, 10),
        groups("g") | window(1),
    ],
    ids=repr,
)
def test_what_is_too_large_is_refused_before_it_is_allocated(rule):
    frame = pd.DataFrame({"t": np.arange(30_000), "g": np.arange(30_000) % 2})
    tracemalloc.start()
    try:
        with pytest.raises(NeighbourhoodError, match="MAX_ENTRIES"):
            rule.resolve(frame)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 50e6


NAMES = [*FRAME.columns, ["t", "x"], ["g", "flag"]]
AMOUNTS = [0, 1, 2, 2.0, 0.5, np.int8(1), np.float32(2), Fraction(1, 2), 1e-320, 1e99, 10**30]
AMOUNTS += ["1D", "36h", "1ns", "0D", timedelta(1), timedelta.max, np.timedelta64(1, "D")]
STARTS = [*AMOUNTS, "2020-01-03", "9999-01-01", date(2020, 1, 3), DATES[2].tz_localize("UTC")]
ROWS = [[1], [2], [1, 2], [2, 1], [1, 2, 3, 4, 5, 6], np.array([1, 2], dtype=np.uint8)]
SETS = [[[0], [1]], [[1, 2], []], [0, 1], np.eye(2, dtype=int), [range(5)], [[5]]]
JUNK = [None, True, -1, np.nan, np.inf, 10**400, 1j, "", "NaT", b"t", [], [None], [[]], {}, len]
JUNK += [pd.NaT, pd.NA, np.timedelta64("NaT", "s"), np.timedelta64(1, "M"), np.array(1), FRAME]
SIGNATURES = [
    (window, AMOUNTS, NAMES, [None, "g"]),
    (radius, NAMES, AMOUNTS, [None, *NAMES], ["euclidean", "haversine"]),
    (nearest, NAMES, AMOUNTS, [None, *NAMES]),
    (groups, NAMES),
    (kfold, AMOUNTS, AMOUNTS),
    (forecast, NAMES, [1, "1D"], [2, "2D", "2020-01-03"]),
    (forecast, ["t", "date", "zoned", "age"], AMOUNTS, STARTS, [0] * 10 + AMOUNTS),
    (Folds, SETS, SETS),
    (lambda a, ma, d, md: {"a": a, "ma": ma, "d": d, "md": md}, ROWS, ROWS, ROWS, ROWS),
]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("signature", SIGNATURES)
def test_any_input_gives_sound_folds_or_our_own_error(signature, seed):
    rng, (builder, *choices) = random.Random(seed), signature
    resolved = 0
    for _ in range(400):
        arguments = [rng.choice(JUNK if rng.random() < 0.1 else usual) for usual in choices]
        complete = np.array([rng.random() < 0.9 for _ in range(6)])
        try:
            folds = as_neighbourhood(builder(*arguments)).resolve(FRAME, complete)
        except NeighbourhoodError:
            continue
        resolved += 1
        n = complete.sum()
        assert len(folds.drop) == len(folds.predict) > 0, arguments
        assert max(map(len, folds.drop)) < n, arguments
        for rows in *folds.drop, *folds.predict:
            assert rows[0] >= 0 and rows[-1] < n and (np.diff(rows) > 0).all(), arguments
        assert not (folds.correlated and folds.jackknife), arguments
    assert resolved > 0


@pytest.mark.parametrize(
    "rule",
    [
        nei.radius("x", 20),
        nei.nearest("x", 29),
        nei.window(15, along="x"),
        nei.adjacent("g", {"a": ["b"], "b": ["a"]}),
        nei.window(1) | nei.radius("x", 20),
    ],
    ids=repr,
)
def test_a_fold_that_drops_everything_is_refused_before_any_is_listed(rule, monkeypatch):
    for builder in "from_slices", "tidy":
        monkeypatch.setattr(RowSets, builder, None)
    monkeypatch.setattr("scipy.spatial.KDTree.query_pairs", None)
    monkeypatch.setattr("gamncv.nei.spatial.assemble", None)
    with pytest.raises(NeighbourhoodError, match="drops all 30 rows"):
        rule.resolve(pd.DataFrame({"x": np.arange(30), "g": ["a", "b"] * 15}))


def test_a_union_is_counted_before_its_sides_are_listed(monkeypatch):
    monkeypatch.setattr("gamncv.nei.rowsets.MAX_ENTRIES", 200)
    monkeypatch.setattr(RowSets, "from_slices", None)
    with pytest.raises(NeighbourhoodError, match="MAX_ENTRIES"):
        (nei.window(2) | nei.window(2, along="x")).resolve(pd.DataFrame({"x": np.arange(30)}))


@pytest.mark.parametrize(
    "wrong", [None, 1.5, object(), np.array(3), pd.NA], ids=lambda x: type(x).__name__
)
def test_a_table_of_the_wrong_type_is_refused(wrong):
    for use in nei.window(1).resolve, nei.window(1).get_n_splits, nei.groups("x0").get_n_splits:
        with pytest.raises(GamError):
            use(wrong)
