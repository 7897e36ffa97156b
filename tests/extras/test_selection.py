"""Backward selection, against the same steps taken by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import FormulaError, GamError, backward, datasets, gam, nei
from tests.support import independent_on_purpose, narrow_on_purpose

TINY = 1e-300  # an alpha that nothing passes, to show the order in which terms may go


def dropped(steps):
    return steps["dropped"].tolist()[1:]


@narrow_on_purpose
def test_each_step_drops_the_largest_p_value_of_a_fresh_fit(sim):
    terms = {"g": "g", "hour": "hour", "s(x)": "s(x, bs='cr')", "s(noise)": "s(noise, k=5)"}
    options = {"family": "poisson", "nei": nei.window(2), "offset": np.log(sim.exposure)}
    fit, steps = backward("count ~ " + " + ".join(terms.values()), sim, **options)
    assert len(steps) > 1
    for step in [*steps[1:].itertuples(), None]:
        by_hand = gam("count ~ " + " + ".join(terms.values()), sim, **options)
        p = by_hand.anova()["p_value"]
        if step:
            assert (step.dropped, step.p_value) == (p.idxmax(), pytest.approx(p.max()))
            del terms[step.dropped]
    assert p.max() <= 0.1
    assert_allclose(fit.coef, by_hand.coef)


@independent_on_purpose
@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("count", "poisson"), ("event", "binomial")]
)
def test_rows_do_not_come_back_when_the_term_that_they_lack_goes(sim, response, family):
    sim.loc[:19, "noise"] = np.nan
    sim["event"] = sim.y > 1
    before = sim.copy()
    fit, steps = backward(f"{response} ~ x + noise", sim, family, alpha=1e-4, keep="x")
    assert dropped(steps) == ["noise"]
    assert fit.fitted.index.equals(sim.index)
    assert_allclose(fit.coef, gam(f"{response} ~ x", sim[20:], family).coef)
    pd.testing.assert_frame_equal(sim, before)


def test_a_term_outlasts_those_that_contain_it(sim):
    formula = "y ~ g * v + s(x, k=4) + s(z, k=4) + ti(x, z, k=3) + s(noise, by=g, k=4)"
    order = dropped(backward(formula, sim, method="REML", alpha=TINY, keep="s(x)")[1])
    for first, later in [("g:v", "g"), ("g:v", "v"), ("s(noise):g", "g"), ("ti(x,z)", "s(z)")]:
        assert order.index(first) < order.index(later)
    fit, _ = backward(formula, sim, method="REML", alpha=TINY, keep=["g:v", "ti(x, z)"])
    assert list(fit.anova().index) == ["g", "v", "g:v", "s(x)", "s(z)", "ti(x,z)"]


def test_several_predictors_keep_their_intercepts_and_offsets(sim):
    formula = ["hetero ~ s(noise, k=4) + z + offset(x)", "~ s(noise, k=4) + z"]
    fit, steps = backward(formula, sim, "gaulss", "REML", alpha=TINY, keep="z")
    assert set(dropped(steps)) == {"s(noise)", "s.1(noise)", "z.1"}
    assert steps["formula"].iloc[-1] == "hetero ~ z + offset(x); ~ 1"
    assert fit.converged


@independent_on_purpose
def test_options_and_odd_names_survive_the_rewriting(sim):
    sim = sim.rename(columns={"y": "my y", "z": "a z"})
    stays = "te(x, `a z`, bs=['cr', 'tp'], k=[3, 4])"
    fit, steps = backward(
        f"`my y` ~ 0 + {stays} + s(hour, bs='cc', k=5) + poly(v, 2)",
        *(sim, "gaussian", "REML"),
        alpha=TINY,
        keep=stays,
        knots={"hour": [0, 24]},
        paraPen={"poly(v, 2)": np.eye(2)},
    )
    assert len(steps) == 3
    assert_allclose(fit.coef, gam(f"`my y` ~ 0 + {stays}", sim, method="REML").coef)
    assert not dropped(backward("`my y` ~ 0 + noise", sim, alpha=TINY)[1])


def test_bad_arguments_are_refused(sim):
    with pytest.raises(GamError, match="alpha must"):
        backward("y ~ x", sim, alpha=10)
    with pytest.raises(GamError, match="within its term"):
        backward("y ~ s(x)", sim, sp=[1])
    with pytest.raises(FormulaError, match=r"no term 's\(z\)' to keep"):
        backward("y ~ s(x)", sim, keep=["s(z)"])


@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ("y ~ x + (1 | id)", {}),
        ("y ~ x + (1 + x | g/id)", {}),
        ("y ~ x", {"correlation": "corCAR1(form=~t|g)", "weights": "w", "subset": "z > 0.1"}),
        ("Surv(size, event) ~ x + strata(g)", {"family": "cox.ph"}),
    ],
)
def test_the_rest_of_the_model_stays_as_it_was(sim, rest, options):
    sim.loc[:9, "noise"] = np.nan
    fit, steps = backward(
        f"{rest} + noise", dict(sim), method="ML", alpha=TINY, keep="x", **options
    )
    assert dropped(steps) == ["noise"]
    assert fit.score == pytest.approx(gam(rest, sim[10:], method="ML", **options).score)


def test_every_refit_averages_over_the_correlation_as_the_first_did():
    ozone, auto = datasets.load("ozone"), nei.auto("doy")
    fit, steps = backward("O3 ~ s(temp) + s(ibh) + dpg", ozone, nei=auto)
    assert dropped(steps) == ["dpg"]
    assert_allclose(fit.vcov(), gam("O3 ~ s(temp) + s(ibh)", ozone, nei=auto).vcov())
