"""A sparse model matrix gives the fit that a dense one does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import nei
from gamncv.criteria import downdate
from gamncv.fit import coordinates, search
from gamncv.linalg.dense import CompressedMatrix
from tests.support import CASES

TERMS = "g + s(t, bs='cr', k=5, by=g, id=1)"


def kind_of_matrix(fit):
    model = fit._estimate.model
    return coordinates.storage(model.design, model.data.sample.table)[0]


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
    monkeypatch.setattr(coordinates, "SPARSE_FROM", 0)
    monkeypatch.setattr(coordinates, "SPARSE_SHARE", 2)
    monkeypatch.setattr(downdate, "PLAIN_SIZE", 0)
    sparse = CASES[family].fit(TERMS, **options)
    assert kind_of_matrix(sparse) is CompressedMatrix
    # Sums in another order move the optimum by no more than the optimizer's tolerance.
    assert sparse.score == pytest.approx(dense.score, rel=1e-8)
    assert_allclose(np.diag(sparse.vcov()), np.diag(dense.vcov()), rtol=1e-3)


def test_bfgs_alone_finds_the_optimum_that_the_grid_search_does(monkeypatch):
    guided = CASES["gaussian"].fit("s(t) + s(x)", method="REML")
    monkeypatch.setattr(search, "GRID_WIDTH", 0)
    alone = CASES["gaussian"].fit("s(t) + s(x)", method="REML")
    assert alone.score == pytest.approx(guided.score, abs=1e-3)
