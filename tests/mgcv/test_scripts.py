"""The arguments, families and terms of typical scripts, against the results of scripts.R."""

import json
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamncv
from gamncv import DataError, GamError, gam, load, nei, split_follow_up
from tests.support import central_difference, score_function

STORED = json.loads(Path(__file__).with_name("scripts.json").read_text())
DATA = pd.DataFrame(STORED["data"]).astype(float)
CASES = STORED["cases"]
USUAL = "y ~ s(x, k=8) + z"
SOAP = CASES[-2]


def name(case):
    return "-".join([case["formula"][0][:24], case["family"], case["method"], *case["options"]])


def named(given):
    """R leaves the matrices of a paraPen unnamed, and JSON numbers them."""
    settings = {key: value for key, value in given.items() if not key.isdigit()}
    return settings | {"S": [S for key, S in given.items() if key.isdigit()]}


def fitted(case, data=DATA, **changes):
    options = {"method": case["method"], **dict(case["options"]), **changes}
    if "paraPen" in options:
        options["paraPen"] = {term: named(given) for term, given in options["paraPen"].items()}
    call = getattr(gamncv, case["call"])
    return call(case["formula"], data, case["family"], objects={"bnd": STORED["bnd"]}, **options)


@pytest.mark.parametrize("case", CASES, ids=name)
def test_a_call_gives_mgcvs_fit_and_can_be_saved(case, tmp_path):
    fit = fitted(case)
    eta, se = fit.predict(DATA.head(12), type="link", se_fit=True)
    family, soap = fit.family.name, "knots" in case["options"]
    # mgcv's twlss stops early, its mvn integrates over the covariance, and its soap grid differs.
    near = soap or family in ("twlss", "mvn")
    assert fit.converged
    assert_allclose(np.c_[eta], case["eta"], atol=3e-3 if near else 2e-5)
    # For cpois, the covariance here is from the observed information.
    assert_allclose(
        np.c_[se], case["se"], 0.03 if family in ("cpois", "mvn") else 3e-3 if near else 1e-4
    )
    if family != "mvn":
        assert fit.score == pytest.approx(case["score"], 3e-4 if soap else 2e-6)
        assert fit.edf == pytest.approx(case["edf"], 3e-3)
    if fit.family.ordinary:
        assert fit.deviance == pytest.approx(case["deviance"], 1e-4)
        assert_allclose(fit.loglik, np.nan if family == "quasi" else case["loglik"], 1e-4)
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert_allclose(again.predict(DATA.head(12)), fit.predict(DATA.head(12)))
    assert str(again.summary()) == str(fit.summary())


NEW = [case for case in CASES if case["family"] != "gaussian"]
LINKED = [case for case in CASES if case["formula"][0].endswith("cut(z, 5)")]
ROWWISE = [case for case in NEW if case["family"] != "cox.ph()"]


@pytest.mark.parametrize(
    ("case", "method"),
    [(case, case["method"]) for case in CASES[:3] + CASES[5:7] + LINKED + NEW]
    + [(case, "NCV") for case in LINKED + ROWWISE],
    ids=lambda x: x if isinstance(x, str) else name(x),
)
def test_the_gradient_of_the_score(case, method):
    fit = fitted(case, method=method, nei=nei.window(1) if method == "NCV" else None)
    with score_function(fit) as (x, evaluate):
        x, direction = x + 0.2, np.cos(np.arange(len(x)))
        slope = central_difference(lambda h: evaluate(x + h * direction)[0], 1e-2)
        assert evaluate(x)[1] @ direction == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("case", ROWWISE, ids=name)
def test_ncv_is_near_a_refit_without_the_neighbours(case):
    fixed = {"bcg()": "bcg(theta=c(0.3, 0.5))", "ziP()": "ziP(theta=c(0, 0))"}
    case = case | {"family": fixed.get(case["family"], case["family"])}
    fit = fitted(case, method="NCV", nei=nei.window(1))
    kept = 1.0 * (abs(DATA.index - 20) > 1)
    refit = fitted(case, method="NCV", sp=fit.sp, weights=kept)
    full, held_out = (np.c_[f.predict(type="link")][20] for f in (fit, refit))
    step = fit._estimate.held_out_eta[:, 20]
    # The refit estimates the family's own parameters again, and NCV takes one Newton step.
    assert np.linalg.norm(step - held_out) < 0.25 * np.linalg.norm(full - held_out)


def test_an_L_gives_the_logs_of_the_penalties_multipliers():
    case = LINKED[3] | {"formula": "y ~ s(x, k=8) + cut(z, 5)"}
    fit = fitted(case, method="NCV", nei=nei.auto("x", average=False))
    given = named(case["options"]["paraPen"]["cut(z, 5)"])
    sp = np.exp(given["L"] @ np.log(fit.sp.iloc[:2].to_numpy()))
    plain = {"cut(z, 5)": {"S": given["S"], "sp": sp}}
    same = gam(case["formula"], DATA, nei=fit.nei, paraPen=plain, sp=[fit.sp["s(x)"]])
    assert_allclose(fit.coef, same.coef, atol=1e-8)
    assert fit.score == pytest.approx(same.score)
    with pytest.raises(GamError, match="cannot be zero"):
        fitted(case, sp=[0, -1, -1])
    with pytest.raises(GamError, match="independent column"):
        gam(case["formula"], DATA, paraPen={"cut(z, 5)": given | {"L": np.ones((3, 2))}})


@cache
def cox():
    return gam("Surv(life, died) ~ s(x, k=8) + z", DATA, "cox.ph", "REML")


def test_survival_and_its_residuals():
    found = cox().survival(DATA.head(12))
    assert_allclose(found["fit"], STORED["survival"]["fit"], atol=1e-5)
    assert_allclose(found["se"], STORED["survival"]["se.fit"], atol=1e-5)
    assert (found["lower"] <= found["fit"]).all() and (found["fit"] <= found["upper"]).all()
    for type, wanted in STORED["residuals"].items():
        assert_allclose(cox().residuals(type)[:12], wanted, atol=1e-5)
    for type in "score", "schoenfeld":  # each sums to the gradient, which is zero if unpenalized
        assert cox().residuals(type)["z"].sum() == pytest.approx(0, abs=1e-5)
    curve = cox().survival(DATA.head(1), times=np.linspace(0, 3, 20))["fit"]
    assert curve.iloc[0] == 1 and curve.is_monotonic_decreasing


def test_a_poisson_model_of_split_follow_up_is_the_cox_model():
    data = DATA.query("life < 0.5")
    rows = split_follow_up(data, "life", "died", breaks=np.unique(data.query("died == 1")["life"]))
    rows = rows[np.isclose(rows["stop"], rows.groupby("midpoint")["stop"].transform("max"))]
    poisson = gam("died ~ factor(midpoint) + x + z", rows, "poisson", "ML")
    wanted = gam("Surv(life, died) ~ x + z", data, "cox.ph", "ML").coef
    assert_allclose(poisson.coef[["x", "z"]], wanted, 1e-6)


def test_cox_points_to_split_follow_up_for_ncv():
    with pytest.raises(GamError, match="split_follow_up"):
        gam("Surv(life, died) ~ x", DATA, "cox.ph")


def test_what_follows_a_fit():
    small, wanted = gam("y ~ s(x, k=8)", DATA, method="REML"), STORED["large"]
    large = small.update(". ~ . + z")
    assert (large.formula, large.method) == ("y ~ s(x, k = 8) + z", "REML")
    assert large.bic == pytest.approx(wanted["bic"], 1e-4)
    assert large.null_deviance == pytest.approx(wanted["null_deviance"], 1e-6)
    assert_allclose(small.anova(large).iloc[1, :5], wanted["anova"][:5], 1e-3)
    se = large.predict(DATA.head(12), type="iterms", se_fit=True)[1]
    assert_allclose(se["s(x)"], wanted["iterms"], 1e-5)
    only = large.predict(DATA[["x"]].head(), terms="s(x)")
    assert_allclose(only, large.predict(DATA.head(), type="terms")["s(x)"])


def test_a_matrix_of_factors(tmp_path):
    games = STORED["games"]
    data = {"x": DATA["x"], "margin": games["margin"], "teams": np.array(games["teams"])}
    data["signs"] = np.tile([1.0, -1], (len(DATA), 1))
    fit = gam("margin ~ s(x, k=8) + s(teams, by=signs, bs='re')", data, method="REML")
    fit.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").predict(data)[:12], games["fitted"], atol=1e-5)
    assert fit.update(method="NCV").converged
    with pytest.raises(DataError, match="'teams' has several labels in a row"):
        gam("margin ~ teams", data)


def test_a_soap_film_stays_inside_its_boundary():
    fit, outside = fitted(SOAP), DATA.copy()
    drawn = fit.smooth_estimates().dropna(subset="estimate")
    assert len(drawn) and not len(drawn.query("v > 0.3 and 0.42 < w < 0.58"))
    assert fit.predict({"v": [0.9], "w": [0.5]}).isna().all()
    outside.loc[7, ["v", "w"]] = 0.9, 0.5
    with pytest.raises(DataError, match="row 7"):
        fitted(SOAP, outside)


@pytest.mark.parametrize(
    ("written", "meant", "options"),
    [
        ("y ~ .", "y ~ x + z", {}),
        ("y ~ . - x + mgcv::s(x, k=8)", "y ~ z + s(x, k=8)", {}),
        ("y ~ s(x, k=ks[2])", "y ~ s(x, k=6)", {"objects": {"ks": [4, 6]}}),
        (USUAL, USUAL, {"discrete": True, "nthreads": 1, "chunk.size": 10, "optimizer": "efs"}),
        (USUAL, USUAL, {"start": np.ones(9), "na_action": "na.fail"}),
    ],
)
def test_other_spellings_give_the_same_fit(written, meant, options):
    data = DATA[["y", "x", "z"]]
    assert_allclose(gam(written, data, **options).fitted, gam(meant, data).fitted, atol=1e-6)


def test_unused_levels_can_be_kept():
    data = DATA.assign(g=pd.Categorical(DATA["g"].astype(int), range(7)))
    fit = gam("y ~ s(g, bs='re')", data, method="REML", drop_unused_levels=False)
    assert len(fit.coef) == 8


@pytest.mark.parametrize(
    "options",
    [
        {"subset": "z"},
        {"subset": [True]},
        {"na_action": "na.pass"},
        {"min_sp": [1, 2]},
        {"H": np.eye(3)},
        {"start": [1.0]},
        {"in_out": 3},
        {"nthreads": 0},
        {"drop_unused_levels": "no"},
        {"G": 1},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(GamError, match=next(iter(options))):
        gam(USUAL, DATA, **options)


def test_na_fail():
    with pytest.raises(DataError, match="'z' lacks 1 "):
        gam(USUAL, DATA.assign(z=DATA["z"].shift()), na_action="na.fail")


RESULTS = {
    "check": lambda fit: str(fit.check()),
    "plot": lambda fit: plt.close(fit.plot()),
    "residuals": lambda fit: [fit.residuals(type) for type in ("deviance", "pearson", "working")],
    "quantile residuals": lambda fit: fit.residuals("quantile"),
    "bands": lambda fit: fit.predict(DATA.head(), interval="confidence"),
    "intervals": lambda fit: fit.predict(DATA.head(), interval="prediction"),
    "simulate": lambda fit: fit.simulate(seed=0),
    "influence": lambda fit: fit.influence(),
    "derivatives": lambda fit: fit.derivatives(),
    "conditional values": lambda fit: fit.conditional_values(
        "v" if "depth" in fit.formula else "x"
    ),
    "compare": lambda fit: gamncv.compare(fit, fit),
    "components": lambda fit: fit.variance_components(),
}


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")
@pytest.mark.parametrize("case", [*NEW, SOAP], ids=name)
def test_each_result_is_given_or_refused(case):
    fit, refused = fitted(case), set()
    for key, result in RESULTS.items():
        try:
            result(fit)
        except GamError:
            refused.add(key)
    by_row = {"compare", "influence"} if fit.family.name == "cox.ph" else set()
    assert refused <= {"quantile residuals", "intervals", "simulate"} | by_row
