"""A factor is found however it is spelt, and only levels that occur together are shown."""

import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, GamWarning, compare, draw, gam, load, nei
from tests.support import independent_on_purpose

SPELLINGS = ["g", "factor(g)", "as.factor(g)", "ordered(g)", "C(g)", "ordered(factor(g))"]
NESTED = {(f"s{j}", "ab"[j // 3]) for j in range(6)}


@pytest.fixture(scope="module")
def data():
    rng, i = np.random.default_rng(0), np.arange(240) % 6
    d = pd.DataFrame({"x": rng.random(240), "who": [f"s{j}" for j in i], "code": i // 3})
    d = d.assign(g=np.where(i < 3, "a", "b"), h=rng.choice(["u", "v"], 240))
    return d.assign(y=np.sin(6 * d.x) + 2 * d.code + rng.normal(0, 0.3, 240))


def pairs(frame, a, b):
    return set(zip(frame[a], frame[b], strict=True))


@pytest.mark.parametrize(
    ("means", "by"),
    [
        *((spelling, "g") for spelling in SPELLINGS[1:]),
        ("g + s(x, k=6)", "ordered(g)"),
        ("C(g)", "factor(g, levels=c('a', 'b'))"),
        ("s(factor(g), bs='re')", "g"),
        ("I(g == 'b')", "g"),
        ("code", "factor(code)"),
    ],
)
def test_group_means_are_the_difference_of_predictions(data, means, by):
    fit = gam(f"y ~ {means} + s(x, by={by}, k=6)", data, method="REML")
    found = fit.differences("s(x)", group_means=True, n=9)
    a, b = (fit.predict({"x": found["x"], "g": g, "code": j}) for j, g in enumerate("ab"))
    np.testing.assert_allclose(found["estimate"], b - a, atol=1e-9)
    assert found["estimate"].mean() == pytest.approx(2, abs=0.2)


def test_group_means_of_an_interaction_take_the_terms_of_its_factors(data):
    fit = gam("y ~ g * h + s(x, by=interaction(g, h), k=5)", data, method="REML")
    found = fit.differences(group_means=True, reference="a.u", n=5).query("by_level == 'b.v'")
    a, b = (fit.predict({"x": found["x"].to_numpy(), "g": g, "h": h}) for g, h in ["au", "bv"])
    np.testing.assert_allclose(found["estimate"], b - a, atol=1e-9)


def test_a_term_that_group_means_leave_out_is_named_under_any_spelling(data):
    fit = gam("y ~ factor(g) * h + s(x, by=g, k=5)", data, method="REML")
    with pytest.warns(GamWarning, match=r"leave out 'factor\(g\):h'"):
        fit.differences(group_means=True)


@pytest.mark.parametrize("written", ["g", "ordered(factor(g))", "C(g)"])
def test_terms_and_columns_are_found_under_any_spelling(data, written):
    fit = gam(f"y ~ {written} + s(x, by={written}, k=5)", data, method="REML")
    same = pd.testing.assert_frame_equal
    for g in SPELLINGS:
        same(fit.smooth_estimates(g), fit.smooth_estimates(written))
        same(fit.derivatives(f"s(x):{g}b", n=3), fit.derivatives(f"s(x):{written}b", n=3))
        same(fit.differences(f"s(x):{g}", n=3), fit.differences(n=3))
        same(fit.conditional_values(g), fit.conditional_values("g"))
        same(*(fit.conditional_values("x", {name: "b"}, n=3) for name in (g, "g")))
        assert fit.predict(exclude=g).equals(fit.predict(exclude=written))
    assert draw(fit.smooth_estimates("g"), "as.factor(g)").axes[0].get_xlabel() == written


@independent_on_purpose
def test_a_number_is_not_taken_for_a_factor(data):
    with pytest.raises(GamError, match="no term"):
        gam("y ~ s(x, k=5)", data).smooth_estimates("s(factor(x))")


def test_folds_and_checks_find_a_factor_in_the_fit(data):
    a, b = (gam(f"y ~ s(x, k={k}) + s(as.factor(who), bs='re')", data) for k in (4, 7))
    rule = nei.groups("who")
    pd.testing.assert_frame_equal(compare(a, b, nei=rule), compare(a, b, nei=rule, data=data))
    expected = b.check(by="who", data=data).correlation
    pd.testing.assert_frame_equal(b.check(by="factor(who)").correlation, expected)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("s(x, who, by=g, bs='fs', k=4)", "by_level"),
        ("s(who, by=g, bs='re')", "by_level"),
        ("s(x, who, by=g, bs='sz', k=3, id=1)", "by_level"),
        ("s(x, who, g, bs='sz', k=3, id=1)", "g"),
        ("who:g", "g"),
        ("x:who:g", "g"),
    ],
)
@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")
def test_only_combinations_that_occur_are_listed_and_drawn(data, tmp_path, term, column):
    fit = gam(f"y ~ {term}", data, method="REML")
    fit.save(tmp_path / "fit", rows=False)
    label, bare = None if "(" in term else term, load(tmp_path / "fit")
    pd.testing.assert_frame_equal(bare.smooth_estimates(label), fit.smooth_estimates(label))
    for model in fit, bare:
        assert pairs(model.smooth_estimates(label), "who", column) == NESTED
        assert pairs(model.smooth_samples(label, 2), "who", column) == NESTED
        lines = [line for ax in model.plot(label, residuals=model is fit).axes for line in ax.lines]
        assert sum(line.get_gid() == "estimate" for line in lines) == 6 * ("x" in term)


def test_differences_are_only_of_subjects_seen_in_both_groups(data):
    formula = "y ~ g + s(x, who, by=g, bs='fs', k=4)"
    with pytest.raises(GamError, match="No level of 'who' occurs at two levels of 'g'"):
        gam(formula, data, method="REML").differences()
    crossing = data.assign(who=data["who"].replace("s3", "s0"))
    assert set(gam(formula, crossing, method="REML").differences()["who"]) == {"s0"}


def test_conditional_values_keep_a_subject_in_its_group(data):
    fit = gam("y ~ factor(g) + h + s(x, k=5) + s(who, bs='re')", data, method="REML")
    for along in "who", ["who", "g"], ["x", "who"]:
        found = fit.conditional_values(along, n=3)
        assert pairs(found, "who", "g") == NESTED
        np.testing.assert_allclose(found["estimate"], fit.predict(found))
    assert pairs(fit.conditional_values("g"), "who", "g") == {("s0", "a"), ("s3", "b")}
    assert set(fit.conditional_values("who", {"g": "b"})["who"]) == {"s3", "s4", "s5"}
    assert pairs(fit.conditional_values("x", {"who": "s4"}), "who", "g") == {("s4", "b")}
    assert pairs(fit.conditional_values("x", {"who": "s4", "g": "a"}), "who", "g") == {("s4", "a")}
    assert "who" not in fit.conditional_values("g", exclude="s(factor(who))")
