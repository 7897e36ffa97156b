"""Eliminating grouped terms gives what dense algebra gives."""

import pickle
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, GamWarning, gam, gamm, load, nei, runtime
from gamncv.criteria import downdate
from gamncv.fit import elimination, rows
from gamncv.formula import compressed
from gamncv.inference import significance
from gamncv.linalg import bordered
from gamncv.linalg.dense import DenseFactor
from gamncv.results import overlooked
from gamncv.smooths import markov_field
from tests.support import (
    CASES,
    OTHER_CASES,
    Case,
    central_difference,
    independent_on_purpose,
    read,
    score_function,
    simulated,
)

SIDE = 5
LATTICE = {
    f"r{i}": [
        f"r{j}"
        for j in range(SIDE**2)
        if abs(i // SIDE - j // SIDE) + abs(i % SIDE - j % SIDE) == 1
    ]
    for i in range(SIDE**2)
} | {"island": [], "left": ["right"], "right": ["left"]}


@cache
def frame():
    data, rng = simulated().head(240), np.random.default_rng(0)
    row, names = np.arange(240), np.array([name for name in LATTICE if name != "r7"])
    labels = {
        "subject": row // 10,
        "school": row // 40,
        "cluster": row // 3 % 6,
        "item": rng.integers(9, size=240),
    }
    data = data.assign(**{key: [f"{key}{j}" for j in codes] for key, codes in labels.items()})
    return data.assign(
        region=names[rng.integers(len(names), size=240)], y=data.y + np.sin(row // 10)
    )


@pytest.fixture
def no_pilots(monkeypatch):
    monkeypatch.setattr(overlooked, "MOST_ROWS", 0)


@contextmanager
def eliminating():
    """Small models are then treated as large ones are, in several chunks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elimination, "FEWEST", 5)
        patch.setattr(compressed, "MANY_LEVELS", 5)
        patch.setattr(markov_field, "LARGE", 5)
        patch.setattr(rows, "CHUNK_ROWS", 16)
        patch.setattr(downdate, "SMALL_IN_GROUPS", 15)
        yield patch


TERMS = {
    "intercepts": "g + s(x, k=5) + s(subject, bs='re')",
    "slopes": "s(x, k=5, bs='ts') + s(subject, bs='re') + s(z, subject, bs='re')",
    "correlated": "s(x, k=5) + (1 + z | subject)",
    "curves": "s(x, k=5) + s(x, subject, bs='fs', k=4)",
    "nested": "s(x, k=5) + (1 | school/subject)",
    "crossed": "s(x, k=5) + (1 | subject) + (1 | item)",
    "by": "school + s(x, by=school, k=4, id=1)",
    "by-each": "school * z + s(x, by=school, k=4)",
    "map": "s(x, k=5) + s(region, bs='mrf', xt=list(nb=nb))",
    "map-crossed": "s(region, bs='mrf', xt=list(nb=nb)) + s(item, bs='re')",
    "alone": "0 + s(subject, bs='re')",
}
RULES = {
    "one out": None,
    "within": nei.window(1, by="subject"),
    "across": nei.window(2),
    "groups": nei.groups("cluster"),
    "kfold": nei.kfold(4),
    "forecast": nei.forecast("t", 0.1, start=0.4),
}


pytestmark = [
    pytest.mark.usefixtures("no_pilots"),
    pytest.mark.filterwarnings("ignore:The fit did not converge. the iteration limit"),
    pytest.mark.filterwarnings("ignore:.*indefinite Hessian"),
]
UNSEARCHED = {"objects": {"nb": LATTICE}, "control": {"max_iterations": 0}}


def both(terms, case=CASES["gaussian"], **options):
    """The dense fit and the eliminated one, at the same smoothing parameters."""
    options = UNSEARCHED | options
    count = len(read(f"y ~ {terms}", frame(), objects=options["objects"])[0].sp_labels)
    options["sp"] = 3 * np.exp(np.sin(np.arange(count + case.later_smooths)) / 3)
    dense = case.fit(terms, frame(), **options)
    with eliminating():
        found = case.fit(terms, frame(), **options)
    assert found._estimate.model.elimination
    assert not dense._estimate.model.elimination
    return dense, found


def slopes(fit):
    """The score and its gradient in every log sp, though the fit had them fixed."""
    estimate = replace(fit._estimate, model=replace(fit._estimate.model, sp=-fit.sp.to_numpy()))
    limits = eliminating() if estimate.model.elimination else nullcontext()
    with limits, score_function(type(fit)(estimate)) as (x, evaluate):
        return evaluate(x)


def assert_same(dense, found, shifted=False):
    (value, gradient), (wanted, wanted_gradient) = slopes(found), slopes(dense)
    assert shifted or value == pytest.approx(wanted, rel=1e-7)
    np.testing.assert_allclose(gradient, wanted_gradient, 1e-5, 1e-5)
    np.testing.assert_allclose(found.fitted, dense.fitted, 1e-6, 1e-6)


def assert_equal_results(dense, found, result, rtol=1e-6):
    wanted = np.asarray(result(dense), float)
    with eliminating():
        np.testing.assert_allclose(np.asarray(result(found), float), wanted, rtol, 1e-8)


@independent_on_purpose
@pytest.mark.parametrize("method", ["REML", "ML", "GCV", "NCV"])
@pytest.mark.parametrize("name", TERMS)
def test_every_kind_of_term(name, method):
    # A large map has other unpenalized coefficients, which REML and ML depend on.
    nb = LATTICE | {"r0": ["r1", "r5", "island", "left"], "island": ["r0"], "left": ["r0", "right"]}
    dense, found = both(
        TERMS[name], method=method, objects={"nb": nb if method == "ML" else LATTICE}
    )
    assert_same(dense, found, shifted="map" in name and method == "REML")
    if method in ("REML", "NCV"):
        for type in "link", "terms":
            assert_equal_results(dense, found, lambda f, t=type: f.predict(type=t, se_fit=True))
        assert_equal_results(dense, found, lambda f: f.anova().drop(columns="kind"), 1e-5)
        assert_equal_results(dense, found, lambda f: f.smooth_estimates(n=3)[["estimate", "se"]])
    if method == "REML" and "map" not in name:
        for kind in "bayesian", "frequentist", "jackknife":
            assert_equal_results(dense, found, lambda f, kind=kind: f.vcov(kind))


FAMILIES = CASES | {key: OTHER_CASES[key] for key in ("nb", "tw", "ocat", "multinom", "loss")}


@pytest.mark.parametrize("method", ["REML", "NCV", "QNCV"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family, method):
    case = FAMILIES[family]
    method = method if case.family.has_likelihood else method.replace("REML", "NCV")
    options = {"nei": nei.window(1 if method == "NCV" else 2)} if method != "REML" else {}
    assert_same(*both(TERMS["slopes"], case, method=method, **options))


def test_random_effects_in_two_predictors():
    formula = ["hetero ~ s(x, k=5) + (1 | subject)", "~ (1 | subject) + (1 | item)"]
    fit = partial(gam, formula, frame(), "gaulss", nei=nei.window(1), sp=[1, 2, 30, 40])
    dense = fit()
    with eliminating():
        found = fit()
    assert_same(dense, found)
    assert_equal_results(dense, found, lambda f: f.vcov("jackknife"))


@independent_on_purpose
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["slopes", "crossed", "map"])
def test_every_neighbourhood(name, rule):
    dense, found = both(TERMS[name], CASES["poisson"], nei=RULES[rule])
    assert_same(dense, found)
    assert_equal_results(dense, found, lambda f: f.cv_predictions)
    assert_equal_results(dense, found, lambda f: f.influence("fold")["leverage"])


@pytest.mark.parametrize(
    ("name", "rule"), [("curves", "across"), ("crossed", "groups"), ("map", "groups")]
)
def test_the_neighbourhood_sandwich_before_negative_eigenvalues_are_removed(
    name, rule, monkeypatch
):
    meats = []
    for kind in DenseFactor, bordered.BorderedFactor:
        method = kind.hat_covariance
        spy = lambda H, M, *rest, method=method: meats.append((H, M)) or method(H, M, *rest)  # noqa: E731
        monkeypatch.setattr(kind, "hat_covariance", spy)
    monkeypatch.setattr(bordered, "LOW_RANK_FROM", 0)
    fits, found = both(TERMS[name], nei=RULES[rule]), []
    for fit, pair in zip(fits, (meats[:2], meats[2:]), strict=True):
        X = fit.predict(type="lpmatrix").to_numpy() @ fit._estimate.coordinates.sparse
        # A fit's two sandwiches are formed on two threads, in either order.
        found.append(sorted((X @ H.solve(M @ H.solve(X.T)) for H, M in pair), key=np.trace))
    assert len(meats) == 4
    np.testing.assert_allclose(*found, atol=1e-8)
    ratios = np.divide(*(fit.predict(se_fit=True)[1] for fit in fits))
    assert 0.95 < np.median(ratios) < 1.3


def test_a_compressed_border(monkeypatch):
    monkeypatch.setattr(elimination.BorderedBuilder, "compressed", True)
    dense, found = both(TERMS["crossed"], CASES["poisson"], nei=nei.window(2))
    assert_same(dense, found)
    assert_equal_results(dense, found, lambda f: f.vcov("jackknife"))


@pytest.mark.parametrize("name", ["correlated", "curves", "map"])
def test_the_gradient_is_that_of_the_score(name):
    with eliminating():
        fit = CASES["poisson"].fit(TERMS[name], frame(), nei=nei.window(1), **UNSEARCHED)
        with score_function(fit) as (x, evaluate):
            x, direction = x + np.cos(np.arange(len(x))) / 2, np.sin(1 + np.arange(len(x)))
            wanted = central_difference(lambda h: evaluate(x + h * direction)[0], 1e-2)
            assert evaluate(x)[1] @ direction == pytest.approx(wanted, rel=1e-4)


@independent_on_purpose
@pytest.mark.parametrize("method", ["REML", "NCV"])
@pytest.mark.parametrize("name", ["correlated", "crossed", "by-each", "map"])
def test_the_search_finds_the_same_minimum(name, method):
    fit = partial(gam, f"y ~ {TERMS[name]}", frame(), method=method, objects={"nb": LATTICE})
    dense = fit()
    with eliminating():
        found = fit()
    assert found.converged
    np.testing.assert_allclose(found.fitted, dense.fitted, atol=0.03)


@pytest.mark.parametrize("name", ["slopes", "crossed"])
def test_errors_that_are_correlated_within_subjects(name):
    correlation = "corAR1(c(0.5, 0.2), form=~1|subject, nugget=TRUE, fixed=TRUE)"
    assert_same(*both(TERMS[name], method="REML", correlation=correlation, weights="w"))


def test_a_correlation_is_estimated_beside_many_groups():
    fit = partial(gamm, "y ~ s(x, k=5)", frame(), correlation="corAR1()", random={"subject": "~1"})
    wanted = fit().correlation_parameters()
    with eliminating():
        pd.testing.assert_frame_equal(fit().correlation_parameters(), wanted, atol=2e-3)


def test_streaming_and_zero_weights():
    weights = np.where(np.arange(240) % 7 * (frame()["subject"] != "subject3"), 2.0, 0.0)
    control = {"memory": 1, "max_iterations": 0}
    with pytest.warns(GamWarning):
        assert_same(*both(TERMS["curves"], nei=nei.window(1), weights=weights, control=control))


@independent_on_purpose
def test_columns_that_repeat_others_are_left_out():
    with pytest.warns(GamWarning, match="rank deficient"):
        dense, found = both("x + school + s(x, by=school, k=4) + I(school == 'school2')")
    assert_same(dense, found)


def test_separation_is_noticed():
    data = frame().assign(event=lambda d: d.event * (d.school != "school2"))
    with eliminating(), pytest.warns(GamWarning, match="separation: schoolschool2"):
        gam("event ~ school + (1 | subject)", data, "binomial", "REML", sp=[5])


@pytest.mark.parametrize("name", ["slopes", "curves", "crossed"])
def test_matched_moments_give_about_the_exact_test(name, monkeypatch):
    dense, found = both(TERMS[name], Case(CASES["gaussian"].family, "v"), method="REML")
    monkeypatch.setattr(significance, "EXACT_SIZE", 5)
    monkeypatch.setattr(significance, "PROBES", 2000)
    if name == "curves":  # without other random effects, the sparse solve changes nothing
        monkeypatch.setattr(significance, "DENSE_REST", 0)
    np.testing.assert_allclose(found.anova()["p_value"], dense.anova()["p_value"], atol=0.01)


@pytest.mark.parametrize("name", ["correlated", "map"])
def test_draws_have_the_covariance(name):
    found = both(TERMS[name], method="REML")[1]
    draws = found._estimate.draws(20_000, np.random.default_rng(0))
    V = found.vcov().to_numpy()
    size = np.sqrt(V.diagonal())
    assert np.abs((np.cov(draws) - V) / np.outer(size, size)).max() < 0.04


def test_contrasts_between_levels():
    dense, found = both(TERMS["curves"], method="REML")
    shown = ["estimate", "se"]
    assert_equal_results(dense, found, lambda f: f.differences(reference="subject0", n=3)[shown])
    assert_equal_results(dense, found, lambda f: f.derivatives(n=3)[shown], 1e-5)
    assert_equal_results(dense, found, lambda f: f.influence())
    bands = [f.smooth_estimates("s(x,subject)", n=3, simultaneous=True) for f in (dense, found)]
    np.testing.assert_allclose(*(band["upper"] - band["lower"] for band in bands), 0.05)


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("name", ["correlated", "by", "map"])
def test_saved_and_copied_fits_work_alike(name, rows, tmp_path):
    found = both(TERMS[name], nei=nei.window(2))[1]
    with eliminating():
        found.save(tmp_path / "fit.gam", rows=rows)
        for again in load(tmp_path / "fit.gam"), pickle.loads(pickle.dumps(found)):
            assert str(again.summary()) == str(found.summary())
            bands = (f.predict(frame()[:9], interval="confidence") for f in (again, found))
            pd.testing.assert_frame_equal(*bands)


def test_what_would_be_dense_in_the_groups_is_refused(monkeypatch):
    rng, levels = np.random.default_rng(0), 3000
    data = pd.DataFrame({"g": np.arange(2 * levels) // 2, "x": rng.random(2 * levels)})
    data["y"] = rng.normal(size=levels)[data["g"]] + rng.normal(size=2 * levels)
    monkeypatch.setattr(runtime, "capacity", lambda: 2e8)
    fit = gam("y ~ s(x) + (1 | g)", data, method="REML")
    assert fit.variance_components().loc["(1 | g)", "std_dev"] == pytest.approx(1, abs=0.06)
    for call in fit.vcov, fit.concurvity, partial(fit.predict, type="lpmatrix"):
        with pytest.raises(GamError, match="memory"):
            call()
    with pytest.raises(GamError, match="With a shape"):
        gam("y ~ s(x, shape='increasing') + (1 | g)", data)
