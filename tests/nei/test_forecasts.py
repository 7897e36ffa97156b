import numpy as np
import pandas as pd
import pytest

from gamncv import nei


def by_definition(t, horizon, start, gap=0):
    folds = [
        (np.flatnonzero(t >= begin - gap), np.flatnonzero((t >= begin) & (t < begin + horizon)))
        for begin in np.arange(start, t.max() + 1, horizon)
    ]
    return [(drop.tolist(), predict.tolist()) for drop, predict in folds if len(predict)]


@pytest.mark.parametrize(("horizon", "gap"), [(1, 0), (7, 0), (5, 3), (100, 1)])
def test_periods_are_predicted_from_their_past(messy, listed, horizon, gap):
    frame, complete = messy
    expected = by_definition(frame["t"].to_numpy()[complete], horizon, 15, gap)
    frame["zoned"] = frame["date"].dt.tz_localize("America/New_York")  # clocks change on day 17
    frame["age"] = frame["date"] - pd.Timestamp("2020-02-20")
    frame["text"] = frame["date"].dt.strftime("%Y-%m-%d")
    for rule in (
        nei.forecast("t", horizon, 15, gap),
        nei.forecast("date", f"{horizon}D", np.datetime64("2020-03-06"), f"{gap}D"),
        nei.forecast("text", f"{horizon}D", "2020-03-06", f"{gap}D"),
        nei.forecast("zoned", f"{horizon}D", "2020-03-06", f"{gap}D"),
        nei.forecast("zoned", f"{horizon}D", "2020-03-06 05:00+00:00", f"{gap}D"),
        nei.forecast("age", pd.Timedelta(days=horizon), "15D", f"{gap}D"),
    ):
        assert listed(rule.resolve(frame, complete)) == expected, rule


def test_rounding_moves_no_row_across_a_boundary(listed):
    steps = np.arange(100)
    folds = nei.forecast("t", 0.1, start=0.3, gap=0.07).resolve(pd.DataFrame({"t": steps / 100}))
    assert listed(folds) == by_definition(steps, 10, 30, 7)


def test_hours_are_elapsed_time_when_the_clocks_change(listed):
    times = pd.date_range("2021-10-29", periods=120, freq="h", tz="Europe/London")
    folds = nei.forecast("time", "6h", times[24]).resolve(pd.DataFrame({"time": times}))
    assert listed(folds) == by_definition(np.arange(120), 6, 24)
