"""Every criterion's gradient, for every family, against finite differences."""

import numpy as np
import pytest

from gamncv import nei
from tests.support import (
    CASES,
    EVERY_CASE,
    OTHER_CASES,
    central_difference,
    random_folds,
    score_function,
)

MIXTURE = nei.Folds(*zip(*random_folds(400, [1, 3, 70, 9, 2, 90, 20] * 3), strict=True))
CRITERIA = {
    "NCV-one": {"method": "NCV"},
    "NCV-window": {"method": "NCV", "nei": nei.window(2)},
    "NCV-large": {"method": "NCV", "nei": nei.kfold(6)},
    "NCV-mixture": {"method": "NCV", "nei": MIXTURE},
    "QNCV-window": {"method": "QNCV", "nei": nei.window(2)},
    "QNCV-mixture": {"method": "QNCV", "nei": MIXTURE},
    "GCV": {"method": "GCV", "scale": -1},
    "UBRE": {"method": "GCV", "scale": 0.8},
    "REML": {"method": "REML"},
    "ML": {"method": "ML"},
}
ORDINARY_ONLY = {"GCV", "UBRE"}
PAIRS = [
    (family, criterion)
    for family in CASES
    for criterion in CRITERIA
    if CASES[family].family.ordinary or criterion not in ORDINARY_ONLY
]
FORMS = [("NCV", "loss"), ("QNCV", "step"), ("NCV", "step"), ("QNCV", "loss")]
TRIPLES = [
    *[(name, *form) for name in ("gaussian", "poisson", "gaulss", "scat") for form in FORMS],
    # The first two need every derivative that any form asks of a family.
    *[(name, *form) for name in OTHER_CASES for form in FORMS[:2]],
    *[(name, "REML", None) for name, case in OTHER_CASES.items() if case.family.has_likelihood],
]


def assert_gradient(fit):
    with score_function(fit) as (x, score):
        value, gradient = score(x)
        # A random direction exposes an error in any entry.
        direction = np.random.default_rng(0).normal(size=len(x))
        slope = central_difference(lambda h: score(x + h * direction)[0], 5e-3)
        # Truncation is of order h^4, and the inner fit's error of 1e-11 is divided by h.
        assert gradient @ direction == pytest.approx(slope, rel=1e-6, abs=1e-8 * abs(value))


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")  # the search is cut short on purpose
@pytest.mark.parametrize("elaborate", [False, True], ids=["plain", "elaborate"])
@pytest.mark.parametrize(("family", "criterion"), PAIRS)
def test_gradient(family, criterion, elaborate):
    terms, options = "s(t, bs='cr', k=6) + s(x, bs='cr', k=5)", {}
    if elaborate:
        terms = "te(t, x, k=3) + s(z, by=g, bs='cr', k=4) + offset(v / 5)"
        options = {"gamma": 1.4, "weights": "w", "sp": {"s(z):gb": 30.0}}
    fit = CASES[family].fit(terms, **CRITERIA[criterion], **options, control={"max_iterations": 0})
    assert_gradient(fit)


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")  # the search is cut short on purpose
@pytest.mark.parametrize(("family", "method", "robust"), TRIPLES)
def test_gradient_of_every_family_and_robust_form(family, method, robust):
    fit = EVERY_CASE[family].fit(
        "s(t, bs='cr', k=6) + s(x, bs='cr', k=4) + offset(v / 5)",
        method=method,
        nei=nei.window(1),
        robust=robust,
        gamma=1.4,
        weights="w",
        control={"max_iterations": 0},
    )
    assert_gradient(fit)
