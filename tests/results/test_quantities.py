"""Means, totals, contrasts, slopes and functions of predictions, against algebra by hand."""

import json
import pickle
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

from gamncv import GamError, GamWarning, gam, load, nei
from gamncv.data import table
from gamncv.inference.quantity import Range
from gamncv.results import averages
from tests.fit.test_elimination import RULES, TERMS, both, frame
from tests.results.marginaleffects_answers import MODELS
from tests.support import CASES, independent_on_purpose, simulated
from tests.test_battery import FAMILIES, untidy

NUMBERS = ["estimate", "se", "lower", "upper"]


def means(fit, data, beta):
    """Each row's expectations, (J, n), from the model matrix and the offsets."""
    X, design = fit.predict(data, type="lpmatrix").to_numpy(), fit._estimate.model.design
    eta = np.reshape(fit.predict(data, type="link").to_numpy().T, (fit.family.K, -1))

    def at(moved):
        own = eta + [X[:, j] @ (moved - beta)[j] for j in design.predictors]
        return np.array(list(fit.family.expectations(own, fit._estimate.theta).values()))

    return at


def by_hand(fit, function, *frames):
    """A function of each frame's means, and its error by differences in the coefficients."""
    beta, V = fit.coef.to_numpy(), fit.vcov().to_numpy()
    each = [means(fit, data, beta) for data in frames]

    def f(b):
        return np.ravel(function(*(at(b) for at in each)))

    steps = 1e-4 * np.sqrt(V.diagonal()) + 1e-12
    G = np.array([(f(beta + h) - f(beta - h)) / (2 * h.sum()) for h in np.diag(steps)]).T
    return np.column_stack([f(beta), np.sqrt(np.vecdot(G @ V, G))])


def assert_numbers(found, wanted, rtol=1e-6):
    assert_allclose(found[["estimate", "se"]], wanted, rtol=rtol, atol=1e-9)
    assert ((found["lower"] <= found["estimate"]) & (found["estimate"] <= found["upper"])).all()


@cache
def trial():
    return gam("event ~ g + s(x, k=5) + log(exposure)", simulated(), "binomial", nei=nei.window(2))


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")
@pytest.mark.parametrize("name", [name for name in FAMILIES if "cox" not in name])
def test_every_family_equals_the_algebra(name):
    data = untidy().dropna()
    case = FAMILIES[name]
    sp = [1.0] * (1 + case.later_smooths)
    method = "NCV" if name == "elf" else "REML"
    fit = case.fit("g + s(x, k=4) + offset(v / 10)", data, method=method, sp=sp)
    w = data["exposure"].to_numpy()
    assert_numbers(fit.average(total=True, weights=w), by_hand(fit, lambda m: m @ w, data), 1e-5)
    a, b = data.assign(g="a", v=0.3), data.assign(g="c")
    found = fit.contrast({"g": "a", "v": 0.3}, {"g": "c"})
    assert_numbers(found, by_hand(fit, lambda m, other: (m - other).mean(1), a, b), 1e-5)
    if fit.family.K == 1:
        assert_allclose(fit.average()["estimate"], np.ravel(fit.predict().mean()))


@pytest.mark.parametrize("name", ["gevlss", "shash", "ziplss", "gammals"])
def test_a_family_with_several_parameters_averages_the_mean_of_its_response(name):
    fit = FAMILIES[name].fit("x", sp=[1.0], method="REML")
    draws = fit.simulate(200, seed=0).to_numpy()
    assert abs(fit.average()["estimate"].item() - draws.mean()) < 4 * draws.std() / 200


ANSWERS = json.loads(Path(__file__).with_name("marginaleffects_answers.json").read_text())
OURS = {
    "mean": lambda fit: fit.average(),
    "mean by": lambda fit: fit.average(by="g", weights="w"),
    "mean at": lambda fit: fit.average(at={"g": ["a", "b", "c"]}),
    "difference": lambda fit: fit.contrast({"g": "c"}, {"g": "a"}),
    "difference by": lambda fit: fit.contrast({"x": 0.7}, {"x": 0.2}, by="g", weights="w"),
    "ratio": lambda fit: fit.contrast({"x": 0.7}, {"x": 0.2}, ratio=True),
    "pairwise": lambda fit: fit.pairwise("g"),
    "slope": lambda fit: fit.slopes("x"),
    "slope by": lambda fit: fit.slopes("x", by="g"),
    "slope through a transform": lambda fit: fit.slopes("exposure"),
}


@pytest.mark.filterwarnings("ignore:The denominator")
@pytest.mark.parametrize("model", MODELS)
def test_the_answers_are_those_of_marginaleffects(model):
    """Its errors are by differences with a fixed step, which are good to three digits."""
    formula, family = MODELS[model]
    fit = gam(formula.replace("**", "^"), simulated(), family.lower(), method="REML")
    for name, call in OURS.items():
        if wanted := ANSWERS.get(f"{model}: {name}"):
            found, wanted = call(fit), np.array(wanted)
            assert_allclose(found["estimate"], wanted[:, 0], rtol=1e-5, err_msg=name)
            assert_allclose(found["se"], wanted[:, 1], rtol=1e-3, err_msg=name)


def test_a_linear_contrast_is_the_coefficient_with_its_interval_and_test():
    for formula, options in [
        ("y ~ g + s(x)", {"nei": nei.window(3)}),
        ("y ~ g + s(x)", {"nei": nei.groups("id")}),
        ("y ~ g + x + (1 | id)", {"method": "REML"}),
    ]:
        fit = gam(formula, simulated(), **options)
        found = fit.contrast({"g": "b"}, {"g": "a"}, level=0.9).iloc[0]
        assert_allclose(found[NUMBERS].astype(float), fit.confint(0.9).loc["gb", NUMBERS])
        assert_allclose(found["p_value"], fit.summary().parametric.loc["gb", "p_value"])


def test_few_groups_widen_a_contrast_between_them_on_any_link():
    data = simulated().assign(site=lambda d: d.index // 50, arm=lambda d: d.index // 200)
    data["count"] *= 1 + data["site"] % 3
    fit = gam("count ~ arm + (1 | site)", data, "poisson", method="REML")
    found = fit.contrast({"arm": 1}, {"arm": 0}, ratio=True).iloc[0]
    wanted = np.exp(fit.confint().loc["arm", ["lower", "upper"]])
    assert_allclose(found[["lower", "upper"]].astype(float), wanted)


def test_intervals_keep_to_the_range_of_the_quantity():
    fit, rare = trial(), simulated().assign(x=lambda d: 3 * d.x - 1)
    rare = rare.assign(row=rare.index)
    each, wanted = fit.average(rare, by="row"), fit.predict(rare, type="link", se_fit=True)
    assert_allclose(logit(each["upper"]) + logit(each["lower"]), 2 * wanted[0], atol=1e-6)
    totals = fit.average(rare, True, by="row", weights=3)
    assert_allclose(totals[NUMBERS], 3 * each[NUMBERS])
    risks = fit.contrast(rare, {"x": 0.5}, by="row", level=0.9999)
    assert risks["lower"].min() >= -1 and risks["upper"].max() <= 1
    ratios = fit.contrast(rare, {"x": 0.5}, True, by="row")
    assert_allclose(ratios["lower"] * ratios["upper"], ratios["estimate"] ** 2)
    assert ((ratios["p_value"] < 0.05) == ((ratios["lower"] > 1) | (ratios["upper"] < 1))).all()


@pytest.mark.parametrize("limits", [Range(), Range(0), Range(high=1), Range(-1, 2)])
def test_a_step_on_the_scale_of_an_interval_can_be_undone(limits):
    value, change = np.full(4, 0.4), np.array([-1, -1e-7, 1e-7, 1])
    moved = limits.moved(value, change)
    assert_allclose(moved[1:3] - 0.4, change[1:3], rtol=1e-5)
    assert_allclose(limits.change(value, moved), change, rtol=1e-7)


def test_an_odds_ratio_is_of_the_two_mean_probabilities():
    data = simulated()
    wanted = by_hand(
        trial(),
        lambda a, b: np.exp(logit(a.mean()) - logit(b.mean())),
        *(data.assign(g=g) for g in "ba"),
    )
    assert_numbers(trial().contrast({"g": "b"}, {"g": "a"}, "odds"), wanted)


def test_a_cox_model_gives_hazard_ratios():
    fit = gam("Surv(size, event) ~ g + x", simulated(), "cox.ph", method="REML")
    found = fit.contrast({"g": "b"}, {"g": "a"}, True)[["estimate", "lower", "upper"]]
    assert_allclose(found.iloc[0], np.exp(fit.confint().loc["gb", found.columns]))
    with pytest.raises(GamError, match="no mean"):
        fit.average()


def test_two_frames_are_compared_group_by_group_or_with_a_reference():
    data, fit = simulated(), trial()
    early, late = data[:150], data[150:].sample(frac=1, random_state=0)

    def by_g(a, b):
        return [a[0, early.g == g].mean() - b[0, late.g == g].mean() for g in "abc"]

    assert_numbers(fit.contrast(early, late, by="g"), by_hand(fit, by_g, early, late))
    grid = pd.DataFrame({"x": [0.1, 0.5, 0.9], "g": "a", "exposure": 1.0})
    wanted = fit.contrast(grid, {"x": 0.5}, True, by="x")
    assert wanted["estimate"][1] == 1 and wanted["se"][1] < 1e-12
    for other in grid.assign(x=0.5), grid[1:2]:
        pd.testing.assert_frame_equal(fit.contrast(grid, other, True, by="x"), wanted)
    along = fit.contrast({}, {"x": 0.5}, True, newdata=grid[:1], at={"x": grid.x})
    pd.testing.assert_frame_equal(along, wanted)


def test_pairwise_intervals_are_tukeys_in_a_balanced_design():
    data = simulated().assign(dose=np.arange(400) % 4)
    found = gam("y ~ factor(dose)", data, method="REML").pairwise("dose")
    tukey = stats.tukey_hsd(*(rows["y"] for _, rows in data.groupby("dose")))
    b, a = np.triu_indices(4, 1)
    assert found["contrast"].tolist() == [f"{i} - {j}" for i, j in zip(a, b, strict=True)]
    # The quantile is from 10,000 draws.
    assert_allclose(
        found["upper"], tukey.confidence_interval().high[a, b], atol=0.06 * found["se"][0]
    )
    assert_allclose(found["p_value"], tukey.pvalue[a, b], atol=0.015)


SLOPES = {
    "s(x, k=5)": "x",
    "ns(x, 3) + x:z": "x",
    "s(log(tiny), k=5) + tiny": "tiny",
    "s(I(x / exposure), k=5) + offset(log(exposure))": "exposure",
    "ti(x, z, k=3) + s(v, by=log(z), k=4) + poly(z, 2)": "z",
    "s(huge, k=5)": "huge",
}


@pytest.mark.parametrize("terms", SLOPES)
def test_slopes_pass_through_any_transform_even_in_a_saved_fit(terms, tmp_path):
    data = simulated().assign(tiny=lambda d: 10 ** (-9 * d.x), huge=lambda d: 1e9 * (5 + d.x))
    gam(f"count ~ {terms}", data, "poisson", method="REML").save(tmp_path / "fit.gam")
    fit, name = load(tmp_path / "fit.gam"), SLOPES[terms]
    h = 1e-5 * data[name].to_numpy()
    sides = (data.assign(**{name: data[name] + side}) for side in (h, -h))
    wanted = by_hand(fit, lambda a, b: np.mean((a - b) / (2 * h)), *sides)
    found = fit.slopes(name)
    assert_allclose(found[["estimate", "se"]], wanted, rtol=1e-4)
    pd.testing.assert_frame_equal(fit.slopes(name, data), found)


def test_slopes_are_per_day_and_take_one_side_of_a_jump():
    day = np.arange(400)
    data = simulated().assign(day=day, date=pd.date_range("2020-01-01", periods=400))
    fit = gam("y ~ date", data, method="REML")
    assert_allclose(fit.slopes("date")["estimate"], fit.coef["date"], rtol=1e-6)
    fit = gam("y ~ I(day %% 7)", data, method="REML")
    assert_allclose(fit.slopes("day")["estimate"], fit.coef.iloc[1], rtol=1e-6)
    with pytest.raises(GamError, match="no finite slope at 1 row"):
        gam("y ~ sqrt(day)", data, method="REML").slopes("day")
    with pytest.warns(GamWarning, match="leaves out the jumps"):
        gam("y ~ x + I(x > 0.5)", data, method="REML").slopes("x")


def test_a_matrix_is_set_and_moved_as_a_whole():
    data = simulated()
    X, L = data[["x", "z", "v"]].to_numpy(), np.tile([0.0, 1, 2], (400, 1))
    rows = {"count": data["count"], "X": X, "L": L}
    fit = gam("count ~ te(X, L, k=3)", rows, "poisson", method="REML")
    wanted = by_hand(fit, lambda a, b: (a - b).sum(), rows, rows | {"X": 0 * X + 0.5})
    for same in 0.5, [0.5] * 3, 0 * X + 0.5, lambda old: 0 * old + 0.5:
        assert_numbers(fit.contrast({}, {"X": same}, total=True), wanted)
    moved = by_hand(
        fit, lambda a, b: (a - b).mean() / 2e-5, *(rows | {"X": X + h} for h in (1e-5, -1e-5))
    )
    assert_numbers(fit.slopes("X"), moved, 1e-4)


def test_draws_are_those_of_fitted_samples():
    fit, data = trial(), simulated()
    samples = (
        fit.fitted_samples(draws=200, seed=3)
        .groupby(["g", "draw"], observed=True)["value"]
        .sum()
        .unstack()
    )
    found = fit.average(total=True, by="g", draws=200, seed=3)
    assert_allclose(found["se"], samples.std(axis=1))
    assert_allclose(found["upper"], samples.quantile(0.975, axis=1), rtol=5e-3)  # t, not normal
    own = fit.derived(lambda mu: mu.groupby(data["g"]).sum(), draws=200, seed=3)
    assert_allclose(own[NUMBERS], found[NUMBERS], rtol=1e-3)  # but for the scale of the t's stretch
    assert own["g"].tolist() == ["a", "b", "c"]
    together = fit.average(total=True, by="g", draws=200, seed=3, simultaneous=True)
    assert (together["upper"] - together["lower"] > found["upper"] - found["lower"]).all()


def test_the_place_of_a_peak_has_an_interval_in_its_own_units():
    rng, date = np.random.default_rng(0), pd.date_range("2021-01-01", periods=200)
    data = pd.DataFrame(
        {"date": date, "y": -(((np.arange(200) - 120) / 50) ** 2) + rng.normal(size=200)}
    )
    fit = gam("y ~ s(date)", data, method="REML")

    def peak(mu):
        return mu.idxmax()

    found = fit.derived(peak, by="date", draws=200).iloc[0]
    assert found["quantity"] == "peak" and found["estimate"] == date[fit.predict().argmax()]
    assert date[90] < found["lower"] < date[120] < found["upper"] < date[150]


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")
@pytest.mark.parametrize("terms", ["correlated", "curves", "crossed", "by", "map"])
@pytest.mark.parametrize("rule", ["one out", "across"])
def test_many_groups_give_what_the_covariance_matrix_gives(terms, rule):
    fit, data = both(TERMS[terms], CASES["poisson"], nei=RULES[rule])[1], frame()
    V, X = fit._estimate.coefficient_covariance(), fit.predict(type="lpmatrix").to_numpy()
    G = pd.DataFrame(X * fit.predict().to_numpy()[:, None]).groupby(data["item"]).sum().to_numpy()
    found = fit.average(total=True, by="item")
    assert_allclose(found["se"] ** 2, np.vecdot(G, V.times(G.T).T), rtol=1e-7)
    wider = fit.average(total=True, by="item", simultaneous=True)
    assert (
        ((wider["upper"] - found["estimate"]) / (found["upper"] - found["estimate"]))
        .between(1, 1.8)
        .all()
    )


def test_blocks_and_the_order_of_rows_change_nothing(monkeypatch):
    data = simulated()
    fit = gam("count ~ s(x, z, k=10) + s(id, bs='re')", data, "poisson", method="REML")
    calls = [{"by": "g"}, {"by": ["id", "g"], "weights": "w"}, {"draws": 20}]
    wanted = [fit.average(data, **options) for options in calls]
    for module in table, averages:
        monkeypatch.setattr(module, "BLOCK_ROWS", 64)
    monkeypatch.setattr(averages, "FEW_SUMS", 200)
    for options, right in zip(calls, wanted, strict=True):
        found = fit.average(data.sample(frac=1, random_state=0), **options)
        pd.testing.assert_frame_equal(found, right, rtol=1e-9)


def test_nothing_holds_rows_times_draws():
    fit = gam("count ~ x", simulated(), "poisson", method="REML")
    rows = pd.DataFrame({"x": np.linspace(0, 1, 60_000)})
    tracemalloc.start()
    fit.average(rows, draws=400)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 60_000 * 400 / 3


def test_the_fitted_rows_are_those_that_took_part(tmp_path):
    data = untidy().sample(frac=1, random_state=0).set_axis([7] * len(untidy()))
    fit = gam("count ~ ns(x, 2) + z + factor(visit)", data, "poisson", weights="w", method="REML")
    used = data[data["z"].notna() & (data["w"] > 0)]
    fit.save(tmp_path / "fit.gam")
    for options in {"by": "visit", "weights": "w"}, {"at": {"x": [0.1, 0.2]}}:
        for same in fit, load(tmp_path / "fit.gam"), pickle.loads(pickle.dumps(fit)):
            pd.testing.assert_frame_equal(same.average(**options), fit.average(used, **options))
    pd.testing.assert_frame_equal(fit.average(by="date"), fit.average(used, by="date"))
    assert_allclose(
        fit.average(by=data["g"].to_numpy())[NUMBERS], fit.average(used, by="g")[NUMBERS]
    )
    with pytest.raises(GamError, match="not at hand. Pass the rows as newdata"):
        load(tmp_path / "fit.gam").average(by="date")
    with pytest.warns(GamWarning, match="leaves out 1 row with missing values in 'z'"):
        fit.average(data)
    data["x"] = data["x"].to_numpy()[::-1]
    with pytest.raises(GamError, match="have changed since"):
        fit.average(by="date")
    fit.save(tmp_path / "bare.gam", rows=False)
    pd.testing.assert_frame_equal(
        load(tmp_path / "bare.gam").slopes("x", used), fit.slopes("x", used), rtol=1e-5
    )


def test_an_offset_given_as_an_array_serves_the_fitted_rows():
    data = simulated()
    fits = [
        gam("count ~ g + x", data, "poisson", offset=np.log(data["exposure"]), method="REML"),
        gam("count ~ g + x + offset(log(exposure))", data, "poisson", method="REML"),
    ]
    pd.testing.assert_frame_equal(*(fit.pairwise("g") for fit in fits))


def test_the_callers_data_stay_as_they_were():
    data = simulated().drop(columns="g")
    before = data.copy()

    def careless(x):
        x += 1
        return x

    trial().contrast({"g": "a", "x": careless}, {"g": "b"}, newdata=data)
    pd.testing.assert_frame_equal(data, before)
    assert_allclose(*(trial().contrast({"x": careless}, {})[NUMBERS] for _ in range(2)))


REFUSED = {
    "reads no column 'X'": lambda f: f.contrast({"X": 1}, {}),
    "never saw": lambda f: f.contrast({"g": "d"}, {"g": "a"}),
    "pairwise": lambda f: f.contrast("a", "b"),
    "nothing to compare": lambda f: f.contrast({}, {}),
    "use at=": lambda f: f.contrast({"x": [0, 1]}, {}),
    "missing value": lambda f: f.contrast({"x": np.nan}, {}),
    "ratio must be": lambda f: f.contrast({"x": 1}, {}, "yes"),
    "no meaning": lambda f: f.contrast({"x": 1}, {}, True, type="link"),
    "gives the rows already": lambda f: f.contrast(simulated(), {"x": 1}, newdata=simulated()),
    "different groups": lambda f: f.contrast(simulated()[:9], simulated()[9:], by="id"),
    "excluded": lambda f: f.slopes("x", exclude="s(x)"),
    "only as a factor": lambda f: f.slopes("g"),
    "no pairs of levels": lambda f: f.pairwise("x"),
    "no level 'q'": lambda f: f.pairwise("g", reference="q"),
    "not negative": lambda f: f.average(weights="y"),
    "all zero": lambda f: f.average(weights=0),
    "must be numbers": lambda f: f.average(weights="g"),
    "has length 3": lambda f: f.average(weights=[1, 2, 3]),
    "index differs": lambda f: f.average(weights=simulated()["w"][::-1]),
    "no column 'gg'": lambda f: f.average(by="gg"),
    "have no group": lambda f: f.average(by=simulated()["g"].where(lambda g: g != "a")),
    "both at= and by=": lambda f: f.average(by="g", at={"g": "a"}),
    "None of the 0 rows": lambda f: f.average(simulated()[:0]),
    "too few": lambda f: f.average(draws=5),
    "total must be": lambda f: f.average(total="yes"),
    "type must be": lambda f: f.average(type="terms"),
    "model of the correlation": lambda f: f.average(process=True),
    "takes a function": lambda f: f.derived("max"),
    "numbers or dates": lambda f: f.derived(lambda mu: "a"),
    "missing or infinite": lambda f: f.derived(lambda mu: np.nan),
    "differ in number": lambda f: f.derived(lambda mu: mu[mu > mu.mean()], draws=20),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(GamError, match=message):
        REFUSED[message](trial())


def test_a_ratio_warns_if_the_response_is_a_log():
    fit = gam("log(size + 5) ~ g", simulated(), method="REML")
    with pytest.warns(GamWarning, match="ratio of mean logs"):
        fit.contrast({"g": "b"}, {"g": "a"}, True)


@independent_on_purpose
def test_a_ratio_warns_if_its_denominator_may_be_zero():
    fit = gam("y ~ g", simulated().assign(y=lambda d: d.y - d.y[d.g == "a"].mean() + 0.01))
    with pytest.warns(GamWarning, match="near zero"):
        fit.contrast({"g": "b"}, {"g": "a"}, True)
