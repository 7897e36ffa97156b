import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gamncv import nei
from gamncv.nei.folds import as_neighbourhood

FRAME = pd.DataFrame({"day": [0, 1, 2, 3], "x": [0, 1, 5, 6], "g": list("aabb")})
EACH = [[0], [1], [2], [3]]
PAIRS = [[0, 1], [0, 1], [2, 3], [2, 3]]
PAIRS_IN_MGCV = {"a": [1, 2, 1, 2, 3, 4, 3, 4], "ma": [2, 4, 6, 8]}


def test_any_lists_become_sorted_sets():
    folds = nei.Folds([[3, 1, 3], range(2), {2}, pd.Series([1.0])], np.array([0, 3, 3, 1]))
    assert len(folds) == 4
    assert folds.drop_ptr.tolist() == [0, 2, 4, 5, 6]
    assert folds.drop_rows.tolist() == [1, 3, 0, 1, 2, 1]
    assert folds.predict_ptr.tolist() == [0, 1, 2, 3, 4]
    assert folds.predict_rows.tolist() == [0, 3, 3, 1]
    assert folds.drop[-2].tolist() == [2]
    assert nei.Folds(folds.drop, list(folds.predict)) == folds


def test_incomplete_rows_go_and_so_do_folds_left_empty(listed):
    folds = nei.Folds(drop=[[0, 1, 2], [1], [2, 3], [3], []], predict=[[2], [0], [1], [1, 3], [0]])
    found = folds.resolve(FRAME, np.array([True, False, True, True]))
    assert listed(found) == [([0, 1], [1]), ([2], [2])]


KINDS = [
    (None, "jackknife"),
    (nei.window(0), "jackknife"),
    (nei.groups("day"), "jackknife"),
    (nei.Folds(EACH, EACH), "jackknife"),
    (sparse.csr_array((4, 4)), "jackknife"),
    ({**PAIRS_IN_MGCV, "jackknife": True}, "jackknife"),
    (nei.window(1), "correlated"),
    (nei.radius("x", 1), "correlated"),
    (nei.nearest("x", 1), "correlated"),
    (nei.groups("g"), "correlated"),
    (nei.groups("g") | nei.window(0), "correlated"),
    (nei.Folds(PAIRS, EACH), "correlated"),
    (nei.Folds(PAIRS[::-1], EACH[::-1]), "correlated"),
    (PAIRS_IN_MGCV, "correlated"),
    (sparse.eye_array(4, k=1), "correlated"),
    (nei.kfold(2), None),
    (nei.kfold(2) | nei.window(0), None),
    (nei.forecast("day", 1, 2), None),
    (nei.Folds(PAIRS[1:3], PAIRS[1:3]), None),
    (nei.Folds(PAIRS[:3], EACH[:3]), None),
    (nei.Folds(EACH[:3], EACH[:3]), None),
    (nei.Folds(PAIRS[::-1], EACH), None),
    (nei.Folds(PAIRS, [[0], [0], [2], [3]]), None),
    ({**PAIRS_IN_MGCV, "jackknife": False}, None),
    ({"a": [1, 2, 3, 4], "ma": [2, 4], "d": [1, 2, 3, 4], "md": [2, 4], "jackknife": True}, None),
]


@pytest.mark.parametrize(("given", "kind"), KINDS)
def test_what_folds_say_about_uncertainty(given, kind):
    folds = as_neighbourhood(given).resolve(FRAME)
    for each in folds, folds.resolve(FRAME):
        assert each.correlated is (kind == "correlated")
        assert each.jackknife is (kind == "jackknife")


@pytest.mark.parametrize("given", [given for given, _ in KINDS])
def test_rules_and_their_read_only_folds_survive_pickling(given):
    rule = as_neighbourhood(given)
    copy = pickle.loads(pickle.dumps(rule))
    assert copy == rule and hash(copy) == hash(rule)
    folds = pickle.loads(pickle.dumps(copy.resolve(FRAME)))
    assert folds == rule.resolve(FRAME)
    arrays = folds.drop_ptr, folds.drop_rows, folds.predict_ptr, folds.predict_rows
    assert [array.dtype for array in arrays] == [np.int64, np.int32] * 2
    assert not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize(
    "text",
    [
        "window(7)",
        "window(7, along='day')",
        "window('3D', along='date', by=['g', 's'])",
        "radius(['lon', 'lat'], 2.5, by='g', metric='haversine')",
        "nearest('x', 4)",
        "groups('g') | window(0)",
        "kfold(5, seed=2)",
        "forecast('day', 7, 100)",
        "forecast('date', '7D', '2015-01-01', gap='1D')",
    ],
)
def test_a_builder_prints_as_it_was_called(text):
    assert repr(eval(text, dict(vars(nei)))) == text
