import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import RFECV
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gamncv
from gamncv import GamError, GamWarning, gam, nei
from gamncv.sklearn import GAMClassifier, GAMRegressor
from tests.support import independent_on_purpose


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")  # the checks' classes are separable
@parametrize_with_checks([GAMRegressor(), GAMClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    if "sample_weight_equivalence" in getattr(check, "func", check).__name__:
        pytest.skip("Cross validation leaves out a weighted row whole, but its copies one by one.")
    check(estimator)


def test_the_regressor_is_gam(sim):
    rule, weights = nei.window(2, along="z"), 1 + sim.z
    model = gamncv.sklearn.GAMRegressor("count ~ s(x) + z", family="poisson", nei=rule)
    model.fit(sim, sim["count"], weights)
    fit = gam("count ~ s(x) + z", sim, "poisson", nei=rule, weights=weights)
    np.testing.assert_allclose(model.predict(sim), fit.fitted)


def test_the_classifier_is_gam_with_the_users_labels(sim):
    labels = np.array(["c", "a", "b"])[sim.choice]
    model = GAMClassifier("s(x, k=5)").fit(sim, labels)
    fit = gam(["y ~ s(x, k=5)", "~ s(x, k=5)"], sim.assign(y=labels), "multinom(K=2)")
    np.testing.assert_allclose(model.predict_proba(sim), fit.fitted)
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert (model.predict(sim) == labels).mean() > pd.Series(labels).value_counts(True).max()


@independent_on_purpose
def test_the_default_formula_takes_an_untidy_frame(sim):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(1000 * sim.x, "D")
    columns = {"the day": days, "y": sim.z, "again": 2 * sim.z, "one": 1, "flag": sim.z > 0.5}
    X = pd.DataFrame(columns | {"kind": np.resize(["a", "b", "c"], len(sim))})
    before = X.copy()
    found = GAMRegressor().fit(X, sim.y).predict(X)
    assert np.corrcoef(found, gam("y ~ s(x) + s(z)", sim).fitted)[0, 1] > 0.97
    pd.testing.assert_frame_equal(X, before)
    with pytest.raises(GamError, match="Impute"):
        GAMRegressor().fit(X.assign(y=X.y.mask(X.flag)), sim.y)


def test_a_search_over_a_pipeline_with_neighbourhoods_as_its_folds(sim):
    X = sim[["x", "z"]].assign(z=sim.z.mask(sim.index < 5), block=np.arange(len(sim)) % 4)
    clean = ColumnTransformer([("clean", SimpleImputer(), ["x", "z"])])
    pipeline = make_pipeline(clean, StandardScaler(), GAMRegressor(method="REML"))
    grid = {"gamregressor__formula": ["x0 + x1", "s(x0) + s(x1)"]}
    search = GridSearchCV(pipeline, grid, cv=nei.groups("block")).fit(X, sim.y)
    assert search.best_params_ == {"gamregressor__formula": "s(x0) + s(x1)"}
    assert search.n_splits_ == 4


def test_a_splitter_gives_the_folds_of_ncv(sim):
    data, rule = sim.head(40), nei.window(3, along="z")
    predicted = cross_val_predict(LinearRegression(), data[["x", "z"]], data.y, cv=rule)
    np.testing.assert_allclose(predicted, gam("y ~ x + z", data, nei=rule).cv_predictions)


def test_groups_may_stand_for_a_column(sim):
    X, sites, model = sim[["x"]].to_numpy(), np.arange(len(sim)) % 3, LinearRegression()
    assert len(cross_val_score(model, X, sim.y, groups=sites, cv=nei.groups("site"))) == 3
    with pytest.raises(GamError, match="no column 'site'"):
        cross_val_score(model, X, sim.y, cv=nei.groups("site"))


@independent_on_purpose
@pytest.mark.parametrize("name", ["sample_weight", "weights"])
def test_weights_go_by_position_whatever_their_index(sim, name):
    weights = (1 + 5 * sim.z).set_axis(sim.index[::-1])
    expected = gam("y ~ x", sim, weights=weights.to_numpy()).fitted
    alone = GAMRegressor("x").fit(sim, sim.y, **{name: weights})
    np.testing.assert_allclose(alone.predict(sim), expected)
    pipeline = make_pipeline(StandardScaler(), GAMRegressor("x0"))
    pipeline.fit(sim[["x"]], sim.y, **{f"gamregressor__{name}": weights})
    np.testing.assert_allclose(pipeline.predict(sim[["x"]]), expected)


@independent_on_purpose
def test_without_smoothing_a_weight_counts_copies(sim):
    copies, y = np.arange(len(sim)) % 3, sim.y > sim.y.median()
    repeated = np.repeat(np.arange(len(sim)), copies)
    weighted = GAMClassifier("x + z").fit(sim, y, sample_weight=copies)
    plain = GAMClassifier("x + z").fit(sim.iloc[repeated], y.iloc[repeated])
    np.testing.assert_allclose(weighted.predict_proba(sim), plain.predict_proba(sim), atol=1e-6)


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({}, {"sample_weight": 1, "weights": 1}, "sample_weight and weights"),
        ({"options": {"weights": "z"}}, {"sample_weight": 1}, "sample_weight and options"),
        ({"gamma": 2, "options": {"gamma": 3}}, {}, "gamma is 2"),
        ({"options": {"method": "REML"}}, {}, "cannot hold 'method'"),
        ({"options": "select"}, {}, "must be a dict"),
        ({}, {"sample_weight": [1, 2]}, "sample_weight has 2"),
    ],
)
def test_no_option_overrides_another(sim, parameters, arguments, message):
    with pytest.raises(GamError, match=message):
        GAMRegressor("x", **parameters).fit(sim, sim.y, **arguments)


@independent_on_purpose
def test_what_is_ignored_warns(sim):
    with pytest.warns(GamWarning, match="k=5 is ignored"):
        GAMRegressor("x", k=5).fit(sim, sim.y)
    X = sim.assign(site=np.arange(len(sim)) % 3)
    assert nei.groups("site").get_n_splits(X, groups=X.site + 1) == 3
    with pytest.warns(GamWarning, match="`groups` is ignored"):
        nei.groups("site").get_n_splits(X, groups=np.arange(len(sim)) % 4)


def test_groups_and_weights_are_routed(sim):
    X, sites, rule = sim[["x"]], np.arange(len(sim)) % 4, nei.groups("site")
    with config_context(enable_metadata_routing=True):
        plain = cross_validate(GAMRegressor("x"), X, sim.y, cv=rule, params={"groups": sites})
        model = GAMRegressor("x", nei=rule).set_score_request(sample_weight=False)
        model.set_fit_request(groups=True, sample_weight=True)
        routed = {"groups": sites, "sample_weight": 1 + sim.z}
        found = cross_validate(model, X, sim.y, cv=rule, params=routed, return_estimator=True)
    assert len(plain["test_score"]) == 4
    rest = sim.assign(site=sites, w=1 + sim.z)[sites > 0]
    expected = gam("y ~ x", rest, nei=rule, weights="w")
    assert found["estimator"][0].gam_.score == pytest.approx(expected.score)


def test_splitters_inside_estimators_that_pass_bare_arrays(sim):
    X, rule = sim[["x", "z"]].assign(site=np.arange(len(sim)) % 3), nei.groups("site")
    with pytest.raises(GamError, match="bare array"):
        LassoCV(cv=rule).fit(X, sim.y)
    listed = LassoCV(cv=list(rule.split(X))).fit(X, sim.y).mse_path_
    np.testing.assert_allclose(LassoCV(cv=nei.groups("x2")).fit(X, sim.y).mse_path_, listed)
    with config_context(enable_metadata_routing=True):
        np.testing.assert_allclose(LassoCV(cv=rule).fit(X, sim.y, groups=X.site).mse_path_, listed)
    scores = RFECV(LinearRegression(), cv=rule).fit(X, sim.y, groups=X.site).cv_results_
    assert "split2_test_score" in scores and "split3_test_score" not in scores
