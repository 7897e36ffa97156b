"""The compiled products with B-splines give what NumPy gives with the dense model matrix."""

import numpy as np
import pytest
from scipy import sparse

from gamncv import gam, nei
from gamncv.fit import b_splines
from gamncv.linalg.local import LocalMatrix
from gamncv.linalg.sparse import pairs_of
from tests.support import CASES, independent_on_purpose, score_function, simulated

TERMS = {
    "cr": "g + s(x, bs='cr') + s(z, k=4)",
    "cyclic": "s(hour, bs='cc', k=8) + s(x, bs='cp', k=8)",
    "p-splines": "s(x, bs='ps') + s(z, bs='bs', by=w)",
    "by": "g + s(x, bs='cs', by=g, k=8)",
    "te": "te(x, z, k=c(5, 6)) + s(t, bs='cr')",
    "ti": "s(x, bs='cr') + ti(x, z, k=6, bs='ps') + poly(t, 5)",
}


def local(monkeypatch):
    monkeypatch.setattr(b_splines, "LEAST_WORK", 0)
    monkeypatch.setattr(b_splines, "GAIN", 0)


def matrix(fit):
    with fit._estimate.problem() as problem:
        return problem.data.whole.chunk().X


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("family", ["gaussian", "gaulss"])
def test_each_product_is_the_dense_one(name, family, monkeypatch):
    fit = CASES[family].fit(TERMS[name], method="REML")
    dense = matrix(fit)
    local(monkeypatch)
    X = matrix(fit)
    assert isinstance(X, LocalMatrix)
    assert len(X.parts[0].T) > 4 * X.parts[0].starts.shape[1]

    rng, K = np.random.default_rng(0), X.K
    beta, e, W = (
        rng.normal(size=(X.p, 2)),
        rng.normal(size=(K, X.n, 2)),
        rng.normal(size=(K, K, X.n)),
    )
    links = sparse.random_array((X.n, X.n), density=0.02, format="csr", rng=rng)
    pairs = pairs_of(links)
    G, M = rng.normal(size=(K, K, links.nnz)), beta @ beta.T
    for product in [
        lambda X: X.times(beta),
        lambda X: X.times(beta[:, 0]),
        lambda X: X.adjoint(e),
        lambda X: X.adjoint(e[..., 0]),
        lambda X: X.gram(W + W.swapaxes(0, 1)).array,
        lambda X: X.forms(X.products(M)),
        lambda X: X.forms_at_pairs(X.products(M), pairs),
        lambda X: X.gram_at_pairs(G, pairs),
        lambda X: X.gram_of_sums([links] * K, [links.T.tocsr()] * K),
        lambda X: X.gram_of_sums([links[:20]] * K, [links[20:40]] * K),
        lambda X: X.take(np.arange(5, 50, 3)).dense(0, np.arange(X.p) % 2 == 0),
    ]:
        wanted = product(dense)
        np.testing.assert_allclose(product(X), wanted, atol=1e-9 * abs(wanted).max())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "REML", "correlation": "corAR1()"},
        {"method": "GCCV", "correlation": "ar1(0.5)"},
        {"nei": nei.window(3), "control": {"memory": 1}},
        {"nei": nei.kfold(4), "family": "poisson"},
    ],
    ids=str,
)
def test_a_fit_is_the_dense_one(options, monkeypatch):
    dense = gam(f"count ~ {TERMS['te']}", simulated(), **options)
    with score_function(dense) as (x, evaluate):
        wanted = evaluate(x - 1)
    local(monkeypatch)
    with score_function(dense) as (x, evaluate):
        np.testing.assert_allclose(np.r_[evaluate(x - 1)], np.r_[wanted], 1e-6, 1e-6)
    found = gam(f"count ~ {TERMS['te']}", simulated(), sp=dense.sp, **options)
    np.testing.assert_allclose(*(f.predict(se_fit=True) for f in (found, dense)), 1e-4)


@independent_on_purpose
@pytest.mark.parametrize(
    ("term", "knots"),
    [("s(x, bs='cr', k=8)", np.linspace(0.2, 0.8, 8)), ("s(x, bs='ps', m=1)", None)],
)
def test_what_is_not_a_cubic_spline_over_the_data_stays_dense(term, knots, monkeypatch):
    fit = gam(f"y ~ {term}", simulated(), knots=None if knots is None else {"x": knots})
    design, table = fit._estimate.model.design, fit._estimate.model.data.table
    assert b_splines.SplineTerm.of(design.terms[1], design, table) is None
