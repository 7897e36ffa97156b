import numpy as np
import pandas as pd
import pytest

from gamncv import nei
from gamncv.errors import NeighbourhoodError

NB = {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"], "island": []}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    regions = rng.choice(["a", "b", "d", "island"], 40)
    return pd.DataFrame({"region": regions, "year": rng.integers(4, size=40)})


@pytest.mark.parametrize("by", [None, "year"])
def test_each_row_loses_its_region_and_the_neighbours(frame, by):
    folds = nei.adjacent("region", NB, by=by).resolve(frame)
    assert folds.correlated
    for dropped, predicted in zip(folds.drop, folds.predict, strict=True):
        for region, year in frame.to_numpy()[predicted]:
            near = frame.region.isin([region, *NB[region]]) & ((frame.year == year) | (by is None))
            assert list(dropped) == list(np.flatnonzero(near))


def test_positions_and_numeric_names_mean_the_same(frame):
    expected = nei.adjacent("region", NB).resolve(frame)
    positions = {"a": 2, "b": np.array([1.0, 3.0]), "c": [2, 4], "d": [3], "island": [0]}
    assert nei.adjacent("region", positions).resolve(frame) == expected
    numbered = frame.assign(region=frame.region.map({name: 1.0 * j for j, name in enumerate(NB)}))
    by_number = {0: [1], 1: [0, 2], 2: [1, 3], 3: [2], 4: []}
    assert nei.adjacent("region", by_number).resolve(numbered) == expected


@pytest.mark.parametrize(
    ("nb", "message"),
    [
        ([[2], [1]], "must be a dict"),
        ({"a": ["z"]}, "not one of its keys"),
        ({"a": [0, 1], "b": [1]}, "Positions run from 1 to 2"),
        ({1: [], "1": []}, "two keys"),
        ({"a": ["b"], "b": ["a"], "d": []}, "'island', which `nb` lacks"),
    ],
)
def test_bad_lists(frame, nb, message):
    with pytest.raises(NeighbourhoodError, match=message):
        nei.adjacent("region", nb).resolve(frame)
