"""Influence, against real refits and mgcv."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, gam, nei
from tests.results.test_terms import AT_MGCV_SP, MGCV, fitted
from tests.support import CASES, Dense, independent_on_purpose, narrow_on_purpose

FORMULA = "y ~ g + s(x, bs='cr', k=6)"


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_leverage_and_cooks_distance_are_mgcvs(name):
    found = fitted(name).influence()[["leverage", "cooks_distance"]][::40]
    assert_allclose(found, MGCV[name]["influence"], **AT_MGCV_SP)


@independent_on_purpose
@narrow_on_purpose
@pytest.mark.parametrize(
    "folds",
    [None, nei.window(2), nei.window(8), nei.groups("id"), nei.forecast("t", 0.1, 0.6)],
    ids=repr,
)
def test_a_gaussian_folds_influence_is_that_of_a_refit(sim, folds):
    fit = gam(FORMULA, sim, nei=folds, weights="w", sp=[3.0])
    table, sets = fit.influence("fold"), fit.nei.resolve(sim)
    X, V = fit.predict(type="lpmatrix").to_numpy(), fit.vcov().to_numpy()
    information = X.T @ (sim.w.to_numpy()[:, None] * X)
    H = information + Dense(fit, sim.y).S
    se = np.sqrt(np.vecdot(X @ V, X))
    hat = sim.w.to_numpy() * np.vecdot(X @ np.linalg.inv(H), X)
    for label, found in table.iloc[[0, len(table) // 2, -1]].iterrows():
        dropped, predicted = sets.drop[int(found.fold)], sets.predict[int(found.fold)]
        refit = gam(FORMULA, sim, weights=sim.w * ~sim.index.isin(dropped), sp=[3.0])
        move = (fit.coef - refit.coef).to_numpy()
        assert (label, found.dropped) == (predicted[0], len(dropped))
        assert found.leverage == pytest.approx(hat[dropped].sum())
        assert found.cooks_distance == pytest.approx(move @ H @ move / np.vdot(V, information))
        assert found.dffits == pytest.approx(max((X @ move / se)[predicted], key=abs))


@pytest.mark.parametrize("name", ["poisson", "gamma-log", "gaulss"])
def test_elsewhere_a_rows_influence_is_near_that_of_a_refit(sim, name):
    case = CASES[name]
    options = {"sp": [1.0] * (1 + case.later_smooths), "method": "REML"}
    fit = case.fit("s(x, bs='cr', k=6)", **options)
    table = fit.influence()
    eta, se = fit.predict(type="link", se_fit=True)
    for row in table["cooks_distance"].sort_values().index[[100, 200, 300]]:
        refit = case.fit("s(x, bs='cr', k=6)", weights=1.0 * (sim.index != row), **options)
        shifts = np.ravel(((eta - refit.predict(type="link")) / se).loc[row])
        # One Newton step errs by about the square of the move.
        assert table.dffits[row] == pytest.approx(max(shifts, key=abs), rel=0.02)


def test_rows_keep_their_labels_and_those_that_take_no_part_are_marked(sim):
    sim.index = [f"r{j}" for j in sim.index[::-1]]
    sim.loc["r7", "x"], sim.loc["r9", "w"], sim.loc["r20", "y"] = np.nan, 0, 50
    fit = gam(FORMULA, sim, nei=nei.window(1), weights="w")
    table = fit.influence()
    assert table.index.equals(sim.index)
    assert table.loc["r7"].isna().all()
    assert (table.loc["r9"] == 0).all()
    assert table["cooks_distance"].idxmax() == "r20"
    assert fit.influence("fold").index.equals(sim.index.drop(["r7", "r9"]))
    with pytest.raises(GamError, match="by='row' or by='fold'"):
        fit.influence("id")


def test_a_row_with_a_level_to_itself_has_no_distance(sim):
    sim.loc[5, "g"] = "alone"
    table = gam(FORMULA, sim, method="REML").influence()
    assert table.leverage[5] == pytest.approx(1)
    assert list(table.index[table.cooks_distance.isna()]) == [5]
