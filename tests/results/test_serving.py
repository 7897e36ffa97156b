"""New rows as records and text, and the mark on those that are outside the data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, GamWarning, gam, gamm, load

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(RANDOM.uniform(size=(120, 5)), columns=[*"yxzwv"]).assign(
    g=["a", "b"] * 60,
    id=np.arange(120) % 6,
    hour=np.arange(120) % 24,
    date=pd.date_range("2021-01-01", periods=120),
    near=lambda d: d.x + d.z / 20,
    M=list(RANDOM.uniform(size=(120, 3))),
)


@cache
def fitted(formula):
    knots = {"hour": [0, 24]} if "hour" in formula else None
    return gam(formula, DATA, method="REML", knots=knots)


def test_records_and_series():
    fit, rows = fitted("y ~ x + g + date + s(M, k=4)"), DATA[5:8]
    expected = fit.predict(rows)
    for given in rows.to_dict("records"), list(rows.itertuples()), [x for _, x in rows.iterrows()]:
        assert_allclose(fit.predict(given), expected)
        assert_allclose(fit.predict(given[:1]), expected[:1])
    assert_allclose(fit.predict(next(rows.itertuples())), expected[:1])
    assert fit.predict(rows.iloc[0]).to_dict() == pytest.approx({5: expected[5]})
    first = rows.iloc[0].to_dict()
    found = fit.predict([first, first | {"date": None}, {"x": 0.5}], interval="prediction")
    assert found["fit"].isna().tolist() == [False, True, True] and fit.predict([]).empty
    nested = rows.set_index(["g", "id"])
    assert fitted("y ~ x").predict(nested.x).equals(fitted("y ~ x").predict(nested))
    for given, message in [
        ([0.5], "records"),
        (pd.Series([0.5]), "rename"),
        (pd.Series({"x": 0.5}, name="x"), "could be"),
        ([{"X": 0.5}], "Did you mean"),
    ]:
        with pytest.raises(GamError, match=message):
            fitted("y ~ x").predict(given)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_as_text(zone):
    data = DATA.assign(date=DATA.date.dt.tz_localize(zone))
    texts = ["2021-05-01", "2021-05-02T00:00:00", None]
    if zone:
        texts += ["2021-05-02T22:00Z", "2021-05-04T01:00:00.000+03:00"]
    dates = pd.to_datetime(["2021-05-01", "2021-05-02", None, "2021-05-03", "2021-05-04"])
    new = {"date": dates.tz_localize(zone)[: len(texts)]}
    for formula, process in ("y ~ date", False), ("y ~ 1", True):
        fit = gamm(formula, data, correlation="corCAR1(0.8, form=~date, fixed=TRUE)")
        assert_allclose(*(fit.predict(x, process=process) for x in ({"date": texts}, new)))
        for text in "01/02/2020", "2021-02-30", "2021-10-31T02:30" if zone else "2021-05-01T00:00Z":
            with pytest.raises(GamError, match=text):
                fit.predict({"date": text}, process=process)
    fit = gam("y ~ factor(date)", data.iloc[[0, 1, 2, 0, 1, 2]].assign(y=range(6)), method="ML")
    assert_allclose(fit.predict({"date": "2021-01-02T00:00"}), 2.5)


@pytest.mark.parametrize(
    "formula, changes, reasons",
    [
        (
            "y ~ s(x, by=g) + g",
            [{"x": 2}, {"g": "c"}],
            ["x is above its range in s(x):ga", "g has"],
        ),
        ("y ~ poly(x, 2) + ns(z, 3)", [{"x": -1}, {"z": 1.1}], ["x is below", "z is above"]),
        ("y ~ s(x, near, k=6)", [{"x": 0.1, "near": 0.9}], ["far from the data in s(x,near)"]),
        ("y ~ s(hour, bs='cc', k=4)", [{"hour": 23.5}, {"hour": 30}], ["", ""]),
        (
            "y ~ s(M, k=4) + (1 | id)",
            [{"M": [0.5, 0.5, 3]}, {"id": 9}],
            ["M is above", "new level"],
        ),
        (
            "y ~ date + s(g, factor(id), bs='re')",
            [{"id": 1}, {"date": "2022-01-01"}],
            ["combi", "date"],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*never saw")
def test_rows_outside_are_marked(formula, changes, reasons, tmp_path):
    fit, first = fitted(formula), DATA.iloc[0].to_dict()
    new = [first | change for change in changes]
    fit.save(tmp_path / "fit.gam", rows=False)
    for own in fit, load(tmp_path / "fit.gam"):
        inside = own.predict(DATA, interval="confidence", outside=True)
        assert not inside["outside"].any()
        assert_allclose(inside["fit"], fit.fitted)
        found = own.predict(new, outside=True)
        assert found["outside"].tolist() == list(map(bool, reasons))
        assert all(part in text for part, text in zip(reasons, found["reason"], strict=True))
        assert own.predict(DATA[:0], outside=True).empty


def test_only_the_terms_in_use_are_checked(tmp_path):
    fit, new = fitted("y ~ s(x, by=w, k=4) + z"), {"x": 0.5, "w": [0.5, 7], "z": 9}
    found, se = fit.predict(new, se_fit=True, exclude="z", outside=True)
    assert found["outside"].tolist() == [False, True] and len(se) == 2
    fit.save(tmp_path / "fit.gam", rows=False)
    saved = load(tmp_path / "fit.gam")
    assert saved.predict(new, exclude="z", outside=True)["outside"].tolist() == [False, True]
    older = load(tmp_path / "fit.gam")
    vars(older._estimate.model.data)["ranges"] = None
    with pytest.warns(GamWarning, match="no range for w"):
        older.predict(new, outside=True)
