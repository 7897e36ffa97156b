from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gamncv.errors import DataError
from gamncv.formula import as_frame
from tests.support import read

NUMBERS = [1, 2, None, 4]
WORDS = ["b", "a", None, "b"]
TRUTHS = [True, False, None, True]
DATES = [date(1970, 1, 2), date(1970, 1, 3), None, date(1970, 1, 5)]


def learned(values):
    design, sample = read("y ~ v", as_frame({"y": [0.0, 1.0, 2.0, 3.0], "v": values}))
    assert sample.missing == {"v": 1}
    return design.variables["v"].kind, list(sample.columns["v"])


@pytest.mark.parametrize(
    "dtype", [object, "float32", "Int64", "Float64", "int64[pyarrow]", "Sparse[float64]"]
)
def test_numbers(dtype):
    assert learned(pd.Series(NUMBERS, dtype=dtype)) == ("number", [1, 2, 4])


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string",
        "string[pyarrow]",
        "category",
        pd.ArrowDtype(pa.string()),
        pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
    ],
)
def test_text(dtype):
    assert learned(pd.Series(WORDS, dtype=dtype)) == ("factor", ["b", "a", "b"])


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]"])
def test_booleans(dtype):
    assert learned(pd.Series(TRUTHS, dtype=dtype)) == ("factor", ["TRUE", "FALSE", "TRUE"])


@pytest.mark.parametrize(
    "values, kind",
    [
        ([Decimal(1), 2, pd.NA, 4.0], "number"),
        (np.ma.masked_equal([1, 2, 3, 4], 3), "number"),
        (DATES, "date"),
        (pd.Series(DATES, dtype="date32[pyarrow]"), "date"),
        (pl.Series(DATES), "date"),
        (np.array(DATES, dtype="datetime64[D]"), "date"),
        (pd.to_datetime(DATES).to_period("D"), "date"),
        (pd.to_datetime(DATES, utc=True).tz_convert("Asia/Tokyo"), "date"),
        (pd.to_timedelta(NUMBERS, unit="D"), "duration"),
        (pd.Series(pd.to_timedelta(NUMBERS, unit="D"), dtype=object), "duration"),
    ],
)
def test_other_continuous_types(values, kind):
    assert learned(values) == (kind, [1, 2, 4])


def test_pandas_polars_and_dicts_agree(frame):
    frame["day"] = frame["day"].dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    frame["h"] = pd.Categorical(frame["g"], categories=["c", "b", "a"])
    frame.loc[3, ["x", "g", "day"]] = None
    polars = pl.from_pandas(frame).with_columns(pl.col("h").cast(pl.String).cast(pl.Enum([*"cba"])))
    formula = "y ~ g + l + h:z + s(x) + day"
    design, sample = read(formula, frame)
    for data in (polars, polars.to_dict(), dict(frame.items())):
        other, rows = read(formula, as_frame(data))
        assert (other.names, other.variables) == (design.names, design.variables)
        assert (other.matrix(rows.columns) == design.matrix(sample.columns)).all()


def test_a_single_value_in_a_dict_fills_its_column():
    assert as_frame({"x": [1, 2], "g": "a"}).to_dict("list") == {"x": [1, 2], "g": ["a", "a"]}
    assert as_frame({"x": 1}).shape == (1, 1)


@pytest.mark.parametrize(
    "data, message",
    [
        (np.zeros((3, 2)), "not ndarray"),
        (pl.LazyFrame({"x": [1]}), "collect"),
        ({"x": [1, 2], "y": [1]}, "same length"),
        ({"x": np.zeros((3, 2, 2))}, "one value for each row"),
        ({"x": pd.Series([1, 2]), "y": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
    ],
)
def test_other_data_are_refused(data, message):
    with pytest.raises(DataError, match=message):
        as_frame(data)


@pytest.mark.parametrize(
    "values, shown",
    [
        (["1,5", "2,5", "3", "4,25"], "'1,5', '2,5', '4,25'"),
        (["1.5", "n/a", "n/a", "n/a", "n/a", "2", "3"], "'n/a'"),
        ([" 1", "2 ", "3"], "' 1', '2 '"),
        ([1.5, 2.5, "?"], r"'\?'"),
        (["1", "2", "3"], "to_numeric"),
        (["2021-01-01", "2021-01-02"], "to_datetime"),
    ],
)
def test_numbers_as_text_are_a_factor_only_on_request(values, shown):
    data = pd.DataFrame({"y": range(len(values)), "v": values})
    for formula in ("y ~ v", "y ~ s(v)", "v ~ y"):
        with pytest.raises(DataError, match=rf"{shown}.*factor\(v\)"):
            read(formula, data)
    assert len(read("y ~ factor(v)", data)[0].names) == len(set(values))
    assert len(read("y ~ v", data.astype({"v": "category"}))[0].names) == len(set(values))


@pytest.mark.parametrize("values", [[1j, 2j], [[[1]], [[2]]]])
def test_unusable_types_are_refused(values):
    with pytest.raises(DataError, match="Cannot use 'v'"):
        read("y ~ v", pd.DataFrame({"y": [1, 2], "v": values}))


@pytest.mark.parametrize(
    "times",
    [
        lambda day: day,
        lambda day: day.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        lambda day: day.dt.tz_localize("+05:30"),
        lambda day: day - day[5],
    ],
)
def test_restore_undoes_the_encoding_of_times(frame, times):
    frame["t"] = times(frame["day"])
    design, sample = read("y ~ t", frame)
    restored = design.variables["t"].restore(sample.columns["t"])
    assert list(map(str, restored)) == list(map(str, frame["t"]))
