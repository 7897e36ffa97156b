"""A criterion that the user writes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, SimpleCriterion, gam, load
from tests.support import central_difference, score_function


class MyGCV(SimpleCriterion):
    def value(self, fit):
        return fit.n * fit.deviance / (fit.n - fit.edf) ** 2

    def gradient(self, fit):
        of_log = fit.deviance_gradient / fit.deviance + 2 * fit.edf_gradient / (fit.n - fit.edf)
        return self.value(fit) * of_log


class Ridge(MyGCV):
    def value(self, fit):
        return super().value(fit) + fit.coef @ fit.coef / 100

    def gradient(self, fit):
        plain = MyGCV().gradient(fit)
        return plain + fit.coef @ fit.coef_gradient / 50


@pytest.mark.parametrize("units", [1e-6, 1, 1e6])
@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("size", "Gamma(log)")])
def test_gcv_written_by_hand_gives_the_built_in_fit(sim, response, family, units):
    formula = f"I({units} * {response}) ~ s(x) + s(z)"
    mine, built_in = (gam(formula, sim, family, method) for method in (MyGCV(), "GCV"))
    assert mine.converged and mine.method == "MyGCV"
    assert mine.score == pytest.approx(built_in.score, rel=1e-6)
    assert mine.edf == pytest.approx(built_in.edf, abs=0.02)


def test_the_gradients_on_offer_match_finite_differences(sim):
    with score_function(gam("count ~ s(x) + s(z)", sim, "poisson", Ridge())) as (x, evaluate):
        x = x + 1
        wanted = [
            central_difference(lambda h, e=e: evaluate(x + h * e)[0], 0.02) for e in np.eye(2)
        ]
        assert_allclose(evaluate(x)[1], wanted, rtol=1e-4)


def test_a_saved_fit_keeps_its_name(sim, tmp_path):
    (fit := gam("y ~ s(x)", sim, method=MyGCV())).save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(fit.summary())


def test_refusals(sim):
    class Short(MyGCV):
        def gradient(self, fit):
            return [0.0]

    for options, message in [
        ({"method": MyGCV}, r"Write MyGCV\(\)"),
        ({"method": Short()}, "each of the 2 smoothing"),
        ({"method": MyGCV(), "gamma": 2}, "gamma does not act"),
        ({"method": MyGCV(), "family": "nb"}, "does not apply to the"),
    ]:
        with pytest.raises(GamError, match=message):
            gam("count ~ s(x) + s(z)", sim, **options)
