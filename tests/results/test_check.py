"""fit.check(): it names what is wrong, and is quiet when nothing is."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from gamncv import ConvergenceWarning, DataError, GamWarning, NeighbourhoodError, gam, nei
from tests.series import FORMULA, grid, series
from tests.support import EVERY_CASE, independent_on_purpose, simulated

WIDE = "y ~ s(x, k=60, bs='cr')"


@pytest.mark.parametrize(
    ("process", "options"),
    [
        ("independent", {"method": "REML"}),
        ("MA", {"nei": nei.window(4)}),
        ("MA", {"nei": nei.auto("date")}),
    ],
)
def test_a_good_fit_passes(process, options):
    found = gam(FORMULA, series(process), **options).check()
    assert (found.ok, found.advice, found.nei) == (True, [], None)
    assert "No problems found." in str(found)


@independent_on_purpose
@pytest.mark.parametrize("method", ["REML", "GCV", "NCV"])
def test_autocorrelation_is_noticed_and_the_advice_cures_it(method):
    data = series(0.6).sample(frac=1, random_state=0)
    found = gam(WIDE, data, method=method).check()
    assert not found.basis["too_small"].any()
    options = eval(f"dict({found.advice[0].removeprefix('Refit with ')})")
    assert options["nei"] == found.nei
    assert gam(WIDE, data, **options).check().ok


def test_a_window_that_is_too_narrow_is_widened():
    with pytest.warns(GamWarning, match="look too narrow"):
        found = gam(FORMULA, series("MA"), nei=nei.window(1, "date")).check()
    assert found.nei.along == "date"
    assert found.nei.h >= 4
    assert (found.correlation["pairs_outside"] > 0).tolist()[:3] == [False, True, True]


def test_correlation_in_space_is_noticed():
    found = gam("y ~ s(x, z, k=20)", grid().sample(frac=1, random_state=0), method="REML").check()
    assert found.nei.axes == ("x", "z")


def test_the_k_index_is_a_ratio_of_variances_and_finds_a_small_basis():
    data = series("independent").eval("y = y + sin(14 * x)")
    fit = gam("y ~ s(x, k=5, bs='cr')", data, method="REML")
    found, e = fit.check(), fit.residuals().to_numpy()
    assert found.basis["k_index"].item() == pytest.approx(
        np.mean(np.diff(e) ** 2) / 2 / np.mean(e**2)
    )
    assert found.advice[0].startswith("Double k in s(x)")


def test_a_full_basis_is_not_blamed_for_short_correlation():
    data = series("MA").eval("y = y + sin(14 * x)")
    found = gam("y ~ s(x, k=10, bs='cr')", data, method="REML").check()
    assert found.basis["edf"].item() > 8
    assert found.advice == [f"Refit with method='NCV', nei=nei.{found.nei!r}"]


@independent_on_purpose
def test_the_k_index_is_not_fooled_by_correlation_between_neighbours():
    fooled, wise = (
        gam(FORMULA, series("MA"), nei=each).check().basis for each in (None, nei.window(4))
    )
    assert fooled["p_value"].item() == 0
    assert wise["p_value"].item() > 0.05


def test_other_columns_need_the_data():
    data = series("MA")
    data.loc[5, "y"] = np.nan
    fit = gam(FORMULA, data, method="REML")
    assert fit.check("date", data=data).nei.along == "date"
    with pytest.raises(NeighbourhoodError, match="data=frame"):
        fit.check("date")
    with pytest.raises(DataError, match="same order"):
        fit.check("date", data=data[::-1])


@independent_on_purpose
def test_failure_to_converge_comes_first():
    with pytest.warns(ConvergenceWarning):
        found = gam(FORMULA, series("MA"), control={"max_iterations": 0}).check()
    assert not found.converged
    assert found.verdict.startswith("The fit did not converge")


@independent_on_purpose
@pytest.mark.parametrize("name", EVERY_CASE)
def test_every_family_is_checked(name):
    found = EVERY_CASE[name].fit("s(x, k=6)", simulated()[:200], method="QNCV").check()
    assert len(found.residuals) == 200
    assert found.correlation["correlation"].abs().max() < 0.4  # over five standard errors
    assert found.basis["k_index"].between(0.5, 1.5).all()


def test_names_stay_text_in_html_and_plots():
    data = series("MA").rename(columns={"x": "<b>$x$"})
    found = gam("y ~ s(`<b>$x$`)", data, method="REML").check()
    assert "<b>$x" not in found._repr_html_()
    figure = found.plot()
    assert len(figure.axes) == 4
    assert r"\$x\$" in figure.axes[3].get_xlabel()
    plt.close(figure)
