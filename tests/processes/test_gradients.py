"""The slopes of REML and ML in the parameters of a process, against finite differences."""

import numpy as np
import pytest

from gamncv import Control
from gamncv.criteria.correlated import WhitenedScore
from gamncv.criteria.integration import Integration
from gamncv.criteria.methods import Method
from gamncv.families.lookup import as_family
from gamncv.fit.search import Score
from gamncv.specify import specify
from tests.correlation.test_structures import scattered
from tests.processes.dense import SHAPES, rows


def assert_slopes(score, x, start, tolerance):
    here = score.evaluate(x, start)
    steps = 1e-4 * np.eye(len(x))
    values = [[score(x + sign * step, here).value for step in steps] for sign in (1, -1)]
    np.testing.assert_allclose(here.gradient, np.subtract(*values) / 2e-4, tolerance, tolerance)


def specified(formula, data, family, method, **options):
    model = specify(formula, data, as_family(family), method, None, Control(), **options).model
    problem = model.unwhitened_problem()
    return model, problem, method.criterion(model, problem)


def assert_whitened_slopes(formula, data, method, **options):
    model, raw, criterion = specified(formula, data, "gaussian", method, **options)
    score = WhitenedScore(raw, criterion, model.sp, Control(), errors=model.errors)
    x = np.r_[np.zeros(len(model.sp)), model.errors.t[model.errors.free] + 0.1]
    assert_slopes(score, x, raw.start()[0], 1e-5)


@pytest.mark.parametrize("text", [*SHAPES, "corMatern(2, form=~x+z)", "corMatern(1, ~x+z, nu=2.5)"])
def test_of_gaussian_errors(text):
    options = {"correlation": text, "weights": "w"}
    assert_whitened_slopes("y ~ s(x, k=6)", rows()[0], Method("REML", 1.3), **options)


@pytest.mark.parametrize("weights", ["varIdent(form=~1|g)", "varPower(form=~w|g)"])
@pytest.mark.parametrize("text", [None, list(SHAPES)[1], list(SHAPES)[7]])
def test_of_a_variance_function(text, weights):
    assert_whitened_slopes(
        "y ~ s(x, k=6)", rows()[0], Method("ML"), correlation=text, weights=weights
    )


@pytest.mark.parametrize(
    "text", ["corExp(form=~x+z, nugget=TRUE)", "corAR1(form=~t)", "corAR1(form=~t|id, nugget=TRUE)"]
)
def test_with_many_groups_and_vecchias_approximation(text):
    data = scattered(1100).assign(id=lambda d: d.t // 4)
    assert_whitened_slopes("y ~ x + (1 | id)", data, Method("REML"), correlation=text)


@pytest.mark.parametrize(
    ("text", "family", "n"),
    [
        *((text, "poisson", 90) for text in list(SHAPES)[1::2] + list(SHAPES)[-1:]),
        ("corAR1(form=~t)", "tw", 90),
        ("corExp(c(2, 0.2), form=~x+z, nugget=TRUE)", "nb", 500),
    ],
)
def test_of_a_latent_process(text, family, n):
    data, options = rows(n)[0], {"correlation": text}
    model, problem, criterion = specified(
        "count ~ s(x, k=5)", data, family, Method("REML"), **options
    )
    integrated = Integration(model, problem, criterion).criterion(1)
    start = problem.start()[0]
    x = np.r_[0, 1, model.errors.own, start.theta, [0.2] * criterion.estimates_scale]
    assert_slopes(Score(problem, integrated, model.sp, Control()), x, start, 1e-3)
