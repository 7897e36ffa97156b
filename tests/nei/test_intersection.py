from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gamncv import nei
from gamncv.errors import NeighbourhoodError
from gamncv.nei import conditions, rowsets
from gamncv.nei.automatic import directions
from gamncv.nei.folds import as_neighbourhood

RULES = [
    nei.window(4, along="t", by="s"),
    nei.window("1D", along="date", period="7D", cycles=2),
    nei.radius(["x", "z"], 2, by="s"),
    nei.radius(["x", "z"], 300, metric="haversine") | nei.window(1, period=5),
    nei.nearest("u", 9),
    nei.adjacent("g", {"a": ["b"], "b": ["a"], "c": []}),
    nei.groups("g"),
    nei.kfold(3),
    sparse.eye_array(60, k=7),
]


@pytest.mark.parametrize("messy", [0], indirect=True)
def test_an_intersection_drops_what_both_sides_do(messy, dropped, monkeypatch):
    monkeypatch.setattr(conditions, "BATCH", 100)
    alone = [(rule, dropped(as_neighbourhood(rule), *messy)) for rule in RULES]
    for (a, by_a), (b, by_b) in combinations(alone, 2):
        assert_array_equal(dropped(b & a, *messy), by_a & by_b)
    (a, A), (b, B), (c, C), (d, D) = alone[:4]
    assert_array_equal(dropped(a & (b | c) & d, *messy), A & (B | C) & D)
    assert_array_equal(dropped(a & b | c, *messy), A & B | C)


def test_neither_side_is_listed(monkeypatch):
    day, x = np.divmod(np.arange(2000), 40)
    frame = pd.DataFrame({"day": day, "x": x, "u": x + day / 1000})
    monkeypatch.setattr(rowsets, "MAX_ENTRIES", 9 * len(frame))
    for side in nei.window(5, along="day"), nei.radius("u", 1.5):
        with pytest.raises(NeighbourhoodError, match="MAX_ENTRIES"):
            side.resolve(frame)
    folds = (nei.window(1, along="day") & nei.radius("u", 1.5)).resolve(frame)
    assert folds.drop.sizes.max() == 9 and folds.correlated
    with pytest.raises(NeighbourhoodError, match="MAX_ENTRIES"):
        (nei.window(2, along="day") & nei.radius("u", 1.5)).resolve(frame)


def test_what_an_intersection_says_of_itself(messy):
    a, b, c = nei.window(1, "t"), nei.radius("x", 1), nei.groups("g")
    for rule in (a | b) & c, a | b & c, a & (b | c), a & b | c:
        assert eval(repr(rule), vars(nei)) == rule
    assert [d.coordinates for d in directions(a & b)] == [("t",), ("x",)]
    assert (b & c).within == ("g",) and (a & c).within == ()
    assert not (a & nei.kfold(2)).resolve(*messy).correlated
    assert (a & nei.window(0)).resolve(*messy).jackknife
