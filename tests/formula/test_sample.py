import numpy as np
import pandas as pd
import pytest

from gamncv.errors import DataError, FormulaError
from gamncv.formula import OFFSET, RESPONSE, WEIGHTS
from tests.support import read


def test_one_mask_keeps_everything_aligned(frame):
    frame.index = pd.MultiIndex.from_arrays([frame["i"].to_numpy(), [0] * len(frame)])
    for row, name in enumerate(["y", "x", "g", "w", "day", "x"]):
        frame.iloc[row, frame.columns.get_loc(name)] = None
    offset = np.arange(60.0)
    offset[6] = np.nan
    _, sample = read("y ~ s(x) + g + offset(z)", frame, weights="w", offset=offset, also=["day"])

    assert sample.missing == {"y": 1, "x": 2, "g": 1, "w": 1, "day": 1, "offset=": 1}
    assert sample.complete.tolist() == [False] * 7 + [True] * 53
    assert sample.index.equals(frame.index)
    kept, columns = frame.iloc[7:], sample.columns
    np.testing.assert_array_equal(columns[RESPONSE], kept["y"])
    np.testing.assert_array_equal(columns[WEIGHTS], kept["w"])
    np.testing.assert_array_equal(columns[OFFSET][:, 0], kept["z"] + offset[7:])


def test_unused_columns_are_never_looked_at(frame):
    untidy = pd.concat([frame.assign(empty=np.nan, odd=1j), frame[["z"]]], axis=1)
    assert read("y ~ x", untidy)[1].complete.all()


def test_the_frame_is_neither_changed_nor_shared(frame):
    frame["g"] = frame["g"].astype("category")
    before, weights = frame.copy(deep=True), np.ones(len(frame))
    _, sample = read("y ~ x + I(z) + g + day", frame, weights=weights)
    pd.testing.assert_frame_equal(frame, before)

    columns = sample.columns
    pairs = [(columns[RESPONSE], frame["y"]), (columns["x"], frame["x"])]
    pairs += [(columns["I(z)"], frame["z"]), (columns[WEIGHTS], weights)]
    pairs += [(columns["g"].codes, frame["g"].array.codes)]
    assert not any(np.shares_memory(ours, theirs) for ours, theirs in pairs)


@pytest.mark.parametrize(
    "left, expected",
    [
        ("log(x)", lambda d: np.log(d["x"])),
        ("l", lambda d: d["l"]),
        ("z > 0", lambda d: d["z"] > 0),
        ("cbind(i, 5 - i)", lambda d: np.c_[d["i"], 5 - d["i"]]),
    ],
)
def test_numeric_responses(frame, left, expected):
    design, sample = read(f"{left} ~ 1", frame)
    y = sample.columns[RESPONSE]
    assert (design.response, y.dtype) == (left, float)
    np.testing.assert_allclose(y, expected(frame))


def test_a_text_response_is_categorical(frame):
    y = read("g ~ x", frame)[1].columns[RESPONSE]
    assert (list(y.categories), list(y)) == (["a", "b", "c"], list(frame["g"]))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: d.rename(columns={"x": "X"}), "no column 'x'. Did you mean 'X'"),
        (lambda d: d.rename(columns={"z": "x"}), "2 columns under the name 'x'"),
        (lambda d: d.set_index("x"), "reset_index"),
        (lambda d: d.assign(x=np.where(d["l"], np.inf, 1)), "x is infinite in 12 rows"),
        (lambda d: d.assign(x=None), "No row is complete: of 60 rows, 'x' lacks 60"),
        (lambda d: d.iloc[:0], "no rows"),
    ],
)
def test_faults_in_the_data(frame, change, message):
    with pytest.raises(DataError, match=message):
        read("y ~ x", change(frame))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weights": "z"}, "negative"),
        ({"weights": np.zeros(60)}, "zero"),
        ({"weights": np.full(60, np.inf)}, "infinite"),
        ({"weights": [1, 2]}, "length 2, but the data have 60 rows"),
        ({"weights": pd.Series(1.0, index=range(59, -1, -1))}, "index differs"),
        ({"weights": "g"}, "must be numbers"),
        ({"offset": "g"}, "must be numbers"),
        ({"offset": 1.0}, "length 1"),
        ({"also": ["site"]}, "no column 'site'"),
    ],
)
def test_faults_in_the_arguments(frame, options, message):
    with pytest.raises(DataError, match=message):
        read("y ~ x", frame, **options)


def test_a_column_cannot_share_an_expressions_label(frame):
    with pytest.raises(FormulaError, match="two different things"):
        read("y ~ log(x) + `log(x)`", frame.rename(columns={"z": "log(x)"}))
