from itertools import combinations

import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gamncv import nei
from gamncv.nei.folds import as_neighbourhood

RULES = [
    nei.window(2, along="t", by="s"),
    nei.radius(["x", "z"], 1),
    nei.nearest("u", 2),
    nei.groups("g"),
    nei.kfold(9),
    sparse.eye_array(60, k=7),
]


@pytest.mark.parametrize(("a", "b"), list(combinations(RULES, 2)))
def test_a_union_drops_what_either_side_does(messy, dropped, a, b):
    expected = dropped(a, *messy) | dropped(as_neighbourhood(b), *messy)
    assert_array_equal(dropped(a | b, *messy), expected)
    assert_array_equal(dropped(b | a, *messy), expected)


def test_rows_that_share_both_folds_share_one(messy):
    assert len((nei.groups("g") | nei.groups("s")).resolve(*messy)) == 6


def test_sides_may_predict_only_some_rows_if_they_agree(listed):
    rule = nei.Folds([[0]], [[1, 3]]) | nei.Folds([[3], [2]], [[3], [1]])
    folds = rule.resolve(pd.DataFrame(index=range(5)))
    assert listed(folds) == [([0, 3], [3]), ([0, 2], [1])]


def test_a_union_reads_each_column_once():
    rule = nei.window(1, "t", by="g") | nei.groups("g") | nei.radius(["x", "t"], 1, by="s")
    assert rule.columns == ("t", "g", "x", "s")
