"""Times, places and groups as a structure reads them. The figures are nlme's, or mgcv's."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from gamncv import ConvergenceWarning, GamError, GamWarning, bam, gam, gamm, nei
from gamncv.nei.automatic import LagMetric
from tests.series import autoregression, panel, plots, with_a_gap

J = np.arange(240)
NOISE = np.random.default_rng(1).normal(size=240)
TIMES = {
    "1 month": pd.date_range("2000", periods=240, freq="MS"),
    "3 months": pd.period_range("1950", periods=240, freq="Q"),
    "1 year": pd.date_range("1780", periods=240, freq="YS"),
    "1 day": pd.date_range("2021", periods=240, tz="Europe/Paris"),
    "about 1 day": pd.date_range("2021", periods=240, tz="Europe/Paris").tz_convert("UTC"),
    "1 hour": pd.date_range("2021-10-27", periods=240, freq="h", tz="Europe/Paris"),
    "2 hours": pd.date_range("2021-10-20 01:00", periods=240, freq="2h").tz_localize("CET"),
    "about 10 minutes": pd.Timestamp("2020") + pd.to_timedelta(600 * J + 20 * NOISE, "s"),
    "3,600": 1_700_000_000 + 3600 * J,
    "3,600,000,000,000": 10**9 * (1_700_000_000 + 3600 * J),
    "about 3600": 1_700_000_000 + 3600 * J + np.round(60 * NOISE),
}


def se(fit, name="(Intercept)"):
    return fit.summary().parametric.loc[name, "se"]


def parameters(fit):
    return fit.correlation_parameters()["estimate"].tolist()


@pytest.mark.parametrize("step", TIMES)
def test_the_step_of_a_series_survives_a_gap_and_is_stated(step):
    data = with_a_gap(TIMES[step]).sample(frac=1, random_state=0)
    fit = gamm("y ~ 1", data, correlation="corAR1(form=~t)")
    assert [*parameters(fit), se(fit)] == pytest.approx([0.7481, 0.1827], abs=1e-4)
    assert f"t has a step of {step}, which is one lag" in str(fit.summary())


@pytest.mark.parametrize("step", ["1 month", "1 day", "about 10 minutes"])
def test_the_check_and_the_neighbourhoods_count_the_same_steps(step):
    metric = LagMetric.of(nei.auto("t"), with_a_gap(TIMES[step]).dropna())
    assert np.bincount(metric.pairs(3).lag).tolist() == [0, 237, 236, 235]


def test_each_group_may_keep_its_own_day_of_the_week():
    data = panel()
    dated = data.assign(
        day=pd.Timestamp("2020") + pd.to_timedelta(7 * data.day + data.index // 15, "D")
    )
    fits = [gamm("y ~ 1", d, correlation="corARMA(form=~day|id, q=1)") for d in (data, dated)]
    assert fits[0].score == pytest.approx(fits[1].score)
    assert "within id; day has a step of 1 week" in str(fits[1].summary())


def test_phi_is_per_unit_of_small_whole_numbers_as_in_nlme():
    fit = gamm("y ~ 1", with_a_gap(7 * J), correlation="corAR1(form=~t)")
    assert [parameters(fit)[0] ** 7, se(fit)] == pytest.approx([0.7481, 0.1827], abs=1e-4)


@pytest.mark.parametrize("step", [2, 100, 3600])
def test_an_estimate_can_be_given_back_as_a_fixed_value(step):
    fit = gamm("y ~ 1", with_a_gap(step * J), correlation="corAR1(form=~t)")
    fixed = fit.update(correlation=f"corAR1({parameters(fit)[0]}, form=~t, fixed=TRUE)")
    assert fixed.score == pytest.approx(fit.score)


def test_arbitrary_instants_give_a_continuous_autoregression():
    data = with_a_gap(pd.Timestamp("2020") + pd.to_timedelta(np.cumsum(NOISE**2 + 0.3), "h"))
    fits = [gamm("y ~ 1", data, correlation=f"{kind}(form=~t)") for kind in ("corAR1", "corCAR1")]
    assert fits[0].score == pytest.approx(fits[1].score, abs=1e-5)
    assert all(
        "the correlation halves in about" in " ".join(str(f.summary()).split()) for f in fits
    )
    with pytest.raises(GamError, match="regular series.*corCAR1"):
        gamm("y ~ 1", data, correlation="corARMA(form=~t, p=1, q=1)")


@pytest.mark.parametrize("name", ["T", "`T`", "F"])
def test_a_time_may_be_named_as_true_or_false_is(name):
    data = with_a_gap(J).rename(columns={"t": name.strip("`")}).sample(frac=1, random_state=0)
    fit = gamm("y ~ 1", data, correlation=f"corAR1(form=~{name}, fixed=F)")
    assert parameters(fit) == pytest.approx([0.7481], abs=1e-4)


def test_the_groups_of_a_structure_are_nested_in_those_of_random():
    data, site = panel(groups=30, days=12), np.arange(360) // 36
    effects = np.random.default_rng(1).normal(0, 1.5, 10)[site]
    data = data.assign(site=site, id=np.arange(360) // 12 % 3, y=data.y + effects)
    fit = gamm("y ~ day", data, random={"site": "~1"}, correlation="corAR1(form=~day|id)")
    assert parameters(fit) == pytest.approx([0.673], abs=1e-3)
    assert "within site/id" in str(fit.summary())


@pytest.mark.parametrize("named", [True, False])
def test_series_stay_apart_in_a_subset_without_their_first_rows(named):
    data = panel()
    first = "first" if named else data["first"].to_numpy()
    fit = bam("y ~ day + (1 | id)", data, rho=0.6, AR_start=first, subset="day > 0")
    assert se(fit, "day") == pytest.approx(0.02357, rel=2e-3)


def test_ar_start_also_parts_the_series_of_an_estimated_structure():
    fit = bam("y ~ day", panel(), AR_start="first", correlation="corAR1()")
    right = gam("y ~ day", panel(), method="REML", correlation="corAR1(form=~1|id)")
    assert fit.score == pytest.approx(right.score)
    with pytest.raises(GamError, match="AR_start begins a new series at every row"):
        bam("y ~ day", panel().assign(first=True), rho=0.6, AR_start="first")


@pytest.mark.filterwarnings("ignore::gamncv.ConvergenceWarning")
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (panel(8, 10), r"write form=~day\|id;"),
        (panel(8, 10)[["y", "day"]].sample(frac=1, random_state=0), "independent groups"),
        (panel(2, 40)[["y", "day"]], "independent groups"),
        (pd.concat([panel(1, 60)] * 2), "60 rows repeat.*drop_duplicates"),
        (panel(1, 60).iloc[[7, *range(60)]], "repeat.*at the index 7"),
    ],
)
def test_ties_that_look_like_a_slip_get_a_warning(data, message):
    with pytest.warns(GamWarning, match=message):
        gamm("y ~ 1", data, correlation="corAR1(form=~day)")


def test_a_nugget_that_is_asked_for_may_have_the_ties():
    data = with_a_gap(J // 4).assign(device=J % 4)
    assert gamm("y ~ 1", data, correlation="corAR1(form=~t, nugget=TRUE)").converged


@pytest.mark.parametrize(
    ("apart", "structure", "right"),
    [
        (1e5, "corGaus(form=~u+v|plot, nugget=TRUE)", [1.671, 0.320]),
        (0, "corExp(0.1, form=~u+v|plot, nugget=TRUE)", [1.596, 0.118]),
    ],
)
def test_the_search_starts_from_distances_within_groups(apart, structure, right):
    assert parameters(gamm("y ~ x", plots(apart), correlation=structure)) == pytest.approx(
        right, abs=2e-3
    )


def test_the_search_reaches_from_tight_clusters_to_the_range_between_them():
    rng = np.random.default_rng(0)
    at = np.repeat(100 * rng.random((40, 2)), 4, axis=0) + rng.normal(0, 1e-5, (160, 2))
    C = np.exp(-cdist(at, at) / 30) + 0.3 * np.eye(160)
    data = {"u": at[:, 0], "v": at[:, 1], "y": np.linalg.cholesky(C) @ rng.normal(size=160)}
    fit = gamm("y ~ 1", data, correlation="corExp(form=~u+v, nugget=TRUE)")
    truth = fit.update(correlation="corExp(c(30, 0.23), form=~u+v, nugget=TRUE, fixed=TRUE)")
    assert fit.score <= truth.score and 5 < parameters(fit)[0] < 100


def never_adjacent(phi):
    y = autoregression(np.random.default_rng(0), 900, phi)
    return pd.DataFrame({"t": range(900), "y": y}).query("t % 5 == 0 or t % 5 == 2")


def test_a_negative_correlation_is_found_across_gaps():
    fit = gamm("y ~ 1", never_adjacent(-0.8), correlation="corAR1(form=~t)")
    assert parameters(fit) == pytest.approx([-0.8], abs=0.05)


def test_a_search_that_stays_at_a_flat_start_has_not_converged():
    with pytest.warns(ConvergenceWarning, match="Theta1 never left its start"):
        fit = gamm("y ~ 1", never_adjacent(0.8), correlation="corARMA(form=~t, q=1)")
    assert not fit.converged


def test_a_flat_start_that_was_given_is_left():
    fit = gamm("y ~ 1", with_a_gap(J), correlation="corSpher(0.001, form=~t)")
    assert fit.converged and parameters(fit)[0] > 2


def test_compound_symmetry_is_a_random_intercept():
    fit = gamm("y ~ day", panel(), correlation="corCompSymm(form=~1|id)")
    mixed = gamm("y ~ day", panel(), random={"id": "~1"})
    between, within = mixed.variance_components()["std_dev"] ** 2
    assert fit.score == pytest.approx(mixed.score)
    assert parameters(fit) == pytest.approx([between / (between + within)], abs=1e-4)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        ("corCompSymm()", "one group"),
        ("corCompSymm(-0.5, form=~1|id)", "possible correlation"),
        ("corExp(form=~day|id, metric='ma')", "metric must be"),
        ("corAR1(form=~day|id, metric='max')", "metric is not understood"),
        ("corAR1(form=day)", "form=~t"),
        ("corAR1(0.5, ~day|id, TRUE, TRUE, 1)", "an unnamed argument"),
    ],
)
def test_refusals(structure, message):
    with pytest.raises(GamError, match=message):
        gamm("y ~ 1", panel(), correlation=structure)


@pytest.mark.parametrize("term", ["(1 | id)", "s(id, bs='re')", "(1 + day | id)"])
def test_compound_symmetry_beside_the_same_random_intercept_is_noticed(term):
    data = panel().assign(half=lambda d: d.day > 7)
    with pytest.warns(GamWarning, match="describe the same correlation"):
        gamm(f"y ~ day + {term}", data, correlation="corCompSymm(form=~1|id)")
    gamm(f"y ~ day + {term}", data, correlation="corCompSymm(form=~1|id/half)")


@pytest.mark.parametrize(("freq", "code"), [("MS", "%Y%m"), ("D", "%Y%m%d")])
def test_dates_written_as_numbers_are_noticed(freq, code):
    data = with_a_gap(
        pd.date_range("2001-01-01", periods=240, freq=freq).strftime(code).astype(int)
    )
    with pytest.warns(GamWarning, match=f"dates written as numbers.*{code}'"):
        gamm("y ~ 1", data, correlation="corAR1(form=~t)")
    dated = data.assign(t=pd.to_datetime(data["t"].astype(str), format=code))
    fit = gamm("y ~ 1", dated, correlation="corAR1(form=~t)")
    assert fit.correlation_parameters().iloc[0, 0] == pytest.approx(0.7481, abs=1e-4)
    gamm("y ~ 1", data.assign(t=data.t[0] + np.arange(240)), correlation="corAR1(form=~t)")
