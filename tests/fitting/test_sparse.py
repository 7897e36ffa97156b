"""A sparse model matrix gives the fit that a dense one does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import nei
from gamncv.downdate import plan
from gamncv.fitting import search, working
from gamncv.fitting.sparse import SparseModelMatrix
from tests.support import CASES

TERMS = "g + s(t, bs='cr', k=5, by=g, id=1)"


def kind_of_matrix(fit):
    model = fit._estimate.model
    return working.storage(model.design, model.data.glimpse.sample.table)[0]


@pytest.mark.parametrize("family", ["poisson", "gaulss"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "REML"},
        {},
        {"nei": nei.window(2)},
        {"nei": nei.window(2), "control": {"memory": 0}},
        {"nei": nei.kfold(4)},
    ],
    ids=str,
)
def test_same_fit(family, options, monkeypatch):
    dense = CASES[family].fit(TERMS, **options)
    monkeypatch.setattr(working, "SPARSE_FROM", 0)
    monkeypatch.setattr(working, "SPARSE_SHARE", 2)
    monkeypatch.setattr(plan, "PLAIN_ENTRIES", 0)
    sparse = CASES[family].fit(TERMS, **options)
    assert kind_of_matrix(sparse) is SparseModelMatrix
    # Sums in another order move the optimum by no more than the optimizer's tolerance.
    assert sparse.score == pytest.approx(dense.score, rel=1e-8)
    assert_allclose(np.diag(sparse.vcov()), np.diag(dense.vcov()), rtol=1e-3)


def test_bfgs_alone_finds_the_optimum_that_the_scout_does(monkeypatch):
    scouted = CASES["gaussian"].fit("s(t) + s(x)", method="REML")
    monkeypatch.setattr(search, "SCOUT_WIDTH", 0)
    alone = CASES["gaussian"].fit("s(t) + s(x)", method="REML")
    assert alone.score == pytest.approx(scouted.score, abs=1e-3)
