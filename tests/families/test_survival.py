"""Cox models and Surv(), against the results of survival.R and against identities."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import FitError, GamError, GamWarning, gam, load, nei, runtime, split_follow_up
from gamncv.families.risk_sets import RiskSets
from tests.support import central_difference, score_function

STORED = json.loads(Path(__file__).with_name("survival.json").read_text())
DATA, TIMES = pd.DataFrame(STORED["data"]), STORED["times"]
LATE = "Surv(start, stop, died)"


def cox(formula, data=DATA, method="REML", **options):
    return gam(formula, data, "cox.ph", method, **options)


def assert_same(fit, other, new=DATA, other_new=DATA, rtol=1e-6):
    assert_allclose(fit.coef, other.coef, rtol, 1e-7)
    assert_allclose(fit.vcov(), other.vcov(), rtol, 1e-7)
    assert_allclose(fit.survival(new[:9], TIMES), other.survival(other_new[:9], TIMES), rtol, 1e-7)


@pytest.mark.parametrize("case", STORED["cox"], ids=lambda case: case["formula"])
def test_a_parametric_model_is_that_of_coxph(case):
    fit = cox(case["formula"], weights="w" if case["weighted"] else None)
    assert_allclose(fit.coef, case["coef"], 1e-6)
    assert_allclose(fit.loglik, case["loglik"], 1e-8)
    assert_allclose(fit.vcov(), case["vcov"], 1e-6)
    assert_allclose(fit.vcov("jackknife"), case["robust"], 1e-5)
    for type in "martingale", "deviance", "score":
        assert_allclose(fit.residuals(type)[:8], case[type], atol=1e-6)
    assert_allclose((fit.residuals("schoenfeld") ** 2).sum(), case["schoenfeld"], 1e-6)
    curves = fit.survival(DATA[:3].drop(columns=["start", "stop", "died"]), TIMES)
    assert_allclose(curves["fit"], case["survival"], atol=1e-6)
    assert_allclose(curves["se"], case["se"], atol=1e-6)
    expected = (DATA.died if "died" in case["formula"] else 1) - fit.residuals("martingale")
    assert_allclose(fit.predict(DATA), np.exp(-expected))
    assert_allclose(fit.fitted, np.exp(-expected))


@pytest.mark.parametrize("case", STORED["parametric"], ids=lambda case: case["formula"])
def test_censored_families_read_surv_as_survreg_does(case):
    fit = gam(case["formula"], DATA, case["family"], "ML")
    assert_allclose([*fit.coef, *fit.theta], [*case["coef"], case["sigma"]], 1e-4)
    assert fit.residuals().notna().all()


@pytest.mark.parametrize(
    "start, weights",
    [
        ("Surv(stop, died, strata=ward) ~", None),
        ("cbind(stop, ward) ~", "died"),
        ("stop ~ strata(ward) +", "died"),
    ],
)
def test_a_stratified_smooth_is_that_of_mgcv(start, weights):
    fit, case = cox(f"{start} x + s(z, k=6)", weights=weights), STORED["smooth"]
    assert_allclose(fit.predict(type="link")[:8], case["link"], atol=1e-3)
    assert fit.score == pytest.approx(case["score"], abs=1e-4)
    assert_allclose(fit.predict(DATA), fit.fitted)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_the_gradient_of_the_score_allows_for_late_entry_and_weights(method):
    fit = cox(f"{LATE} ~ s(x, k=5) + s(z, k=5) + strata(male)", method=method, weights="w")
    with score_function(fit) as (_, score):
        x = np.array([-2.0, -4.0])
        wanted = [central_difference(lambda h, e=e: score(x + h * e)[0], 1e-2) for e in np.eye(2)]
        assert_allclose(score(x)[1], wanted, 1e-4)


def test_splitting_the_rows_changes_nothing_and_lets_a_covariate_change():
    rows = split_follow_up(DATA, "stop", "died", [0.4, 0.75, 1.3], start="start")
    assert rows["exposure"].sum() == pytest.approx((DATA.stop - DATA.start).sum())
    rows = rows.sample(frac=1, random_state=0)
    assert_same(cox(f"{LATE} ~ x + z", rows), cox(f"{LATE} ~ x + z"))
    late = cox(f"{LATE} ~ I(x * (start >= 0.75)) + I(x * (start < 0.75))", rows).coef
    parts = [cox(f"{LATE} ~ x", rows.query(f"start {side} 0.75")).coef["x"] for side in (">=", "<")]
    assert_allclose(late, parts, 1e-6)


def test_weights_count_copies():
    data = DATA.assign(w=DATA.w - 1)
    formula = f"{LATE} ~ x + z + strata(male)"
    fit, copied = cox(formula, data, weights="w"), cox(formula, data.loc[data.index.repeat(data.w)])
    assert_same(fit, copied)
    assert fit.summary().deviance_explained == pytest.approx(copied.summary().deviance_explained)
    assert not np.isinf(cox(formula, weights=1.0 * (DATA.stop > 0.5)).residuals()).any()
    with pytest.warns(GamWarning, match="weights sum to"):
        cox(formula, weights=DATA.w / 1000)


@pytest.mark.parametrize(
    "terms", ["I(x + 2019) + z", "I(x - 1e7) + I(z + 1e6)", "x + z + offset(5000 * male - 900)"]
)
def test_the_origins_of_covariates_and_offsets_do_not_matter(terms):
    fit, centred = (cox(f"{LATE} ~ {x} + strata(male)") for x in (terms, "x + z"))
    assert_same(fit, centred)
    assert_allclose(fit.vcov("jackknife"), centred.vcov("jackknife"), 1e-6)
    for type in "deviance", "score":
        assert_allclose(fit.residuals(type), centred.residuals(type), atol=1e-6)


def test_rows_yet_to_enter_cost_no_digits():
    y = np.array([[1, 1, 1, 0], [2, 1, 1, 0], [4, 1, 1, 3], [5, 1, 1, 1.5]], float)
    found = RiskSets.of(y, np.ones(4)).at_risk(np.array([1, 2, 1e30, 4]))
    assert found.tolist() == [3, 6, 1e30, 4]


WARDS = DATA.ward.factorize()[0]


@pytest.mark.parametrize(
    "ward",
    [
        WARDS * 0.1,
        WARDS + 2**60,
        pd.Categorical(DATA.ward, ["west", "unused", "north", "east"]),
        pd.Timestamp("2020-03-01", tz="Europe/Rome") + pd.to_timedelta(WARDS, "h"),
        np.array(["007", "7", "7.0"])[WARDS],
    ],
    ids=["fractions", "long", "categorical", "dates", "ids"],
)
def test_strata_may_be_of_any_type(ward):
    data, formula = DATA.assign(ward=ward), "Surv(stop, died, strata=ward) ~ x"
    assert_same(cox(formula, data), cox(formula), new=data[::-1], other_new=DATA[::-1])


def test_new_rows_need_a_stratum_that_the_fit_saw():
    data = DATA.assign(ward=DATA.ward.mask((DATA.died == 0) & (DATA.x > 0), "quiet"))
    fit = cox("Surv(stop, died) ~ x + strata(ward)", data)
    assert_allclose(fit.coef, cox(fit.formula, data.query("ward != 'quiet'")).coef)
    found = fit.survival({"x": [0, 0, np.nan], "ward": ["east", None, "east"]}, 1)["fit"]
    assert found.isna().tolist() == [False, True, True]
    with pytest.raises(GamError, match="no stratum 'south'"):
        fit.survival({"x": [0], "ward": ["south"]}, 1)
    with pytest.warns(GamWarning, match="'quiet' had no events"):
        assert fit.survival({"x": [0], "ward": ["quiet"]}, 1)["fit"].tolist() == [1]


def test_times_may_be_dates_durations_or_differences_with_rounding():
    start, stop = (pd.to_timedelta(10 * DATA[key], "D").dt.round("h") for key in ("start", "stop"))
    day, wanted = pd.Timestamp("2020-01-01"), cox(f"{LATE} ~ x").survival(DATA[:2], TIMES)["fit"]
    times = pd.to_timedelta(10 * np.array(TIMES), "D")
    for origin in day - day, day:
        fit = cox(f"{LATE} ~ x", DATA.assign(start=start + origin, stop=stop + origin))
        assert_allclose(fit.survival(DATA[["x"]][:2], (times + origin).to_numpy())["fit"], wanted)
    noisy = cox("Surv(start, (stop + 2000 * z) - 2000 * z, died) ~ x")
    assert_allclose(noisy.survival(DATA[:2], TIMES)["fit"], wanted)


def test_a_column_called_t_and_missing_values():
    data = DATA.assign(T=DATA.stop.mask(DATA.index < 5), ward=DATA.ward.mask(DATA.index == 7))
    fit = cox("Surv(time=T, event=died, strata=ward) ~ x", data)
    assert_same(fit, cox("Surv(stop, died, strata=ward) ~ x", DATA.drop([0, 1, 2, 3, 4, 7])))
    assert fit.fitted.isna().sum() == fit.predict(data).isna().sum() == 6


@pytest.mark.parametrize("rows", [True, False])
def test_a_fit_is_saved_and_pickled(tmp_path, rows):
    fit = cox(f"{LATE} ~ I(x + 2019) + s(z, k=5) + strata(ward, male)", weights="w")
    fit.save(tmp_path / "cox.gam", rows=rows)
    for again in load(tmp_path / "cox.gam"), pickle.loads(pickle.dumps(fit)):
        assert again.survival(DATA, TIMES).equals(fit.survival(DATA, TIMES))
        assert again.predict(DATA).equals(fit.predict(DATA))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("Surv(stop, died) ~ x + I(died == 0 & z > 0.5)", "Monotone likelihood: I"),
        (f"{LATE} ~ x + I(z > 0.9 & died == 0)", "Monotone likelihood: I"),
        ("Surv(stop, died) ~ x + ward + strata(ward)", "rank deficient: wardnorth, wardwest"),
        ("Surv(stop, died) ~ x + I(0.1 - x)", "rank deficient"),
        ("Surv(stop, died) ~ x + I(0 * x + 0.1)", "rank deficient"),
        ("Surv(stop + z / 99, died) ~ I(stop + z / 99)", "likelihood monotone"),
        ("cbind(stop, died) ~ x", "looks like the events"),
        ("cbind(start, stop + z / 1000) ~ x", "looks like a time"),
        ("Surv(stop, died) ~ x + strata(typed)", "differ only in case"),
    ],
)
def test_warnings(formula, message):
    with pytest.warns(GamWarning, match=message):
        cox(formula, DATA.assign(typed=DATA.ward.mask(DATA.male, DATA.ward.str.upper())))


def test_a_function_of_time_alone_is_absorbed_by_the_baseline():
    rows = split_follow_up(DATA.drop(columns="start"), "stop", "died", 4)
    with pytest.warns(GamWarning, match="rank deficient: midpoint"):
        fit = cox(f"{LATE} ~ x + midpoint", rows)
    assert_allclose(fit.coef, [cox("Surv(stop, died) ~ x").coef["x"], 0])


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("cbind(start, stop, died) ~ x", {}, r"write Surv\(start, stop, event\)"),
        ("Surv(start + 0.1, stop, died) ~ x", {}, "is not before the stop"),
        ("Surv(stop / died, died) ~ x", {}, "is not finite"),
        ("Surv(stop, 0 * died) ~ x", {}, "Every time is censored"),
        ("Surv(stop, code) ~ x", {}, "as in code == 1"),
        ("Surv(start, stop) ~ x", {}, "1 for an event"),
        ("Surv(stop, ward) ~ x", {}, "as in ward == 'west'"),
        ("Surv(ward, died) ~ x", {}, "ward holds labels"),
        ("Surv(stop, died, type='left') ~ x", {}, "family='cnorm'"),
        ("Surv(stop, died, type='counting') ~ x", {}, "does not suit its type"),
        ("Surv(stop, died, type='mstate') ~ x", {}, "no type"),
        ("Surv(stop, status=died) ~ x", {}, "no argument 'status'"),
        ("Surv(stop, died, strata='ward') ~ x", {}, "without quotes"),
        ("Surv(stop, died) ~ strata(ward)", {}, "needs a term"),
        (f"{LATE} ~ s(z, k=4)", {"nei": nei.auto("x")}, "not a sum over rows"),
        ("Surv(event=died) ~ x", {}, "Cannot read"),
        ("Surv(stop, died) ~ male + strata(male)", {}, "No term varies"),
        ("Surv(stop, died) ~ x", {"weights": "died"}, "only drop the censored"),
        ("stop ~ x", {"weights": "w"}, "weights mark events"),
        (f"{LATE} ~ x", {"method": "NCV"}, "split_follow_up"),
        (f"{LATE} ~ x", {"family": "cnorm"}, "late entry"),
        ("Surv(hi, lo, type='interval2') ~ x", {"family": "cnorm"}, "lower limit first"),
        ("Surv(stop, died) ~ x", {"family": "cpois"}, r"cbind\(lower, upper\)"),
        ("Surv(stop, died) ~ x", {"family": "binomial"}, "is for the families cox.ph"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(GamError, match=message):
        gam(formula, DATA, **{"family": "cox.ph", "method": "REML"} | options)


def test_calendar_years_give_the_band_of_centred_ones():
    r = np.random.default_rng(0)
    data = pd.DataFrame({"year": r.integers(2015, 2023, 600), "ward": r.integers(3, size=600)})
    life = r.exponential(np.exp(-0.3 * (data.year - 2019) - 0.5 * data.ward))
    data = data.assign(t=np.minimum(life, 1.5), died=life < 1.5)
    fit = cox("Surv(time=t, event=died) ~ year", data)
    assert_allclose(fit.survival(data[:1], 0.5).iloc[0, 1:], [0.234, 0.023, 0.19, 0.28], atol=1e-3)
    assert len(cox("Surv(t, died) ~ I(year + 9000)", data).check().plot().axes) == 4


def test_what_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(runtime, "capacity", lambda: 2e8)
    n = 20_000
    data = {"t": 1.0 + np.arange(n), "died": np.ones(n), "g": np.arange(n) % 300}
    with pytest.raises(FitError, match="into 100,010,000 rows"):
        split_follow_up(data, "t", "died", 10_000)
    with pytest.raises(FitError, match="A Cox model of 20,000 rows and 299 coefficients"):
        cox("Surv(t, died) ~ factor(g)", data)
