"""With large crossed factors, the search ends where dense algebra's does."""

import numpy as np
import pytest

from gamncv import gamm, load
from gamncv.fit import anchoring, elimination
from gamncv.results import overlooked
from tests.fit.test_elimination import eliminating, frame


def both(formula, family="gaussian"):
    dense = gamm(formula, frame(), family, method="ML")
    with eliminating() as patch:
        patch.setattr(elimination, "FEWEST_CROSSED", 5)
        found = gamm(formula, frame(), family, method="ML")
    assert found._estimate.model.elimination.crossed is not None
    assert found.converged
    assert found._estimate.optimum.score == pytest.approx(dense._estimate.optimum.score, abs=1e-4)
    return dense, found


@pytest.fixture(autouse=True)
def no_pilots(monkeypatch):
    monkeypatch.setattr(overlooked, "MOST_ROWS", 0)


@pytest.mark.parametrize("anchors", [0, 10])
def test_three_factors_and_a_saved_fit(anchors, monkeypatch, tmp_path):
    monkeypatch.setattr(anchoring, "MOST_ANCHORS", anchors)
    dense, found = both("y ~ x + (1 | subject) + (1 | item) + (1 | cluster)")
    found.save(tmp_path / "fit.gam")
    new = frame()[:30].assign(item="item0")
    for fit in found, load(tmp_path / "fit.gam"):
        wanted = dense.predict(new, se_fit=True)
        np.testing.assert_allclose(fit.predict(new, se_fit=True), wanted, atol=1e-3)


def test_the_laplace_approximation():
    dense, found = both("count ~ x + (1 | subject) + (1 | item)", "poisson")
    np.testing.assert_allclose(found.fitted, dense.fitted, rtol=1e-3)
    np.testing.assert_allclose(np.diag(found.vcov())[:2], np.diag(dense.vcov())[:2], rtol=1e-3)
