"""`stretches` lists, and `draw` marks, where a band excludes its null value."""

import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, draw, stretches
from tests.results.test_draw import marked, reported
from tests.results.test_effects import fitted

VALUES = np.array([2, 2, np.nan, 2, -2, -2, 0, 2])


def test_stretches_end_at_gaps_and_changes_of_sign_in_any_order_of_rows():
    days = pd.date_range("2020-01-01", periods=8, tz="Europe/London")
    curves = [reported("slope", sign * VALUES, day=days, start=sign) for sign in (1, -1)]
    found = stretches(pd.concat(curves).sample(frac=1, random_state=0))
    assert list(found)[2:] == ["covariate", "start_", "start", "end", "direction"]
    assert found["start"].tolist() == list(days[[0, 3, 4, 7]]) * 2
    assert found["end"].tolist() == list(days[[1, 3, 5, 7]]) * 2
    assert "".join(found["direction"].str[0]) == "bbab" + "aaba"


def test_ratios_are_compared_with_one_and_means_with_a_given_value():
    values, x = [0.6, 1, 3], [1, 2, 3]
    assert stretches(reported("ratio", values, x=x))["direction"].tolist() == ["below", "above"]
    assert stretches(reported("mean", values, x=x), null=2)["end"].tolist() == [2, 3]
    assert stretches(reported("slope", [0, 0, 0], x=x)).empty


def test_the_marks_on_each_term_are_its_stretches():
    frame = fitted("y ~ g + s(x, by=g) + s(z)").derivatives(["s(x):ga", "s(z)"], n=40)
    marks = [line for ax in draw(frame, mark=True).axes for line in marked(ax, "excludes")]
    found = stretches(frame)
    assert len(found) > 1
    assert np.array_equal([line.get_xdata()[[0, -1]] for line in marks], found[["start", "end"]])


def test_what_has_no_stretches_is_refused():
    for frame, message in [
        (reported("mean", VALUES, x=range(8)), "null=0"),
        (reported("slope", [1, 2], g=["a", "b"]), "a number or a date"),
        (reported("slope", [1, 2], x=[1, 1]), "several rows"),
        (reported("slope", range(9), x=range(9), z=range(9)), "Choose one with x="),
    ]:
        with pytest.raises(GamError, match=message):
            stretches(frame)
