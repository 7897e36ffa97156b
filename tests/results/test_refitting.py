"""A fit remembers its call. Each update is compared with the same call made directly."""

import copy
import pickle
import re

import numpy as np
import pytest

from gamncv import GamError, bam, gam, gamm, load, nei, quantiles, semivariogram
from tests.io.models import HERE
from tests.series import panel, with_a_gap
from tests.support import independent_on_purpose

DATA = panel()
BY_ID, AR1 = {"id": "~1"}, "corAR1(form=~day)"


def assert_same(fit, right):
    assert str(fit.summary()) == str(right.summary())


def reloaded(fit, folder, rows=True, **code):
    fit.save(folder / "fit.gam", rows=rows)
    return load(folder / "fit.gam", **code)


@pytest.mark.parametrize(
    ("fitter", "old", "changes"),
    [
        (gamm, {"formula": "y ~ 1", "random": BY_ID}, {"formula": "y ~ day"}),
        (gamm, {"random": BY_ID}, {"correlation": AR1}),
        (gamm, {"random": BY_ID, "correlation": AR1}, {"correlation": None}),
        (gamm, {"random": BY_ID}, {"random": {"id": "~day"}}),
        (gamm, {"random": BY_ID}, {"random": None}),
        (gamm, {"random": BY_ID}, {"method": "REML"}),
        (bam, {"rho": 0.3, "AR_start": "first"}, {"rho": 0.6}),
        (bam, {"rho": 0.3, "AR.start": "first"}, {"AR.start": None}),
        (bam, {"rho": 0.3, "AR_start": DATA["first"]}, {"subset": "day > 2"}),
        (gam, {"nei": nei.groups("id"), "weights": DATA.day + 1}, {"gamma": 1.4}),
    ],
)
def test_update_changes_only_what_it_is_told_to(fitter, old, changes, tmp_path):
    old = {"formula": "y ~ day", "data": DATA} | old
    fit, right = fitter(**old), fitter(**old | changes)
    assert_same(fit.update(**changes), right)
    assert_same(reloaded(fit, tmp_path).update(data=DATA, **changes), right)


def test_an_added_correlation_holds_within_the_random_groups_as_in_nlme():
    fit = gamm("y ~ day", DATA, random=BY_ID).update(correlation=AR1)
    assert fit.summary().parametric.loc["day", "se"] == pytest.approx(0.02014, rel=1e-3)


@independent_on_purpose
def test_a_mixed_model_can_go_to_ncv_and_back():
    fit = gamm("y ~ day", DATA, random=BY_ID)
    assert_same(other := fit.update(method="NCV"), gam("y ~ day + (1 | id)", DATA))
    assert_same(other.update(method="ML"), fit)


def test_an_effect_of_random_can_be_taken_from_the_formula():
    fit = gamm("y ~ day", DATA, random=BY_ID, correlation=AR1).update(". ~ . - (1 | id)")
    right = gamm("y ~ day", DATA, correlation="corAR1(form=~day|id)")
    assert (fit.formula, fit.score) == ("y ~ day", pytest.approx(right.score))


def test_the_formula_of_a_fit_does_not_double_its_random_effects():
    fit = gamm("y ~ day", DATA, random=BY_ID)
    assert fit.update(fit.formula).coef.equals(fit.coef)


def test_rho_and_a_structure_replace_each_other():
    known, structure = bam("y ~ day", DATA, rho=0.5), "corAR1(form=~day|id)"
    assert_same(
        found := known.update(correlation=structure), bam("y ~ day", DATA, correlation=structure)
    )
    assert_same(found.update(rho=0.5), known)


@independent_on_purpose
def test_later_changes_to_the_arguments_do_not_reach_the_fit():
    knots, weights = {"day": [0, 15]}, np.ones(300)
    fit = gam("y ~ s(day, bs='cc', k=5)", DATA, knots=knots, weights=weights)
    knots["day"][1], weights[:100] = 30, 0
    assert_same(fit.update(), fit)


@pytest.mark.parametrize("rows", [True, False])
def test_a_loaded_fit_keeps_its_method_knots_and_correlation(tmp_path, rows):
    data = with_a_gap(range(240)).eval("phase = t % 12").eval("y = y + sin(t * 0.5236)")
    options = {"method": "REML", "knots": {"phase": [0, 12]}, "correlation": "corAR1(form=~t)"}
    part, right = (gam("y ~ s(phase, bs='cc', k=6)", d, **options) for d in (data[:180], data))
    loaded = reloaded(part, tmp_path, rows)
    assert_same(loaded.update(data=data), right)
    with pytest.raises(GamError, match="data= again"):
        loaded.update(gamma=2)


@independent_on_purpose
def test_a_file_without_rows_holds_no_argument_by_row(tmp_path):
    weights = np.linspace(1, 2, 300)
    fit = gam("y ~ day", DATA, weights=weights, subset=DATA.day > 0)
    loaded = reloaded(reloaded(fit, tmp_path, rows=False), tmp_path)
    with np.load(tmp_path / "fit.gam") as file:
        assert all(len(np.atleast_1d(file[key])) < 280 for key in file if "arrays" in key)
    with pytest.raises(GamError, match="weights=, subset= again"):
        loaded.update(data=DATA)
    assert_same(loaded.update(data=DATA, weights=weights, subset=DATA.day > 0), fit)


@independent_on_purpose
def test_what_the_fit_does_not_use_need_not_be_saved_or_pickled(tmp_path):
    extra = {"objects": {"size": 5, "spare": lambda: 0}, "cluster": iter(x for x in ())}
    functions = {"root": np.sqrt, "unused": lambda x: x}
    fit = gam("y ~ s(root(day), k=size)", DATA, functions=functions, **extra)
    loaded = reloaded(fit, tmp_path, functions={"root": np.sqrt})
    for other in loaded, pickle.loads(pickle.dumps(fit)):
        assert_same(other.update(data=DATA), fit)


def test_a_loaded_fit_keeps_the_correlation_of_gccv(tmp_path):
    data = with_a_gap(range(240))
    fit = gam("y ~ s(t)", data, method="GCCV", correlation=semivariogram("y", data, along="t"))
    assert reloaded(fit, tmp_path).update(data=data).score == pytest.approx(fit.score)


def test_a_copy_keeps_the_data_and_a_pickle_asks_for_them():
    fit = gamm("y ~ day", DATA, random=BY_ID, correlation=AR1)
    assert_same(copy.deepcopy(fit).update(), fit)
    with pytest.raises(GamError, match="data= again"):
        pickle.loads(pickle.dumps(fit)).update()


@independent_on_purpose
def test_a_quantile_is_refitted_as_that_quantile():
    fit = quantiles("y ~ day", DATA, [0.2, 0.8])[0.8]
    np.testing.assert_allclose(fit.update().coef, fit.coef)


def test_an_older_file_does_not_guess_its_call():
    with pytest.raises(GamError, match="Repeat that call"):
        load(HERE / "format-2" / "corpus" / "ar1.gam").update(data=DATA)


def test_advice_can_be_given_to_update():
    fit = gamm("y ~ day", DATA, random=BY_ID, correlation="corAR1(0.01, ~day, fixed=TRUE)")
    code = re.search("refit with (.*)", fit.check().advice[-1])[1]
    other = eval(f"fit.update({code})", {"fit": fit, "nei": nei})
    assert (other.formula, other.method, other.nei.by) == (fit.formula, "NCV", ("id",))
    with pytest.raises(GamError, match=re.escape("the formula 'y ~ day + (1 | id)'")):
        gamm("y ~ day", DATA, method="NCV", random=BY_ID)
