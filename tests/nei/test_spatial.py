import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from gamncv import nei


def distances(frame):
    return cdist(frame, frame)


@pytest.mark.parametrize(("columns", "r"), [(["x", "z"], 0), (["x", "z"], 2), (["u"], 0.1)])
def test_radius_matches_all_pairwise_distances(messy, grouping, dropped, columns, r):
    (frame, complete), (by, same) = messy, grouping
    found = dropped(nei.radius(columns, r, by), frame, complete)
    assert_array_equal(found, same & (distances(frame[columns][complete]) <= r))


@pytest.mark.parametrize(("origin", "dtype"), [(0, "float64"), (5e6, "float64"), (40, "float32")])
@pytest.mark.parametrize("squared", [1, 2, 8, 25])
def test_a_distance_of_exactly_r_counts_on_a_grid(dropped, origin, dtype, squared):
    cells = np.indices((12, 12)).reshape(2, -1).T
    frame = pd.DataFrame(origin + 0.1 * cells, columns=["x", "z"]).astype(dtype)
    found = dropped(nei.radius(["x", "z"], 0.1 * np.sqrt(squared)), frame)
    assert_array_equal(found, cdist(cells, cells, "sqeuclidean") <= squared)


@pytest.mark.parametrize("r", [500, 4000, 15000])
def test_haversine_measures_great_circles(dropped, r):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"lon": rng.uniform(-180, 180, 150), "lat": rng.uniform(-90, 90, 150)})
    lon, lat = np.radians(frame.to_numpy().T)
    hav = np.sin((lat[:, None] - lat) / 2) ** 2
    hav += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    found = dropped(nei.radius(["lon", "lat"], r, metric="haversine"), frame)
    assert_array_equal(found, 2 * 6371 * np.arcsin(np.sqrt(hav)) <= r)


def test_one_place_may_have_several_longitudes(dropped):
    frame = pd.DataFrame({"lon": [-180, 180, 10, 75], "lat": [20, 20, 90, 90]})
    found = dropped(nei.radius(["lon", "lat"], 0, metric="haversine"), frame)
    assert_array_equal(found, np.kron(np.eye(2), np.ones((2, 2))))


def test_groups_stay_apart_however_large_the_radius(messy, dropped):
    wide = nei.radius(["x", "z"], 1e50, by="g")
    assert_array_equal(dropped(wide, *messy), dropped(nei.groups("g"), *messy))


@pytest.mark.parametrize("columns", [["x", "z"], ["x"], ["u", "z"]])
@pytest.mark.parametrize("k", [0, 3, 12])
def test_nearest_drops_the_row_and_k_others_none_further_than_the_rest(
    messy, grouping, dropped, columns, k
):
    (frame, complete), (by, same) = messy, grouping
    found = dropped(nei.nearest(columns, k, by), frame, complete)
    distance = distances(frame[columns][complete])
    assert found.diagonal().all() and not (found & ~same).any()
    assert_array_equal(found.sum(axis=1), np.minimum(k + 1, same.sum(axis=1)))
    furthest_dropped = distance.max(axis=1, where=found, initial=0)
    assert (furthest_dropped <= distance.min(axis=1, where=same & ~found, initial=np.inf)).all()


@pytest.mark.parametrize("by", [None, "g"])
def test_nearest_breaks_ties_without_regard_to_row_order(dropped, by):
    frame = pd.DataFrame(np.indices((9, 9)).reshape(2, -1).T, columns=["x", "z"])
    frame["g"] = np.arange(81) % 4
    order, rule = np.random.default_rng(0).permutation(81), nei.nearest(["x", "z"], 6, by)
    assert_array_equal(dropped(rule, frame.iloc[order]), dropped(rule, frame)[np.ix_(order, order)])


@pytest.mark.parametrize("rule", [nei.radius(["x", "z"], 0.03), nei.nearest(["x", "z"], 10)])
def test_a_run_of_folds_touches_few_rows(rule):
    frame = pd.DataFrame(np.random.default_rng(0).random((4000, 2)), columns=["x", "z"])
    folds = rule.resolve(frame)
    # In a random order these 250 folds would touch about 2000 rows.
    assert len(np.unique(np.concatenate(folds.drop[1000:1250]))) < 500
