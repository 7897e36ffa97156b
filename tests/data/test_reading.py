"""A column means the same in any container, and likely slips in it warn."""

import io
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from gamncv import DataError, GamWarning, gam, load, nei, semivariogram
from gamncv.formula import OFFSET, RESPONSE, WEIGHTS, as_frame
from tests.support import independent_on_purpose, read

N = 30
DAYS = [date(2021, 3, day) for day in (1, 2, 4)]
WORDS = ["low", "mid", "high"]
HAS_INT128 = hasattr(pl, "Int128")  # the oldest polars that we support has no such type


def integers(first):
    return [first, first + 1, first + 2]


# Three values in their order, their Arrow and NumPy types, and their labels if str() is not those.
TYPES = {
    "small": (integers(9), pa.int8(), "int8", None),
    "long": (integers(10**17), pa.int64(), "int64", None),
    "unsigned": (integers(2**64 - 3), pa.uint64(), "uint64", None),
    "huge": (integers(10**25), pa.decimal128(30), object, None),
    "decimal": ([*map(Decimal, ["0.5", "1.5", "2.5"])], pa.decimal128(3, 2), object, None),
    "single": ([*np.float32([0.1, 0.2, 0.3])], pa.float32(), "float32", ["0.1", "0.2", "0.3"]),
    "double": ([0.1, 2.0, 10.5], pa.float64(), "float64", ["0.1", "2", "10.5"]),
    "date": (DAYS, pa.date32(), "datetime64[s]", None),
    "text": (["a", "b", "c"], pa.string(), object, None),
}


def containers(values, arrow_type, dtype):
    """The column `v` in each container that can hold it."""
    arrow = pa.array(values, arrow_type)
    gaps = np.array([value is None for value in values])
    filler = next(value for value in values if value is not None)
    filled = np.array([filler if value is None else value for value in values], dtype)
    objects = pd.Series(values, dtype=object)
    columns = [values, np.ma.array(filled, mask=gaps), objects, arrow, pl.from_arrow(arrow)]
    columns.append(pd.Series(pd.arrays.ArrowExtensionArray(arrow)))
    if filled.dtype.kind in "iuf":
        columns.append(pd.Series(filled).convert_dtypes().mask(gaps))
    if not gaps.any():
        columns += [filled, pd.Series(pd.arrays.SparseArray(filled))]
    if isinstance(filler, int) and HAS_INT128:
        columns.append(pl.Series(values, dtype=pl.Int128))
    yield from ({"v": column} for column in columns)
    yield pa.table({"v": pa.chunked_array([arrow[:7], arrow[7:]])})
    yield pl.DataFrame({"v": pl.from_arrow(arrow)})
    pd.DataFrame({"v": columns[5]}).to_parquet(file := io.BytesIO())
    yield pd.read_parquet(file, dtype_backend="pyarrow")


def with_response(data):
    y = np.arange(N, dtype=float)
    if isinstance(data, pa.Table):
        return data.append_column("y", pa.array(y))
    if isinstance(data, pl.DataFrame):
        return data.with_columns(y=y)
    return data.assign(y=y) if isinstance(data, pd.DataFrame) else data | {"y": y}


@pytest.mark.parametrize("gaps", [0, 3])
@pytest.mark.parametrize("kind", TYPES)
def test_every_container_type_and_use_agree(kind, gaps):
    levels, arrow_type, dtype, labels = TYPES[kind]
    labels = labels or list(map(str, levels))
    rng = np.random.default_rng(list(TYPES).index(kind))
    codes = rng.permutation(np.r_[np.arange(N - gaps) % 3, [-1] * gaps].astype(int))
    values, present = [levels[code] if code >= 0 else None for code in codes], codes >= 0
    codes, first = codes[present], None
    rules = [nei.groups("v")] + [nei.window(0, along="v")] * (kind != "text")
    for data in containers(values, arrow_type, dtype):
        frame = as_frame(with_response(data))
        call = rng.choice(["factor(v)", "C(v)", "ordered(v)"])
        design, sample = read(f"{call} ~ {call}:y", frame)
        assert (sample.complete == present).all()
        for factor in sample.columns[call], sample.columns[RESPONSE]:
            assert (list(factor.categories), list(factor.codes)) == (labels, list(codes))
        first = first or (design, call)
        assert list(first[0].encode(frame)[0].columns[first[1]].codes) == list(codes)
        for rule in rules:
            found = sorted(map(list, rule.resolve(frame, present).drop))
            assert found == sorted(list(np.flatnonzero(codes == code)) for code in range(3))
        if kind not in ("text", "date"):
            given = as_frame(data)["v"] if isinstance(data, pd.DataFrame) else data["v"]
            block = read("y ~ v", frame, weights=given, offset="v")[1].columns
            for found in block["v"], block[WEIGHTS], block[OFFSET][:, 0]:
                assert (found == np.array(levels, float)[codes]).all()


@pytest.fixture
def subjects():
    rng, i = np.random.default_rng(0), np.arange(300) % 20
    y = rng.normal(0, 1, 20)[i] + rng.normal(0, 0.3, 300)
    return pd.DataFrame({"i": i, "id": i + 10**17, "x": rng.random(300), "y": y})


@pytest.mark.parametrize(
    "term", ["s(factor({}), bs='re')", "s(x, C({}), bs='fs', k=3)", "interaction({}, x > 2)"]
)
def test_long_ids_fit_as_short_ones_do(subjects, term, tmp_path):
    long, short = (gam(f"y ~ {term.format(v)}", subjects, method="REML") for v in ("id", "i"))
    assert len(long.coef) == len(short.coef) >= 20
    long.save(tmp_path / "fit.gam")
    assert_allclose(load(tmp_path / "fit.gam").predict(subjects), short.fitted, atol=1e-8)


def test_a_formula_can_name_a_long_id(subjects):
    one = 10**17 + 1
    for term in f"I(id == {one})", f"I(id %in% c({one}))":
        values = read(f"y ~ {term}", subjects)[1].columns[term]
        assert ((values == "TRUE") == (subjects.i == 1)).all()
    (variable,) = read(f"y ~ relevel(factor(id), {one})", subjects)[0].variables.values()
    assert variable.levels[0] == str(one)


def test_epoch_nanoseconds_place_rows_exactly():
    short = pd.DataFrame({"t": np.arange(40), "y": np.random.default_rng(0).normal(size=40)})
    long = short.assign(t=short.t + (epoch := 17 * 10**17 + 1))
    for rule, same in [
        (nei.radius("t", 2), nei.radius("t", 2)),
        (nei.forecast("t", 5, epoch + 20), nei.forecast("t", 5, 20)),
    ]:
        assert [*map(list, rule.resolve(long).drop)] == [*map(list, same.resolve(short).drop)]
    a, b = (semivariogram("y", data, along="t", model="exponential") for data in (long, short))
    assert repr(a) == repr(b)


def test_an_arrow_dictionary_keeps_its_order():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    status = np.where(2 * x + rng.logistic(size=300) > 0, "case", "healthy")
    data = pd.DataFrame({"x": x, "s": pd.Categorical(status, ["healthy", "case"])})
    data["o"] = pd.cut(rng.uniform(size=300), 3, labels=WORDS)
    data.loc[0, "o"] = None
    data.to_parquet(file := io.BytesIO(), row_group_size=100)
    expected = gam("s ~ x + o", data, "binomial").coef
    assert expected["x"] > 1
    for other in pd.read_parquet(file, dtype_backend="pyarrow"), pa.table(data):
        pd.testing.assert_series_equal(gam("s ~ x + o", other, "binomial").coef, expected)


@independent_on_purpose
def test_unused_columns_are_not_read(subjects):
    other = pl.lit(1, pl.Int128) if HAS_INT128 else pl.lit([1, 2])
    frame = pl.from_pandas(subjects).with_columns(other=other)
    for data in frame, dict(subjects.items()) | {"cube": np.zeros((2, 2, 2))}:
        fit = gam("y ~ x", data)
        assert fit.n == len(fit.predict(data)) == 300
        with pytest.raises(DataError, match="Did you mean 'id'"):
            gam("y ~ idd", data)


@independent_on_purpose
def test_singles_and_doubles_are_the_same_levels(subjects):
    doubles = subjects.assign(dose=np.resize([0.1, 0.2, 0.3], 300))
    singles = doubles.astype({"dose": "float32"})
    fit = gam("y ~ factor(dose)", singles)
    assert list(fit.coef.index[1:]) == ["factor(dose)0.2", "factor(dose)0.3"]
    for data in doubles, singles, singles.astype({"dose": float}):
        assert_allclose(fit.predict(data), fit.fitted)


@independent_on_purpose
@pytest.mark.parametrize(
    "times, labels",
    [
        (pd.to_datetime(DAYS), ["2021-03-01", "2021-03-02", "2021-03-04"]),
        (pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"), [*map(str, DAYS)]),
        (pd.to_timedelta([2, 3, 3.5], "D"), ["2 days", "3 days", "3 days 12:00:00"]),
    ],
)
def test_times_as_levels(subjects, times, labels):
    data = subjects.assign(t=times[subjects.i % 3])
    fit = gam("y ~ factor(t) - 1", data)
    assert list(fit.coef.index) == [f"factor(t){label}" for label in labels]
    assert_allclose(fit.conditional_values("t")["estimate"], fit.coef)
    if getattr(times, "tz", None):
        assert_allclose(fit.predict(data.assign(t=data.t.dt.tz_convert("UTC"))), fit.fitted)


def test_a_level_of_times_is_named_by_its_label_or_its_days():
    days, spans = pd.to_datetime(DAYS), pd.to_timedelta([1, 2, 3], "D")
    for ref in "'2021-03-02'", "as.Date('2021-03-02')":
        assert levels_of(days, f"y ~ relevel(factor(v), {ref})")[0] == "2021-03-02"
    assert levels_of(spans, "y ~ factor(v, levels=c(3, 1, 2))") == ("3 days", "1 days", "2 days")


def test_effects_of_long_ids(subjects):
    fit = gam("y ~ factor(id) - 1", subjects)
    assert_allclose(fit.conditional_values("id")["estimate"], fit.coef)
    one = fit.conditional_values("id", at={"id": 10**17 + 1})
    assert_allclose(one["estimate"], fit.coef.iloc[1])


def levels_of(values, formula="y ~ v"):
    design, _ = read(formula, pd.DataFrame({"v": values, "y": range(len(values))}))
    return next(iter(design.variables.values())).levels


@pytest.mark.parametrize("odd", ["South ", "south", "\xa0South", " ", "-", "NA", "n/a", "null"])
def test_slips_in_levels_warn(odd):
    values = ["North", "South", odd]
    cause = "case or padding" if "outh" in odd else "missing values"
    for column, formula in (values, "y ~ v"), (pd.Categorical(values), "y ~ C(v)"):
        with pytest.warns(GamWarning, match=cause) as seen:
            assert len(levels_of(column, formula)) == 3
        assert [repr(odd) in str(warning.message) for warning in seen] == [True]
    assert len(levels_of(values, f"y ~ factor(v, levels=c('North', 'South', '{odd}'))")) == 3


@pytest.mark.parametrize(
    "form",
    "%Y/%m/%d|%m/%d/%y|%d %b %Y|%d-%b-%y|%B %d, %Y|%d%b%Y|%d-%m-%Y|%Y-%m|%b %Y|%b-%y|"  # noqa: SIM905
    "%a, %d %b %Y %H:%M:%S GMT|%m/%d/%y %I:%M %p|%Y%m%dT%H%M|%d%b%Y:%H:%M:%S|%c".split("|"),
)
def test_dates_as_text_warn(form):
    text = pd.date_range("2023-01-03", periods=12, freq="31D").strftime(form)
    with pytest.warns(GamWarning, match="dates as text.*to_datetime"):
        assert len(levels_of(text)) == 12
    assert len(levels_of(text, "y ~ factor(v)")) == 12


@pytest.mark.parametrize(
    "text",
    ["Jan Feb May", "A1 A2 B1", "A+ A- O+ AB-", "AA Aa aa", "A a", "+ -", "NA EU APAC", "Na K Ca"]
    + ["none some unknown", "MAR1 SEPT2 DEC1", "0-9 10-19 20-29", "Mon Tue", "2013-14 2014-15"],
)
def test_clean_levels_do_not_warn(text):
    assert levels_of(text.split()) == tuple(sorted(text.split()))
