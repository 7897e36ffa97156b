"""NCV against fits that really leave the rows out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, GamWarning, NeighbourhoodError, gam, nei
from tests.support import (
    CASES,
    EVERY_CASE,
    OTHER_CASES,
    Dense,
    independent_on_purpose,
    narrow_on_purpose,
    random_folds,
    window_folds,
)

TERMS = "s(x, bs='cr', k=6) + s(z, bs='cr', k=5) + offset(v / 5)"


def by_label(labels):
    return [(rows := np.flatnonzero(labels == label), rows) for label in np.unique(labels)]


def explicit(folds):
    return nei.Folds(*zip(*folds, strict=True)), folds


def kfold(data):
    """The assignment is random, so it has to be read from the builder."""
    folds = nei.kfold(5).resolve(data, np.ones(len(data), bool))
    return nei.kfold(5), list(zip(folds.drop, folds.predict, strict=True))


def forecast(data):
    """Along a column with no trend, since one Newton step cannot follow a large shift."""
    t = data["noise"].to_numpy()
    starts = 0.601 + 0.1 * np.arange(4)
    folds = [(np.flatnonzero(t >= s), np.flatnonzero((t >= s) & (t < s + 0.1))) for s in starts]
    return nei.forecast("noise", 0.1, 0.601), folds


SCHEMES = {
    "one": lambda data: (None, window_folds(len(data), 0)),
    "window": lambda data: (nei.window(3), window_folds(len(data), 3)),
    "groups": lambda data: (nei.groups("id"), by_label(data["id"].to_numpy())),
    "kfold": kfold,
    "forecast": forecast,
    "arbitrary": lambda data: explicit(random_folds(len(data), [1, 4, 60, 2, 17, 55] * 4)),
}


@independent_on_purpose
@pytest.mark.parametrize("scheme", SCHEMES)
def test_least_squares_is_exact(sim, scheme):
    rule, folds = SCHEMES[scheme](sim)
    fit = gam(f"y ~ {TERMS}", sim, nei=rule, weights="w")
    dense = Dense(fit, sim["y"], sim["w"])
    X, y, w = dense.X[0], dense.y - dense.offset[0], dense.w
    score, predictions = 0.0, [[] for _ in y]
    for dropped, predicted in folds:
        kept = w * ~np.isin(np.arange(len(y)), dropped)
        mu = X[predicted] @ np.linalg.solve((X.T * kept) @ X + dense.S, X.T @ (kept * y))
        score += w[predicted] @ (y[predicted] - mu) ** 2
        for row, value in zip(predicted, mu, strict=True):
            predictions[row].append(value + dense.offset[0, row])
    assert fit.score == pytest.approx(score, rel=1e-8)
    assert_allclose(fit.cv_predictions, [np.mean(p or np.nan) for p in predictions], atol=1e-8)


@independent_on_purpose
@narrow_on_purpose
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_family_takes_one_newton_step_towards_the_refit(sim, case, scheme):
    data = sim if scheme in ("kfold", "forecast", "groups", "arbitrary") else sim[::3]
    rule, folds = SCHEMES[scheme](data)
    fit = case.fit(TERMS, data, nei=rule, weights="w", sp=[300.0] * (2 + len(case.later)))
    dense, factor = Dense(fit, data[case.response], data["w"]), 2 if case.family.ordinary else 1
    one_step, eta = dense.held_out(folds, steps=1)
    constants = sum(
        np.sum(case.family.constant(dense.y[rows], dense.w[rows], dense.theta, 1.0))
        for _, rows in folds
        if not case.family.ordinary
    )
    assert fit.score == pytest.approx(factor * one_step - constants, rel=1e-8)
    expected = np.column_stack(list(case.family.response(eta, dense.theta).values()))
    assert_allclose(pd.DataFrame(fit.cv_predictions), expected, atol=1e-7)
    # A Newton step's error is quadratic in its length, which is longest when a fold drops 40%.
    some = folds[:: 1 + len(folds) // 20]
    assert dense.held_out(some, 1)[0] == pytest.approx(dense.held_out(some, 4)[0], rel=0.03)


# The loss of elf needs each row's pilot scale, which a fit does not publish.
@pytest.mark.parametrize("name", [name for name in OTHER_CASES if name != "elf"])
def test_the_other_families_against_refits(sim, name):
    case, (rule, folds) = OTHER_CASES[name], explicit(random_folds(len(sim), [1, 4, 30, 9] * 2))
    options = {"nei": rule, "weights": "w", "sp": [30.0] * (2 + case.later_smooths)}
    phi = 1.3 if name == "tw" else 1.0
    fit = case.fit(TERMS, **options, scale=phi if name == "tw" else None)
    dense, family = Dense(fit, sim[case.response], sim["w"]), fit.family
    one_step, eta = dense.held_out(folds, steps=1)
    expected = 2 * one_step
    if not family.ordinary:
        constants = [family.constant(dense.y[i], dense.w[i], dense.theta, phi) for _, i in folds]
        expected = one_step / phi - np.sum(constants)
    assert fit.score == pytest.approx(expected, rel=1e-8)
    with np.errstate(invalid="ignore"):  # rows that no fold predicts are NaN
        columns = np.column_stack(list(family.response(eta, dense.theta).values()))
    assert_allclose(pd.DataFrame(fit.cv_predictions), columns, atol=1e-7)
    # No fold drops 8% of the rows, so one step makes most of the move that a refit makes.
    refitted = dense.held_out(folds, steps=4)[1]
    assert np.nanmax(np.abs(eta - refitted)) < 0.25 * np.nanmax(np.abs(dense.eta - refitted))


@pytest.mark.parametrize("name", ["gaussian", "poisson", "nb", "scat", "gaulss", "gevlss", "loss"])
@pytest.mark.parametrize("robust", ["loss", "step"])
@pytest.mark.parametrize("method", ["NCV", "QNCV"])
def test_robust_criteria(sim, name, robust, method):
    case, gamma, blocks = EVERY_CASE[name], 1.4, np.arange(len(sim)) % 20
    options = {"nei": nei.groups("block"), "weights": "w", "sp": [30.0] * (2 + case.later_smooths)}
    data = sim.assign(block=blocks)
    fit = case.fit(TERMS, data, method=method, gamma=gamma, robust=robust, **options)
    dense = Dense(fit, sim[case.response], sim["w"])
    at, step = dense.loss(dense.eta), dense.held_out(by_label(blocks), 1)[1] - dense.eta

    def change(step):
        if method == "NCV":
            return np.sum(dense.loss(dense.eta + step).value - at.value)
        return np.sum(at.g * step) + np.einsum("an,abn,bn", step, at.W, step) / 2

    extra = change(gamma * step) if robust == "step" else gamma * change(step)
    if case.family.ordinary:
        expected = 2 * (at.value.sum() + extra)
    else:
        expected = extra - dense.log_likelihood(dense.eta, slice(None))
    assert fit.score == pytest.approx(expected, rel=1e-8)


def test_many_shuffled_and_incomplete_rows():
    rng, n = np.random.default_rng(0), 9000
    data = pd.DataFrame({"t": np.arange(n), "x": rng.random(n)})
    data["y"] = rng.poisson(np.exp(np.sin(6 * data["x"]))).astype(float)
    data.loc[rng.choice(n, 200), "x"] = np.nan
    rule = nei.window(2, along="t")
    fit = gam("y ~ s(x, bs='cr', k=6)", data.sample(frac=1, random_state=0), "poisson", nei=rule)
    ordered = gam("y ~ s(x, bs='cr', k=6)", data, "poisson", sp=fit.sp, method="REML")
    dense = Dense(ordered, data["y"])
    X, y, mu = dense.X[0], dense.y, np.exp(dense.eta[0])

    def near(values):
        padded = np.pad(values, [(2, 2)] + [(0, 0)] * (values.ndim - 1))
        return sum(padded[k : k + len(y)] for k in range(5))

    H = (X.T * mu) @ X + dense.S - near(np.einsum("n,na,nb->nab", mu, X, X))
    steps = np.linalg.solve(H, near((mu - y)[:, None] * X)[:, :, None])[:, :, 0]
    eta = dense.eta + np.vecdot(X, steps)
    assert fit.score == pytest.approx(2 * dense.loss(eta).value.sum(), rel=1e-8)
    assert_allclose(fit.cv_predictions.sort_index().dropna(), np.exp(eta[0]), rtol=1e-8)
    assert fit.cv_predictions.sort_index().isna().equals(data["x"].isna())


@pytest.mark.parametrize("gamma", [1, 1.4])
def test_gamma_and_the_quadratic_form(sim, gamma):
    options = {"nei": nei.groups("id"), "sp": [50, 50], "gamma": gamma}
    ncv, qncv = (CASES["poisson"].fit(TERMS, method=m, **options) for m in ("NCV", "QNCV"))
    dense = Dense(ncv, sim["count"])
    step = (dense.held_out(by_label(sim["id"].to_numpy()), 1)[1] - dense.eta)[0]
    mu, deviance = np.exp(dense.eta[0]), 2 * dense.loss(dense.eta).value.sum()
    assert ncv.score == pytest.approx(2 * dense.loss(dense.eta + gamma * step).value.sum(), 1e-8)
    change = 2 * (mu - dense.y) @ step + mu @ step**2
    assert qncv.score == pytest.approx(deviance + gamma * change, rel=1e-8)


def test_another_method_reports_the_score(sim):
    reml = gam(f"y ~ {TERMS}", sim, method="REML", nei=nei.window(3))
    ncv = gam(f"y ~ {TERMS}", sim, nei=nei.window(3), sp=reml.sp)
    assert reml.ncv_score == pytest.approx(ncv.score, rel=1e-10)


@narrow_on_purpose
@pytest.mark.parametrize("method", ["NCV", "QNCV"])
def test_a_constant_offset_only_shifts_the_intercept(sim, case, method):
    options = {"method": method, "nei": nei.window(2), "sp": [1.0] * (1 + len(case.later))}
    plain = case.fit("s(x, k=5)", **options)
    shifted = case.fit("s(x, k=5) + offset(o)", sim.assign(o=0.7), **options)
    assert shifted.score == pytest.approx(plain.score, rel=1e-8)
    assert_allclose(plain.coef - shifted.coef, 0.7 * (plain.coef.index == "(Intercept)"), atol=1e-6)


@pytest.mark.parametrize("h", [5, 30], ids=["small", "large"])
def test_indefinite_folds_are_counted(h):
    # A log link gives negative weights where y exceeds twice the mean.
    rng, n = np.random.default_rng(1), 120
    data = pd.DataFrame({"x": np.linspace(0, 1, n), "y": 1 + 3 * rng.normal(size=n)})
    with pytest.warns(GamWarning, match="indefinite"):
        fit = gam("y ~ s(x, k=20)", data, "gaussian(log)", "QNCV", nei.window(h), sp=[0.003])
    dense = Dense(fit, data["y"])
    least = [np.linalg.eigvalsh(dense.without(a, dense.beta)[1])[0] for a, _ in window_folds(n, h)]
    assert fit.indefinite_folds == np.sum(np.array(least) < 0) > 0
    assert f"{fit.indefinite_folds} folds indefinite" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("size", [1, 8, 80])
def test_a_fold_that_empties_a_level_is_named(sim, family, size):
    block = np.arange(len(sim)) // size
    data = sim.assign(block=block, kind=np.where(block == 3, "rare", "common"), n=sim["count"] + 1)
    with pytest.raises(NeighbourhoodError, match=r"fold 3 drops .*kindrare"):
        gam("n ~ s(x) + kind", data, family, nei=nei.groups("block"))


def test_leaving_the_domain_names_qncv():
    data = {"x": [0, 1, 2, 3, 4, 12.0], "y": [9, 7, 6, 3, 2, 4.0]}
    with pytest.raises(GamError, match="QNCV"):
        gam("y ~ x", data, "poisson(identity)", gamma=3)
    assert np.isfinite(gam("y ~ x", data, "poisson(identity)", "QNCV", gamma=3).score)
