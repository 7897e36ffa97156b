"""Inputs that break other packages, each with what has to happen."""

import copy
import io
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gamncv import ConvergenceWarning, GamError, GamWarning, gam, nei
from tests.support import EVERY_CASE, independent_on_purpose

N = 150
MODEL = "y ~ s(x) + z + g"
ONE_VARIABLE = ["tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs", "ds", "gp", "ad"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, z, g = rng.random(N), rng.random(N), rng.choice(["a", "b", "c"], N)
    y = np.sin(6 * x) + z + (g == "b") + 0.3 * rng.normal(size=N)
    day, w = rng.permutation(N), rng.uniform(0.5, 2, N)
    date = pd.Timestamp("2021-02-01") + pd.to_timedelta(day, "D")
    columns = {"count": rng.poisson(w * np.exp(y)), "day": day, "date": date, "w": w}
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, **columns})


def assert_same(one, other, atol=1e-6):
    assert_allclose(np.asarray(one.fitted.dropna()), other.fitted.dropna(), atol=atol)
    assert one.edf == pytest.approx(other.edf, abs=max(atol, 1e-4))


class TestPrediction:
    def test_training_rows_in_any_arrangement(self, data):
        fit = gam("y ~ s(x) + poly(z, 2) + scale(w) + g", data)
        for new in data.iloc[[7]], data.sample(frac=1, random_state=0), data.iloc[:, :0:-1]:
            assert_allclose(fit.predict(new), fit.fitted[new.index])

    def test_gaps_and_absent_columns(self, data):
        fit, new = gam(MODEL, data), data.head(4).set_axis(list("ddba"))
        found = fit.predict(new.assign(x=[0.1, np.nan, 0.2, 0.3], g=["a", "a", None, "b"]))
        assert found.isna().tolist() == [False, True, True, False]
        assert found.index.equals(new.index)
        with pytest.raises(GamError, match="no column 'z'"):
            fit.predict(new.drop(columns="z"))

    @pytest.mark.parametrize("bs", ["tp", "cr"])
    def test_beyond_the_range_it_is_straight(self, data, bs):
        fit = gam(f"count ~ s(x, bs='{bs}')", data, "poisson")
        for x in [2.0, 50, 98], [-1.0, -2, -3]:
            assert np.diff(fit.predict({"x": x}, type="link"), 2) == pytest.approx(0, abs=1e-6)

    def test_terms_add_up(self, data):
        fit = gam("count ~ s(x) + g + offset(log(w))", data, "poisson")
        total = fit.predict(type="terms").sum(axis=1) + fit.coef.iloc[0] + np.log(data.w)
        assert_allclose(total, fit.predict(type="link"))

    def test_a_cycle_of_hours(self, data):
        data["hour"] = np.floor(24 * data.x)
        fit = gam("y ~ s(hour, bs='cc')", data, knots={"hour": [0, 24]})
        assert_allclose(fit.predict({"hour": [0, 1]}), fit.predict({"hour": [24, 25]}))
        joined = gam("y ~ s(hour, bs='cc')", data)
        assert_allclose(joined.predict({"hour": [0]}), joined.predict({"hour": [23]}))


class TestFactors:
    def test_levels_match_by_label(self, data):
        fit, new = gam(MODEL, data), data[data.g != "a"]
        reordered = new.assign(g=pd.Categorical(new.g, ["c", "b"]))
        assert_allclose(fit.predict(reordered), fit.fitted[new.index])
        with pytest.raises(GamError, match="never saw: 'zebra'"):
            fit.predict(data.assign(g="zebra"))

    def test_text_as_by(self, data):
        formula = "y ~ g + s(x, by=g, k=5)"
        assert_same(gam(formula, data), gam(formula, data.astype({"g": "category"})))

    def test_few_integers_are_numbers(self, data):
        data["j"] = data.day % 3
        assert [len(gam(f"y ~ {term}", data).coef) for term in ("j", "factor(j)")] == [2, 3]


class TestMissingValues:
    def test_an_unused_column_drops_nothing(self, data):
        assert gam(MODEL, data.assign(empty=np.nan)).n == N

    @pytest.mark.parametrize("name", ["y", "x", "g"])
    def test_incomplete_rows_are_as_if_absent(self, data, name):
        def fit(rows):
            arrays = {"weights": rows.w.to_numpy(), "offset": rows.z.to_numpy() ** 2}
            return gam(MODEL, rows, nei=nei.window(2, along="day"), **arrays)

        gaps = fit(data.assign(**{name: data[name].mask(data.index % 10 == 0)}))
        assert_same(gaps, fit(data[data.index % 10 != 0]))
        assert f"15 dropped for missing values ({name}: 15)" in str(gaps.summary())

    def test_infinity(self, data):
        with pytest.raises(GamError, match=r"log\(z\).* 2 rows"):
            gam("y ~ log(z)", data.assign(z=data.z.mask(data.index < 2, 0)))


class TestTypes:
    @pytest.mark.parametrize("dtype", [object, "Int64", "Float32", "float32", "int64[pyarrow]"])
    def test_numbers_of_any_type(self, data, dtype):
        values = [None, *data.day[1:].tolist()]
        other, plain = (data.assign(day=pd.Series(values, dtype=t)) for t in (dtype, float))
        assert_same(gam("y ~ s(x) + day", other), gam("y ~ s(x) + day", plain))

    @pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "category"])
    def test_text_of_any_type(self, data, dtype):
        assert_same(gam(MODEL, data.astype({"g": dtype})), gam(MODEL, data))
        with pytest.raises(GamError, match="'g'"):
            gam("y ~ s(g)", data.astype({"g": dtype}))

    def test_containers_and_indexes(self, data):
        def fit(rows):
            return gam("y ~ s(x) + s(date, k=5) + g", rows, nei=nei.window("2D", "date", by="g"))

        others = [
            data.convert_dtypes(),
            data.convert_dtypes(dtype_backend="pyarrow"),
            data.set_axis([7] * N),
            data.set_axis(data.day.to_numpy()),
            data.set_index(["g", "date"], drop=False),
            pl.from_pandas(data),
            pl.from_pandas(data).with_columns(
                pl.col("date").dt.date(), pl.col("g").cast(pl.Categorical)
            ),
            data.to_dict("list"),
            {name: values.to_numpy() for name, values in data.items()},
        ]
        expected = fit(data)
        for rows in others:
            assert_same(found := fit(rows), expected)
            assert_allclose(found.predict(rows), expected.fitted, atol=1e-6)
            assert len(found.residuals()) == len(found.cv_predictions) == N

    @pytest.mark.parametrize("bad", ["1,5", "n/a", " 0.3 ", "<0.1", "0.5"])
    @pytest.mark.parametrize(
        "formula", ["y ~ z", "y ~ s(z)", "z ~ x", "y ~ s(x, by=z)", "y ~ log(z)"]
    )
    def test_numbers_that_came_as_text(self, data, formula, bad):
        data["z"] = data.z.round(2).astype(str).mask(data.index == 3, bad)
        with pytest.raises(GamError, match="to_numeric") as caught:
            gam(formula, data)
        assert bad == "0.5" or repr(bad) in str(caught.value)

    def test_awkward_names(self, data):
        names = {"y": "débit (m³/s)", "x": "temp.20m", "z": "coût $ $", "g": "<b>site</b>"}
        data = data.assign(g="$" + data.g + "^$<i>")
        formula = "`débit (m³/s)` ~ s(temp.20m) + `coût $ $` + `<b>site</b>`"
        fit = gam(formula, data.rename(columns=names), nei=nei.window(1, along="coût $ $"))
        assert_same(fit, gam(MODEL, data, nei=nei.window(1, along="z")))
        page = fit.summary()._repr_html_()
        assert "<table" in page
        assert "<b>site" not in page
        assert "<i>" not in page
        figure = fit.plot(["coût $ $", "<b>site</b>"])
        figure.savefig(io.BytesIO())
        assert figure.axes[0].get_xlabel() == r"coût \$ \$"


class TestDates:
    @pytest.mark.parametrize("term", ["{}", "s({})"])
    def test_a_date_is_continuous_time(self, data, term):
        data.loc[0, ["date", "day"]] = pd.NaT, np.nan
        by_date, by_day = (gam("y ~ s(x) + " + term.format(t), data) for t in ("date", "day"))
        assert_same(by_date, by_day, 1e-5)
        later = {"x": [0.5], "date": [pd.Timestamp("2022-02-01")], "day": [365]}
        assert_allclose(by_date.predict(later), by_day.predict(later), atol=1e-4)

    def test_the_same_instant_in_any_zone_or_unit(self, data):
        data["date"] = data.date.dt.tz_localize("Europe/London")
        fit = gam("y ~ s(x) + s(date) + date:z", data)
        for date in data.date.dt.tz_convert("Asia/Kolkata"), data.date.dt.as_unit("s"):
            assert_allclose(fit.predict(data.assign(date=date)), fit.fitted)

    def test_axes_show_dates_and_durations(self, data):
        data["age"] = pd.to_timedelta(48 * data.x, "h")
        figure = gam("y ~ s(date) + s(age)", data, nei=nei.window("1h", along="age")).plot()
        figure.canvas.draw()
        assert "Apr" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
        assert figure.axes[1].get_xlabel() == "age (hours)"


class TestScale:
    @pytest.mark.parametrize("bs", ONE_VARIABLE)
    @pytest.mark.parametrize("term", ["s(x, bs='{}', k=12)", "te(x, z, bs='{}', k=5)"])
    def test_units_of_a_covariate(self, data, term, bs):
        if term.startswith("te") and bs == "ad":
            pytest.skip("An adaptive smooth is no margin.")
        data["x"] = (1024 * data.x).round() / 1024  # which survives the shift unrounded
        formula = "y ~ g + " + term.format(bs)
        fit = gam(formula, data, method="REML")
        for x in 1e-9 * data.x, 1e-6 * data.x, 1e6 * data.x, 1e9 + data.x, 1.7e9 + 3e7 * data.x:
            assert_same(gam(formula, data.assign(x=x), method="REML"), fit, 1e-4)

    @pytest.mark.parametrize("bs", ["tp", "ds", "gp"])
    def test_coordinates_in_metres(self, data, bs):
        """A truncated basis depends a little on the units, as in mgcv, so this one is whole."""
        formula, data = f"y ~ s(x, z, bs='{bs}', k=30)", data.assign(x=data.day % 5, z=data.day % 6)
        metres = data.assign(x=4e5 + 1e5 * data.x, z=6e6 + 1e5 * data.z)
        assert_same(*(gam(formula, rows, method="REML") for rows in (metres, data)), 1e-4)

    @pytest.mark.parametrize("term", ["x", "x * g", "poly(x, 3)", "s(z, by=x)"])
    def test_units_of_a_linear_term(self, data, term):
        shifted = [] if "by" in term else [1.7e9 + 3e7 * data.x]
        for x in 1e-9 * data.x, 1e9 * data.x, *shifted:
            assert_same(gam(f"y ~ {term}", data.assign(x=x)), gam(f"y ~ {term}", data), 1e-4)

    @pytest.mark.parametrize("method", ["NCV", "GCV", "REML"])
    @pytest.mark.parametrize("factor", [1e-8, 1e8])
    def test_units_of_the_response(self, data, factor, method):
        fit, other = (gam(MODEL, data.assign(y=c * data.y), method=method) for c in (1, factor))
        assert_allclose(other.fitted / factor, fit.fitted, atol=1e-4)
        assert other.edf == pytest.approx(fit.edf, abs=1e-3)


class TestTooLittleVariation:
    @pytest.mark.parametrize(
        "count, message", [(5, "k=5"), (2, "linear"), (1, "constant|one value")]
    )
    def test_few_values(self, data, count, message):
        with pytest.raises(GamError, match=message) as caught:
            gam("y ~ s(x, k=10)", data.assign(x=data.day % count))
        assert count == 5 or "k=" not in str(caught.value).replace("k=10", "")

    @pytest.mark.parametrize("slope", [0, 2])
    def test_a_repeated_column(self, data, slope):
        with pytest.warns(GamWarning, match="extra"):
            fit = gam(MODEL + " + extra", data.assign(extra=3 + slope * data.z))
        assert_same(fit, gam(MODEL, data))

    @independent_on_purpose
    @pytest.mark.parametrize("terms", ["1", "x"])
    @pytest.mark.parametrize("name", EVERY_CASE)
    def test_no_smooths_in_any_family(self, sim, name, terms):
        case = EVERY_CASE[name]
        fit = gam([f"{case.response} ~ {terms}", *["~ 1"] * len(case.later)], sim, case.family)
        assert np.isfinite(np.asarray(fit.predict(sim.head(3)))).all()
        assert "converged in" in str(fit.summary())


class TestWeightsAndOffsets:
    @pytest.mark.parametrize("method", ["NCV", "GCV", "REML"])
    def test_the_size_of_gaussian_weights(self, data, method):
        fits = [gam(MODEL, data, method=method, weights=c * data.w) for c in (1, 1000)]
        assert_same(*fits, 1e-4)
        assert_allclose(*(fit.predict(interval="confidence") for fit in fits), atol=1e-4)

    def test_a_zero_weight(self, data):
        data.loc[5, "w"] = 0
        wild = data.assign(y=data.y.mask(data.w == 0, 1e6))
        assert_same(*(gam(MODEL, rows, weights="w", nei=nei.window(2)) for rows in (data, wild)))

    def test_bad_weights(self, data):
        for weights, message in (-data.w, "negative"), ([1, 2], "length 2"):
            with pytest.raises(GamError, match=message):
                gam(MODEL, data, weights=weights)

    def test_offsets(self, data):
        term, named = gam("y ~ s(x) + offset(z)", data), gam("y ~ s(x)", data, offset="z")
        assert_allclose(term.predict(data.assign(z=5)), named.predict(data.assign(z=5)))
        with pytest.raises(GamError, match="offset"):
            gam("y ~ s(x)", data, offset=data.z.to_numpy()).predict(data)

    def test_fractional_exposures(self, data):
        from scipy.stats import poisson

        fit = gam("count ~ s(x) + offset(log(w))", data, "poisson", "GCV", sp=[0.1])
        assert fit.aic == pytest.approx(
            2 * fit.edf - 2 * poisson.logpmf(data["count"], fit.fitted).sum()
        )

    def test_an_unnamed_offset(self, data):
        for before in range(3):
            with pytest.raises(GamError):
                gam(MODEL, data, *["gaussian", "NCV"][:before], data.z.to_numpy())
        with pytest.raises(TypeError, match="positional"):
            gam(MODEL, data, "gaussian", "NCV", None, data.z)


class TestConvergence:
    @pytest.mark.parametrize("method", ["NCV", "REML"])
    @pytest.mark.parametrize("terms", ["x", "s(x)", "g"])
    def test_separation(self, data, terms, method):
        data["event"] = data.x > 0.5 if terms != "g" else (data.z > 0.5) & (data.g != "a")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GamWarning)
            fit = gam(f"event ~ {terms}", data, "binomial", method)
        assert any("separation" in str(warning.message) for warning in caught)
        assert fit.fitted.between(0, 1).all()

    @independent_on_purpose
    @pytest.mark.parametrize("method", ["NCV", "REML"])
    def test_steep_huge_and_empty(self, method):
        rng, x = np.random.default_rng(0), np.linspace(-1, 1, 400)
        responses = [
            ("binomial", 25 * x + rng.logistic(size=400) > 0),
            ("poisson", rng.poisson(1e6 * np.exp(np.sin(3 * x)))),
            ("poisson", rng.poisson(200 * np.exp(-30 * x**2))),
        ]
        for family, y in responses:
            assert gam("y ~ s(x)", {"x": x, "y": y}, family, method).converged

    def test_the_iteration_limit(self, data):
        with pytest.warns(ConvergenceWarning, match="limit"):
            fit = gam("y ~ s(x) + s(z)", data, control={"max_iterations": 1})
        assert not fit.converged
        assert "did not converge" in str(fit.summary())


class TestMemory:
    def test_it_is_linear_in_the_rows(self):
        def peak(n):
            x = np.random.default_rng(0).random(n)
            data = {"x": x, "y": np.sin(999 * x)}
            tracemalloc.start()
            gam("y ~ s(x, bs='cr', k=50)", data, nei=nei.window(2), sp=[1])
            found = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return found

        peak(100)
        assert peak(100_000) < min(4.5 * peak(25_000), 200e6)

    @pytest.mark.parametrize("term", ["te(x, z, w, day, k=60)", "s(x, bs='ps', k=1e9)"])
    def test_too_many_coefficients(self, data, term):
        with pytest.raises(GamError, match=r"coefficients, which need about [\d,.]+ GB|k="):
            gam(f"y ~ {term}", data)


class TestPlots:
    def test_a_factor_coded_2_and_3(self, data):
        fit = gam("y ~ s(x) + factor(j)", data.assign(j=2 + data.day % 2))
        assert len(fit.plot().axes) == 1
        (ax,) = fit.plot("factor(j)").axes
        assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "3"]

    @independent_on_purpose
    def test_an_ordered_by(self, data):
        fit = gam("y ~ g + s(x, by=g, k=5)", data.assign(g=pd.Categorical(data.g, ordered=True)))
        assert [ax.get_title() for ax in fit.plot().axes] == ["g: b minus a", "g: c minus a"]

    def test_one_variable_ti_and_no_smooths(self, data):
        assert gam("y ~ ti(x)", data).plot().axes[0].lines
        assert len(gam("y ~ x + g", data).plot().axes) == 2
        with pytest.raises(GamError, match="nothing to draw"):
            gam("y ~ 1", data).plot()


def test_copies_print_and_predict(data):
    fit = gam("y ~ log(x) + g + s(date) + offset(z)", data, nei=nei.window(2))
    for twin in pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit):
        assert str(twin.summary()) == str(fit.summary())
        assert_allclose(twin.predict(data), fit.fitted)
