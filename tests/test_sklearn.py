import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gamncv
from gamncv import GamError, gam, nei
from gamncv.sklearn import GAMClassifier, GAMRegressor


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")  # the checks' classes are separable
@parametrize_with_checks([GAMRegressor(), GAMClassifier()])
def test_scikit_learns_own_checks(estimator, check):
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
