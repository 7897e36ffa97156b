from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gamncv import nei


def within(values, reach):
    values = np.asarray(values)
    return np.abs(values[:, None] - values) <= reach


def within_steps(values, h, same):
    """Pairs in one group that are at most h of the group's distinct values apart."""
    rank = [len(set(values[same[i] & (values < value)])) for i, value in enumerate(values)]
    return same & within(rank, h)


@pytest.mark.parametrize("h", [0, 1, 4])
@pytest.mark.parametrize("along", [None, "t", "date"])
def test_a_count_steps_through_distinct_values(messy, grouping, dropped, h, along):
    (frame, complete), (by, same) = messy, grouping
    values = frame["t"].to_numpy()[complete] if along else np.arange(complete.sum())
    found = dropped(nei.window(h, along, by), frame, complete)
    assert_array_equal(found, within_steps(values, h, same))


@pytest.mark.parametrize("h", ["3D", "80h", timedelta(days=3), np.timedelta64(3, "D")])
def test_a_duration_measures_time(messy, grouping, dropped, h):
    (frame, complete), (by, same) = messy, grouping
    found = dropped(nei.window(h, "date", by), frame, complete)
    assert_array_equal(found, same & within(frame["t"][complete], 3))


STORAGE = {
    "seconds": lambda dates: dates.dt.as_unit("s"),
    "nanoseconds": lambda dates: dates.dt.as_unit("ns"),
    "across summer time": lambda dates: dates.dt.tz_localize("Europe/London"),
    "zoned objects": lambda dates: dates.dt.tz_localize("Europe/London").astype(object),
    "date objects": lambda dates: dates.dt.date,
    "text": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "periods": lambda dates: dates.dt.to_period("D"),
    "categories": lambda dates: dates.astype("category"),
    "durations": lambda dates: dates - dates.min(),
    "duration objects": lambda dates: (dates - dates.min()).astype(object),
    "arrow timestamps": lambda dates: dates.astype("timestamp[ms][pyarrow]"),
    "arrow dates": lambda dates: dates.dt.date.astype("date32[pyarrow]"),
}


@pytest.mark.parametrize("store", STORAGE.values(), ids=STORAGE)
@pytest.mark.parametrize("h", [3, "3D"])
def test_dates_may_be_stored_in_any_way(dropped, store, h):
    day = np.random.default_rng(0).permutation(300)
    dates = pd.Series(pd.Timestamp("2021-03-01") + pd.to_timedelta(day, unit="D"))
    found = dropped(nei.window(h, along="date"), pd.DataFrame({"date": store(dates)}))
    assert_array_equal(found, within(day, 3))


@pytest.mark.parametrize("hours", [2, 24])
def test_hours_are_elapsed_time_when_the_clocks_change(dropped, hours):
    times = pd.date_range("2021-10-29", periods=120, freq="h", tz="Europe/London")
    found = dropped(nei.window(f"{hours}h", along="time"), pd.DataFrame({"time": times}))
    assert_array_equal(found, within(np.arange(120), hours))


def test_an_ordered_factor_keeps_its_own_order(dropped):
    seasons = pd.Categorical.from_codes([2, 0, 3, 1], ["spr", "sum", "aut", "win"], ordered=True)
    found = dropped(nei.window(1, along="season"), pd.DataFrame({"season": seasons}))
    assert_array_equal(found, within(seasons.codes, 1))


def test_integers_too_large_for_floats_stay_distinct(dropped):
    found = dropped(nei.window(1, along="t"), pd.DataFrame({"t": 2**60 + np.arange(6)}))
    assert_array_equal(found, within(np.arange(6), 1))


def test_ties_share_a_fold_and_folds_run_in_time_within_groups(listed):
    frame = pd.DataFrame({"t": [9, 1, 5, 5, 2, 1], "g": list("aaaabb")})
    assert listed(nei.window(1, "t", by="g").resolve(frame)) == [
        ([1, 2, 3], [1]),
        ([0, 1, 2, 3], [2, 3]),
        ([0, 2, 3], [0]),
        ([4, 5], [5]),
        ([4, 5], [4]),
    ]


def test_a_window_wider_than_its_group_drops_the_group(messy, dropped):
    for h in 10**30, "50000D":
        wide = nei.window(h, along="date", by="g")
        assert_array_equal(dropped(wide, *messy), dropped(nei.groups("g"), *messy))


@pytest.mark.parametrize("messy", [0], indirect=True)
@pytest.mark.parametrize(("h", "period", "cycles"), [(0, 7, 1), (1, 5, 2), (2, 4, 2), (1, 9, 99)])
def test_a_seasonal_window_drops_each_lag(messy, grouping, dropped, h, period, cycles):
    (frame, complete), (by, same) = messy, grouping
    t = frame["t"].to_numpy()[complete]
    steps = np.array([np.unique(t[rows]).searchsorted(t[i]) for i, rows in enumerate(same)])
    for rule, place in [
        (nei.window(h, None, by, period, cycles), np.tril(same).sum(axis=1)),
        (nei.window(h, "t", by, period, cycles), steps),
        (nei.window(f"{h}D", "date", by, f"{period}D", cycles), t),
    ]:
        off = (place[:, None] - place)[..., None] - period * np.arange(-cycles, cycles + 1)
        assert_array_equal(dropped(rule, *messy), same & (np.abs(off) <= h).any(axis=2))
        assert eval(repr(rule), vars(nei)) == rule


def test_seasons_in_days_follow_the_local_clock():
    frame = pd.DataFrame({"date": pd.date_range("2021-03-20", periods=20, tz="Europe/Paris")})
    folds = nei.window("0D", "date", period="7D", cycles=10**30).resolve(frame)
    assert folds.drop[3].tolist() == [3, 10, 17]
