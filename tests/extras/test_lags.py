"""Histories are found by time, within groups."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from gamncv import GamError, GamWarning, gam, lags

STEPS = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 12, 13, 14])
TIMES = {
    "numbers": np.arange(15) + 1990,
    "fractions": np.arange(15) / 12 + 1990,
    "months": pd.date_range("2019-11-01", periods=15, freq="MS"),
    "ends of months": pd.date_range("2019-11-01", periods=15, freq="ME"),
    "days into summer": pd.date_range("2021-03-22", periods=15, tz="Europe/Paris"),
    "hours into winter": pd.date_range("2021-10-30 20:00", periods=15, freq="h", tz="Europe/Paris"),
    "text": pd.date_range("2020-02-20", periods=15).strftime("%Y-%m-%d"),
    "ordered": pd.Categorical.from_codes(range(15), list("onmlkjihgfedcba"), ordered=True),
}


@pytest.mark.parametrize("times", TIMES)
def test_shuffled_rows_with_gaps_groups_and_missing_values(times):
    steps, city = np.r_[STEPS, STEPS[3:]], np.repeat(["a", "b"], [12, 9])
    data = pd.DataFrame({"t": TIMES[times][steps], "city": city, "x": np.arange(21.0)})
    data.loc[6, "x"], data.loc[17, "city"] = np.nan, None
    known = dict(zip(zip(data.city, steps, strict=True), data.x, strict=True))
    wanted = np.array([[known.get((c, t - k), np.nan) for k in range(3)] for c, t in known])
    wanted[17] = np.nan
    order = np.random.default_rng(0).permutation(21)
    data = data.iloc[order].set_axis([7] * 21)
    before = data.copy()
    found = lags(data, "x", 2, along="t", by="city")
    assert_array_equal(np.stack(found["x_lags"]), wanted[order])
    assert_array_equal(np.stack(found["lag"]), [[0, 1, 2]] * 21)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_several_exposures_and_sets_of_lags_in_any_container(kind):
    x, z, y = np.random.default_rng(0).normal(size=(3, 30))
    data = lags(kind({"t": range(30), "x": x, "z": z, "y": y}), ["x", "z"], [3, 1], along="t")
    data = lags(data, "y", range(1, 5), along="t", name="back")
    assert type(data) is kind
    assert_array_equal(data["z_lags"][10], z[[9, 7]])
    assert gam("y ~ x_lags + s(back, by=y_lags, k=3)", data, sp=[1], method="REML").n == 26


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"t": [1, 2, 2, 3]}, {}, "repeats a time in 1 row, such as 2.*by="),
        ({}, {"along": "u"}, "no column 'u'"),
        ({"t": [np.nan] * 4}, {}, "No row has"),
        ({"x": list("abcd")}, {}, "holds text"),
        ({"lag": 1}, {}, "name='lag2'"),
        ({"x_lags": 1}, {}, "Rename it"),
        ({}, {"name": "x_lags"}, "another name"),
        ({}, {"lag": (0, 2)}, "a range for"),
        ({}, {"lag": -1}, "whole steps"),
        ({}, {"lag": [0, 0.5]}, "whole steps"),
        ({}, {"lag": [1, 1]}, "repeats"),
        ({}, {"lag": "3D"}, "finite number"),
        ({}, {"lag": 10**13}, "fewer"),
    ],
)
def test_refusals(columns, options, message):
    data = {"t": range(4), "x": range(4)} | columns
    with pytest.raises(GamError, match=message):
        lags(data, **{"exposure": "x", "lag": 1, "along": "t"} | options)


def test_irregular_times_are_refused_and_gaps_in_every_history_warn():
    times = np.random.default_rng(0).random(200)
    with pytest.raises(GamError, match="no regular step"):
        lags({"t": times, "x": times}, "x", 1, along="t")
    with pytest.warns(GamWarning, match="No row has all its lags.* 1 day"):
        lags({"t": pd.bdate_range("2020-01-01", periods=200), "x": times}, "x", 7, along="t")
