"""gam_many() against a plain loop of gam()."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import gamncv
from gamncv import DataError, FormulaError, GamError, GamWarning, gam, gam_many, nei

N = 60
FORMULA = "y ~ g + s(x, k=5)"


@pytest.fixture
def panel():
    """Three shuffled series. The last has its own x, and all have their own z."""
    random = np.random.default_rng(0)
    t, x = np.arange(N), random.random(N)
    parts = [
        pd.DataFrame({"id": id, "t": t, "x": x if id < "c" else random.random(N)})
        for id in ("b", "a", "c")
    ]
    data = pd.concat(parts, ignore_index=True).sort_values("t", kind="stable")
    data = data.assign(g=np.array(list("uvw"))[data.t % 3], z=random.random(3 * N))
    data["y"] = np.sin(4 * data.x) + random.normal(0, 0.3, 3 * N)
    data["count"], data["w"] = random.poisson(np.exp(data.y)), random.integers(1, 4, 3 * N)
    return data


def assert_same(fit, alone):
    assert (fit.formula, fit.n, fit.score, fit.edf) == (
        alone.formula,
        alone.n,
        alone.score,
        alone.edf,
    )
    assert_series_equal(fit.coef, alone.coef, check_exact=True)
    assert_frame_equal(fit.vcov(), alone.vcov(), check_exact=True)
    assert fit._estimate.overlooked == alone._estimate.overlooked


def alone(*arguments, **options):
    """The fit and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = gam(*arguments, **options)
    return fit, "\n".join(dict.fromkeys(str(each.message) for each in caught))


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=GamWarning):
        return gam_many(*arguments, workers=1, **options)


REML = {"method": "REML"}
CASES = {
    "window": ("y ~ g + s(x, k=5) + s(z, k=4)", {"nei": nei.window(2, along="t")}),
    "auto": ("y ~ s(x, k=5)", {"nei": nei.auto("t"), "subset": "t < 40"}),
    "poisson": ("count ~ s(x, k=5)", {"family": "poisson", "weights": "w", "offset": "z"} | REML),
    "gaulss": (["y ~ s(x, k=5, sp=1)", "~ z"], {"family": "gaulss"} | REML),
    "cox": ("exp(y) ~ s(x, k=5, sp=1) + g", {"family": "cox.ph"} | REML),
    "correlation": ("y ~ s(x, k=5, sp=1)", {"correlation": "corAR1(form=~t)"} | REML),
    "variance": ("y ~ x", {"weights": "varIdent(form=~1|g)"} | REML),
    "bars": ("y ~ x + (1 | g)", REML),
    "linked": ("y ~ s(x, k=4, id=1) + s(z, id=1, k=5) + s(t, by=z, k=4)", REML),
    "shape": ("y ~ s(f(x), k=5, sp=1, shape='concave')", {"functions": {"f": lambda x: 2 * x}}),
    "repeated": ("y ~ x + I(2 * x) + s(x, k=5)", {"select": True, "method": "GCV"}),
}


@pytest.mark.parametrize("name", CASES)
def test_each_series_gets_the_fit_and_the_warnings_that_it_would_alone(panel, name):
    formula, options = CASES[name]
    panel = panel[panel.id != "c"] if name != "window" else panel
    before, fits = panel.copy(), quietly(formula, panel, by="id", **options)
    assert list(fits) == sorted(set(panel.id))
    for (key, rows), said in zip(panel.groupby("id"), fits.table.warnings.fillna(""), strict=True):
        fit, expected = alone(formula, rows, **options)
        assert_same(fits[key], fit)
        assert said == expected
    assert_frame_equal(panel, before)


def test_responses_share_only_what_is_the_same(panel):
    wide = panel[panel.id == "a"].assign(gap=lambda d: d.y.mask(d.t == 3), same=lambda d: d.y**2)
    wide = wide.assign(**{"other gap": wide.y.mask(wide.t == 4), "w": wide.t % 7})
    names = ["y", "gap", "same", "other gap"]
    fits = quietly("exp(.) ~ g + s(x, k=5)", wide, responses=names, weights="w", **REML)
    for name, written in zip(names, [*names[:3], "`other gap`"], strict=True):
        formula = f"exp({written}) ~ g + s(x, k=5)"
        assert_same(fits[name], alone(formula, wide, weights="w", **REML)[0])
    y, gap, same, other = (fit._estimate for fit in fits.values())
    assert y.coordinates is same.coordinates and y.model.design.terms is same.model.design.terms
    assert y.model.data.whole.folds is same.model.data.whole.folds
    assert gap.coordinates is not other.coordinates


def test_series_share_the_basis_of_each_covariate_that_they_have_in_common(panel):
    fits = quietly("y ~ s(x, k=5) + s(z, k=4)", panel, by="id", **REML)
    a, b, c = (
        [t.basis.functions for t in f._estimate.model.design.terms[1:]] for f in fits.values()
    )
    assert a[0] is b[0] and a[0] is not c[0] and a[1] is not b[1]


def test_arrays_are_split_with_the_rows_and_weights_of_zero_are_told_apart(panel):
    given = {
        "weights": np.where(panel.id == "a", panel.t % 9, 1 + panel.t % 2),
        "offset": panel.z,
        "subset": list(panel.t > 2),
    }
    fits = quietly(FORMULA, panel, by="id", **REML, **given)
    for key in fits:
        own = (panel.id == key).to_numpy()
        part = {name: np.asarray(values)[own] for name, values in given.items()}
        assert_same(fits[key], alone(FORMULA, panel[own], **REML, **part)[0])
    wider = alone("y ~ g + s(x, k = 5) + w", panel[own], **REML, **part)[0]
    with warnings.catch_warnings(action="ignore"):
        assert_same(fits[key].update(". ~ . + w"), wider)


@pytest.mark.parametrize("convert", [dict, lambda d: pl.DataFrame(d.to_dict("list"))])
def test_other_containers_and_several_keys_with_responses(panel, convert):
    panel = panel.assign(n=panel.t // 30)
    fits = quietly("~ x", convert(panel), by=["n", "id"], responses=["y", "z"], **REML)
    assert list(fits)[:3] == [(0, "a", "y"), (0, "a", "z"), (0, "b", "y")]
    assert list(fits.table)[:4] == ["n_", "id", "response", "n"]
    rows = panel[(panel.n == 1) & (panel.id == "c")]
    assert_same(fits[1, "c", "z"], expected := alone("z ~ x", rows, **REML)[0])
    found = fits.predict(convert(panel), interval="confidence")["z"][(panel.n == 1).to_numpy()]
    own = (panel.id[panel.n == 1] == "c").to_numpy()
    assert_array_equal(found[own], expected.predict(rows, interval="confidence"))


@pytest.fixture
def untidy(panel):
    """With a tiny series, rows without a key, an unused level and repeated labels."""
    panel.iloc[:2, 0], panel.iloc[2:4, 0] = None, "<tiny>"
    levels = ["c", "unused", "<tiny>", "b", "a"]
    data = panel.assign(id=pd.Categorical(panel.id, levels)).set_axis(panel.t // 2)
    with pytest.warns(GamWarning) as caught:
        fits = gam_many("y ~ s(x, k=5)", data, by="id", **REML)
    assert [each.filename for each in caught] == [__file__] * 2
    assert "'id' is missing in 2 rows" in str(caught[0].message)
    assert "1 of 4 models failed: '<tiny>'. See .failures." in str(caught[1].message)
    return data, fits


def test_a_failure_is_reported_beside_the_other_fits(untidy):
    data, fits = untidy
    with pytest.raises(GamError) as refusal:
        gam("y ~ s(x, k=5)", data[data.id == "<tiny>"], **REML)
    assert list(fits) == ["c", "b", "a"] and "<tiny>" not in fits and fits.get("<tiny>") is None
    assert repr(fits.failures) == repr({"<tiny>": refusal.value})
    with pytest.raises(KeyError, match="The model for '<tiny>' failed. s.x"):
        fits["<tiny>"]
    table = fits.table.set_index("id")
    assert list(table) == ["n", "edf", "score", "scale", "converged", "warnings", "error"]
    assert table.error.dropna().to_dict() == {"<tiny>": str(refusal.value)}
    assert table.converged.tolist() == [True, False, True, True]
    assert (table.edf["a"], table.n["a"]) == (fits["a"].edf, (data.id == "a").sum())
    assert repr(fits) == "<Fits by id: 3 fitted, 1 failed>"
    assert "&lt;tiny&gt;" in fits._repr_html_() and "<tiny>" not in fits._repr_html_()


def test_each_new_row_goes_to_its_own_model(untidy):
    data, fits = untidy
    with pytest.warns(GamWarning, match="There is no fit for '<tiny>'"):
        fit, se = fits.predict(data, se_fit=True)
    assert fit.index.equals(data.index) and fit.isna().tolist() == [True] * 4 + [False] * (
        3 * N - 4
    )
    for key in fits:
        own = (data.id == key).to_numpy()
        assert_array_equal([fit[own], se[own]], fits[key].predict(data[own], se_fit=True))
    assert list(fits.predict(data[:0], interval="prediction")) == ["fit", "lower", "upper"]
    with pytest.raises(DataError, match="no column 'id'"):
        fits.predict(data[["x"]])
    with pytest.raises(GamError, match="has no argument 'typ'"):
        fits.predict(data[4:], typ="link")


def test_a_model_that_refuses_its_new_rows_leaves_the_others(panel):
    fits = quietly("y ~ g", panel, by="id")
    new = pd.DataFrame({"id": ["a", "b"], "g": ["new", "u"]})
    with pytest.warns(GamWarning, match="for 'a' give NaN. For 'a': 'g' has levels that"):
        assert fits.predict(new).isna().tolist() == [True, False]


def test_tables_are_stacked_and_the_fits_are_saved(untidy, tmp_path):
    data, fits = untidy
    summary = fits["b"].summary()
    for found, own in (fits.coefficients(), summary.parametric), (fits.smooths(), summary.smooth):
        assert list(found) == ["id", "term", *own]
        assert_frame_equal(found[found.id == "b"].set_index("term")[list(own)], own)
    assert fits.stack(lambda fit: {"aic": fit.aic}).aic.tolist() == [f.aic for f in fits.values()]
    fits.save(tmp_path / "all.gam", rows=False)
    fits["a"].save(tmp_path / "one.gam")
    assert_same(gamncv.load(tmp_path / "one.gam"), fits["a"])
    for again in gamncv.load(tmp_path / "all.gam"), pickle.loads(pickle.dumps(fits)):
        assert_frame_equal(again.table, fits.table)
        assert repr(again.failures) == repr(fits.failures)
        assert_allclose(again.predict(data[4:]), fits.predict(data[4:]), rtol=1e-12)


def test_warnings_are_summed_up_in_one_and_progress_has_one_line(panel, capsys):
    control = {"max_iterations": 0, "progress": True}
    with pytest.warns(gamncv.ConvergenceWarning, match="3 of 3 models warned, and 3 did") as caught:
        fits = gam_many(FORMULA, panel, by="id", control=control)
    assert len(caught) == 1 and not fits.table.converged.any()
    shown = capsys.readouterr().err
    assert "gam_many: 0 s, 0 of 3 models" in shown and "gam:" not in shown


def test_an_error_in_the_users_code_fails_only_its_own_model(panel):
    def f(x):
        return x if x.max() < 1 else {}["absent"]

    panel.loc[panel.id == "b", "x"] += 1
    fits = quietly("y ~ f(x)", panel, by="id", functions={"f": f})
    assert list(fits) == ["a", "c"] and "absent" in str(fits.failures["b"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": None}, "needs by="),
        ({"by": "ID"}, "no column 'ID'. Did you mean 'id'"),
        ({"by": ["id", "id"]}, "has 'id' 2 times"),
        ({"by": 3}, "by must be the name of a column"),
        ({"responses": ["z"]}, "Start it with '~'"),
        ({"formula": "~ x", "responses": ["z", "zz"]}, "no column 'zz'"),
        ({"formula": "y ~ s(xx)"}, "no column 'xx'"),
        ({"formula": "y ~ s(x"}, r"\)"),
        ({"nei": nei.window(2, along="time")}, "no column 'time'"),
        ({"wieghts": "w"}, "Did you mean 'weights'"),
        ({"weights": np.ones(N)}, "each row of the whole data"),
        ({"method": "best"}, "no method 'best'"),
        ({"workers": 0}, "workers must be a positive"),
        ({"client": "here"}, "must be a dask.distributed.Client"),
    ],
)
def test_a_mistake_in_the_call_is_refused_before_any_fit(panel, changes, message, monkeypatch):
    monkeypatch.setattr("gamncv.many.share_out", None)
    with pytest.raises(GamError, match=message):
        gam_many(**{"formula": FORMULA, "data": panel, "by": "id"} | changes)


def test_a_mistake_that_only_fits_can_show_stops_after_a_few(panel):
    calls = []
    options = {"functions": {"f": lambda x: calls.append(x) or x}, "knots": {"z": [0, 1]}}
    with pytest.raises(FormulaError, match="^There are knots for 'z'"):
        gam_many("y ~ f(x)", panel, by="t", workers=1, **options)
    assert len(calls) < N / 2
    with pytest.raises(DataError, match="No model could be fitted. For 'a': s.x. "):
        gam_many("y ~ s(x, k=99)", panel, by="id")
