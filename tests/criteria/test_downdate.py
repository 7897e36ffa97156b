"""The compiled kernels and the large-fold solver, against one dense solve for each fold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from gamncv.criteria.downdate import DROPPED, PREDICTED, LargeFolds, PlainFolds, SmallFolds
from gamncv.linalg import kernels
from gamncv.linalg.dense import DenseMatrix, DenseSymmetric
from gamncv.linalg.factorizations import symmetric

N, P, FOLDS = 40, 7, 150  # more folds than one strip holds
COLUMNS = {
    "one": [range(7)],
    "two": [range(4), range(4, 7)],
    "three-shared": [[0, 1, 6], [2, 3, 6], [1, 4, 5]],
}


def random_roles(rng):
    """Folds of uneven size, whose rows are dropped, predicted or both."""
    roles = np.zeros((FOLDS, N), np.int8)
    for fold in roles:
        rows = rng.choice(N, rng.integers(1, 9), replace=False)
        fold[rows] = rng.choice([DROPPED, PREDICTED, DROPPED | PREDICTED], len(rows))
    return roles


def solved(kind, columns, strength):
    rng, K = np.random.default_rng(0), len(columns)
    full, roles = rng.normal(size=(N, P)), random_roles(rng)
    X = np.array([full * np.isin(range(P), own) for own in columns])
    g, W, H = rng.normal(size=(K, N)), rng.normal(size=(K, K, N)), full.T @ full
    W = strength * (W + W.transpose(1, 0, 2))
    batch = kind.lay_out(np.arange(FOLDS), slice(0, N), sparse.csr_array(roles), K)
    matrix = DenseMatrix.split(full, [np.array(own) for own in columns])
    M = batch.factorize(DenseSymmetric(H).factor().hat(matrix), batch.by_entry(W))
    twins = []
    for fold in batch.folds:
        a = roles[fold] & DROPPED > 0
        H_a = H - np.einsum("knp,kjn,jnq->pq", X[:, a], W[:, :, a], X[:, a])
        twins.append((H_a, np.linalg.solve(H_a, np.einsum("knp,kn->p", X[:, a], g[:, a]))))
    return batch, M, M.solve(batch.by_entry(g)), X, H, twins


@pytest.mark.parametrize("strength", [0.2, 3], ids=["definite", "indefinite"])
@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize("kind", [SmallFolds, PlainFolds, LargeFolds])
def test_steps_and_their_adjoint(kind, columns, strength):
    batch, M, (u, delta), X, H, twins = solved(kind, columns, strength)
    r, used = np.zeros_like(delta), batch.dropped.copy()
    r[:, batch.predicted] = np.random.default_rng(1).normal(size=(len(X), len(batch.predicted)))
    used[batch.predicted] = True
    q, v = M.solve(r)
    Omega = M.gram(q, u).array
    expected = np.zeros((P, P))
    for place, (H_a, move) in enumerate(twins):
        entries = used & (batch.entry_folds() == place)
        X_entries = X[:, batch.row[entries]]
        pull = np.linalg.solve(H_a, np.einsum("knp,kn->p", X_entries, r[:, entries]))
        expected += np.outer(H @ pull, H @ move)
        # Elimination without row exchanges loses a few digits on indefinite folds.
        assert_allclose(delta[:, entries], X_entries @ move, rtol=1e-8, atol=1e-10)
        assert_allclose(v[:, entries], X_entries @ pull, rtol=1e-8, atol=1e-10)
    assert_allclose(symmetric(Omega), symmetric(expected), atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize("kind", [SmallFolds, PlainFolds, LargeFolds])
def test_indefinite_folds_are_those_with_a_negative_eigenvalue(kind, columns):
    _, M, _, _, _, twins = solved(kind, columns, strength=2)
    indefinite = np.array([np.linalg.eigvalsh(H_a)[0] < 0 for H_a, _ in twins])
    assert 0 < indefinite.sum() < FOLDS
    assert np.flatnonzero(M.indefinite()).tolist() == np.flatnonzero(indefinite).tolist()


def test_kernels_on_pairs():
    rng = np.random.default_rng(0)
    roles = random_roles(rng)
    batch = SmallFolds.lay_out(np.arange(FOLDS), slice(0, N), sparse.csr_array(roles), 1)
    i, j = np.repeat(np.arange(N), np.diff(batch.ptr)), batch.partner
    together = np.tril((roles > 0).T @ (roles > 0))
    assert sorted(zip(i, j, strict=True)) == list(zip(*np.nonzero(together), strict=True))

    (X, Y), products, combined = rng.normal(size=(2, N, P)), np.empty(len(j)), np.empty((N, P))
    kernels.pair_products(Y, X, batch.ptr, batch.partner, products)
    assert_allclose(products, (Y @ X.T)[i, j], atol=1e-13)
    kernels.pair_combinations(products, X, batch.ptr, batch.partner, combined)
    assert_allclose(combined, (Y @ X.T * together) @ X, atol=1e-12)
