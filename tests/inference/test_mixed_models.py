"""What is said of random effects: singular fits, their tests, and panels that are checked."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from gamncv import GamError, GamWarning, gam, gamm, load, nei
from tests.support import independent_on_purpose

WITHIN = {"along": "visit", "by": "id"}


def panel(seed=0, groups=40, visits=6, sd=1.0, ar=0.0):
    rng, group = np.random.default_rng(seed), np.arange(groups).repeat(visits)
    x, z = rng.normal(size=(2, len(group)))
    root = np.linalg.cholesky(ar ** np.abs(np.subtract.outer(range(visits), range(visits))))
    eta = 0.5 * x + rng.normal(0, sd, groups)[group]
    columns = {"id": group, "visit": np.tile(np.arange(visits), groups), "arm": group % 2}
    y = eta + (rng.normal(size=(groups, visits)) @ root.T).ravel()
    event, count = rng.binomial(1, special.expit(eta)), rng.poisson(np.exp(eta / 2))
    return pd.DataFrame(columns | {"x": x, "z": z, "y": y, "event": event, "count": count})


def words(shown):
    return " ".join(repr(shown).split())


def test_the_summary_shows_random_effects_as_lme4_does():
    data = panel().eval("y = y + x * sin(id)")
    fit = gam("y ~ x + (1 + x | id)", data, method="REML")
    table, text = fit.summary().random, words(fit.summary())
    assert_allclose(table["std_dev"], fit.variance_components()["std_dev"][:2], rtol=1e-6)
    (r,), (a, b) = fit.correlation_parameters()["estimate"], table["std_dev"]
    assert f"id 40 (Intercept) {a**2:#.4g} {a:#.4g} x {b**2:#.4g} {b:#.4g} {r:.2f} Residual" in text
    assert "Satterthwaite" in text and "weighted sum of chi-squared" in text
    assert f"AIC = {fit.marginal_aic:.2f}" in text and not fit.singular


def test_the_names_of_groups_stay_text():
    data = panel().rename(columns={"id": "<b>"})
    summary = gam("y ~ x + (1 | `<b>`)", data, method="REML").summary()
    assert "&lt;b&gt;" in summary._repr_html_() and "<th><b>" not in summary._repr_html_()
    assert "<b>" not in summary.to_markdown() + summary.to_latex()


def test_six_groups_give_the_t_test_of_their_means():
    data = panel(groups=6, visits=10)
    means = data.groupby("id").mean()
    exact = stats.ttest_ind(means["y"][means["arm"] == 1], means["y"][means["arm"] == 0])
    fit = gam("y ~ arm + (1 | id)", data, method="REML")
    row = fit.summary().parametric.loc["arm"]
    assert_allclose(row[["statistic", "p_value", "df"]], [*exact, 4], rtol=1e-3)
    assert_allclose(fit.confint().loc["arm", ["lower", "upper"]], exact.confidence_interval(), 1e-3)
    band = fit.predict({"arm": [0]}, exclude="(1 | id)", interval="confidence")
    assert_allclose(band[["lower", "upper"]], fit.confint()[["lower", "upper"]][:1], rtol=1e-6)


def test_a_variance_of_zero_is_singular():
    data = panel(sd=0)
    data["y"] -= data.groupby("id")["y"].transform("mean")
    fit = gam("y ~ x + (1 | id)", data, method="REML")
    assert fit.singular and fit.converged and "Singular fit" in repr(fit.summary())


@pytest.mark.parametrize("seed", range(4))
def test_three_correlated_effects_reach_the_optimum_in_any_order(seed):
    """The slopes have no variance, so the optimum is on the boundary or near it."""
    data = panel(seed, groups=20, visits=8)
    X = np.c_[np.ones(160), data[["x", "z"]]].reshape(20, 8, 3)
    y = data["y"].to_numpy().reshape(20, 8, 1)

    def deviance(entries):
        Z = X @ entries.reshape(3, 3)
        L = np.linalg.cholesky(np.eye(8) + Z @ Z.mT)
        white = np.linalg.solve(L, np.concatenate([X, y], axis=2)).reshape(160, 4)
        squares = np.linalg.qr(white, "r")[-1, -1] ** 2
        return 2 * np.log(L.diagonal(0, 1, 2)).sum() + 160 * (1 + np.log(2 * np.pi * squares / 160))

    least = optimize.minimize(deviance, np.eye(3).ravel() / 2, method="BFGS").fun
    fits = [gam(f"y ~ x + z + ({own} | id)", data, method="ML") for own in ("x + z", "z + x")]
    assert fits[0].singular == fits[1].singular
    for fit in fits:  # SciPy's search may stop a little short
        assert least - 0.02 < -2 * fit.marginal_loglik < least + 1e-3


@pytest.mark.parametrize(("seed", "method"), [(30, "REML"), (87, "REML"), (4, "NCV"), (27, "NCV")])
def test_the_search_in_log_sp_does_not_have_the_last_word(seed, method):
    """In some order of the effects it crawls, reaches precisions of 1e13, or ends on a plateau."""
    rng, group = np.random.default_rng(seed), np.arange(25).repeat(8)
    x, z = rng.normal(size=(2, 200))
    u = rng.normal(size=(25, 3)) @ (rng.normal(size=(3, 3)) * rng.choice([0, 0.2, 1], 3)[:, None])
    y = np.vecdot(u[group], np.c_[np.ones(200), x, z]) + rng.normal(size=200)
    data = {"id": group, "x": x, "z": z, "y": y}
    a, b = (gam(f"y ~ x + z + ({own} | id)", data, method=method) for own in ("x + z", "z + x"))
    assert a.score == pytest.approx(b.score, abs=1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x + (1 | row)", "gaussian", "as many random effects as rows"),
        ("y ~ x + (1 | id) + (1 | copy)", "gaussian", "cannot separate them"),
        ("y ~ factor(arm) + (1 | arm)", "gaussian", "fixed effects already fit"),
        ("event ~ x + (1 | row)", "binomial", "cannot be overdispersed"),
    ],
)
def test_unidentifiable_effects_warn(formula, family, message):
    data = panel(groups=15).assign(row=range(90)).eval("copy = id + 100")
    with pytest.warns(GamWarning) as caught:
        gam(formula, data, family, "REML")
    assert any(message in str(warning.message) for warning in caught)


def test_identifiable_effects_do_not():
    data = panel(groups=15).assign(row=range(90)).eval("x = 1e6 * x + 1e7")
    assert gam("count ~ x + (1 | row) + (1 | id)", data, "poisson", "REML").converged
    assert gam("y ~ x + (1 + x | id) + (1 | arm)", data, method="REML").converged


def test_anova_refits_what_ncv_chose_and_refuses_other_data(tmp_path):
    data, formulas = (
        panel().eval("w = 1 + visit % 2"),
        ("y ~ x + (1 | id)", "y ~ x + arm + (1 | id)"),
    )
    small, large = (gam(formula, data, method="ML") for formula in formulas)
    ratio = 2 * (large.marginal_loglik - small.marginal_loglik)
    assert gam(formulas[0], data).anova(large)["statistic"][2] == pytest.approx(ratio, abs=1e-4)
    shuffled = large.update(data=data.sample(frac=1, random_state=0))
    assert small.anova(shuffled)["statistic"][2] == pytest.approx(ratio, abs=1e-4)
    with pytest.raises(GamError, match="different weights"):
        small.anova(large.update(weights="w"))
    with pytest.raises(GamError, match="same rows"):
        small.update(data=data[1:]).anova(large.update(data=data[:-1]))
    large.update(method="REML").save(tmp_path / "large.gam", rows=False)
    with pytest.raises(GamError, match="refitted by ML"):
        small.anova(load(tmp_path / "large.gam"))


def test_a_variance_is_tested_against_a_model_without_it():
    data = panel()
    plain, mixed = (gam(f"count ~ x{more}", data, "poisson", "ML") for more in ("", " + (1 | id)"))
    row = plain.anova(mixed).loc[2]
    assert row["df"] == 1
    assert row["statistic"] == pytest.approx(2 * (mixed.marginal_loglik - plain.loglik))


def test_a_random_term_is_tested_beside_neighbourhoods():
    """Under the null, the noise is shared by neighbours alone."""

    def p_value(data):
        fit = gam("y ~ x + (1 | id)", data, nei=nei.window(1, **WITHIN))
        return fit.summary().smooth["p_value"].item()

    def averaged(seed):
        noise = np.random.default_rng(seed).normal(size=(40, 9))
        return panel(visits=8).assign(y=(noise[:, 1:] + noise[:, :-1]).ravel())

    assert p_value(panel(groups=10, visits=8, sd=3)) < 1e-6
    assert stats.kstest([p_value(averaged(seed)) for seed in range(25)], "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("response", "family", "visits"),
    [
        ("y", "gaussian", 3),
        ("y", "gaussian", 13),
        ("event", "binomial", 3),
        ("count", "poisson", 7),
    ],
)
def test_a_correct_panel_passes_its_check(response, family, visits):
    data = panel(groups=600, visits=visits, sd=2)
    fit = gam(f"{response} ~ x + visit + (1 | id)", data, family, "REML")
    found = fit.check(**WITHIN)
    assert found.ok and fit.check().ok
    assert found.correlation.eval("abs(correlation / se)").max() < 3


@pytest.mark.parametrize("visits", [4, 8, 15])
def test_the_advice_for_a_correlated_panel_ends_the_matter(visits):
    data = panel(groups=100, visits=visits, ar=0.7).sample(frac=1, random_state=0)
    formula = "y ~ s(x, bs='cr') + visit + (1 | id)"
    found = gam(formula, data, method="REML").check()
    assert not found.ok and (found.nei.along, found.nei.by) == ("visit", ("id",))
    assert gam(formula, data, nei=found.nei).check().ok
    assert gam(formula, data, nei=nei.auto(**WITHIN)).check().ok
    assert gamm(formula, data, correlation="corAR1(form=~visit|id)").check().ok


def test_the_check_looks_within_nested_groups():
    data = (
        panel(groups=60, ar=0.7).eval("site = id // 6\nid = id % 6").sample(frac=1, random_state=0)
    )
    found = gam("y ~ visit + (1 | site/id)", data, method="REML").check()
    assert (found.nei.along, found.nei.by) == ("visit", ("site", "id"))


@independent_on_purpose
def test_auto_keeps_the_random_effects_of_an_independent_panel():
    fit = gam("y ~ x + (1 | id)", panel(groups=100, visits=4), nei=nei.auto(**WITHIN))
    assert fit.nei == gam("y ~ x", panel()).nei
    assert fit.summary().random["std_dev"].item() == pytest.approx(1, abs=0.2)


def test_few_clusters_have_their_effective_number():
    """For a mean it is (sum n)² / sum n² (Carter, Schnepel and Steigerwald 2017)."""
    sizes = np.array([5, 5, 10, 10, 20, 70])
    data = panel(groups=20).assign(id=np.arange(6).repeat(sizes))
    found = gam("y ~ 1", data, nei=nei.groups("id")).confint().iloc[0]
    assert found["df"] == pytest.approx(sizes.sum() ** 2 / (sizes**2).sum(), rel=0.3)
    margin = stats.t.ppf(0.975, found["df"]) * found["se"]
    assert found["upper"] - found["estimate"] == pytest.approx(margin)
