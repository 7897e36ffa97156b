"""The sparse Cholesky factor gives what dense algebra gives."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from gamncv.linalg.sparse import FullFactor, Graph, OrderedFactor, rows_of


def chain(q, diagonal=2.1):
    return sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(q, q)).tocsr()


def lattice(side, diagonal=2.1):
    return sparse.csr_array(sparse.kronsum(chain(side, diagonal), chain(side, diagonal)))


def hubs(count=12, size=20):
    Z = sparse.kron(sparse.eye_array(count), np.full((size, 1), 0.1), "csr")
    chains = sparse.kron(sparse.eye_array(count), chain(size), "csr")
    return sparse.block_array([[30 * sparse.eye_array(count), Z.T], [Z, chains]], format="csr")


def vecchia(q=500, m=6):
    rng, T = np.random.default_rng(0), np.eye(q)
    distance = cdist(x := rng.random((q, 2)), x)
    for i in range(1, q):
        T[i, np.argsort(distance[i, :i])[:m]] = -rng.random(min(i, m)) / m
    return sparse.csr_array(T.T @ T)


def blocks(*sizes):
    roots = [np.random.default_rng(size).normal(size=(size, 2 * size)) for size in sizes]
    return sparse.csr_array(sparse.block_diag([R @ R.T for R in roots]))


def shuffled(D):
    order = np.random.default_rng(0).permutation(D.shape[0])
    return D[order][:, order]


MATRICES = {
    "one row": lambda: blocks(1),
    "diagonal": lambda: blocks(*[1] * 9),
    "chain": lambda: chain(100),
    "hubs": hubs,
    "lattice": lambda: lattice(22),
    "underflowing fill": lambda: lattice(15, diagonal=1e100),
    "vecchia": vecchia,
    "blocks": lambda: blocks(110, 1, 49, 5, 97),
    "full": lambda: blocks(60),
}


def assert_at_links(found, expected, links):
    assert found.format == "csr"
    assert_array_equal(found.indices, links.indices)
    expected = expected[rows_of(links), links.indices]
    assert_allclose(found.data, expected, rtol=0, atol=1e-11 * abs(expected).max())


@pytest.mark.parametrize("arranged", [sparse.csr_array, shuffled, sparse.csc_array])
@pytest.mark.parametrize("name", MATRICES)
def test_a_factor_agrees_with_dense_algebra(name, arranged):
    D, graph, rng = arranged(MATRICES[name]()), Graph(), np.random.default_rng(0)
    factor, q, P = graph.factor(D), D.shape[0], np.linalg.inv(D.toarray())
    links, tolerance = graph.analysis(D).links, 1e-11 * abs(P).max()
    assert isinstance(factor, FullFactor if name in ("one row", "full") else OrderedFactor)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(D.toarray())[1], rel=1e-11)
    for b in rng.normal(size=q), rng.normal(size=(10, q)).T, np.zeros((q, 0)):
        assert_allclose(factor.solve(b), P @ b, rtol=0, atol=tolerance)
    assert_at_links(factor.inverse, P, links)
    assert np.shares_memory(factor.inverse.indices, links.indices)

    M = sparse.csr_array((rng.normal(size=links.nnz), links.indices, links.indptr))
    assert_at_links(factor.sandwich(M + M.T), P @ (M + M.T) @ P, links)
    U, V = rng.normal(size=(2, q, 3))
    assert_at_links(graph.outer(U, V), U @ V.T, links)
    root = factor.draw(np.eye(q), 4 * factor.inverse)
    assert_allclose(root @ root.T, 4 * P, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["chain", "vecchia", "blocks", "full"])
@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan, np.inf])
def test_a_bad_diagonal_has_no_factor(name, bad):
    D = MATRICES[name]()
    D[40, 40] = bad
    assert Graph().factor(D) is None


@pytest.mark.parametrize("name", ["chain", "vecchia", "blocks"])
def test_a_barely_indefinite_matrix_has_no_factor_but_its_nearest_has(name):
    D, graph = MATRICES[name](), Graph()
    least = np.linalg.eigvalsh(D.toarray())[0] * sparse.eye_array(D.shape[0], format="csr")
    assert graph.factor(D - 0.999 * least) is not None
    assert graph.factor(D - 1.001 * least) is None
    assert graph.factor(graph.nearest(D - 1.001 * least)) is not None


def test_a_stiff_penalty_loses_no_more_than_its_condition_allows():
    A = (vecchia() != 0) * 1.0
    D = (1e10 * (sparse.diags_array(A.sum(axis=1)) - A) + sparse.eye_array(500)).tocsr()
    # The constant is an eigenvector, with the eigenvalue 1. The condition number is about 1e12.
    assert_allclose(Graph().factor(D).solve(np.ones(500)), 1, rtol=1e-4)


def test_stored_zeros_are_links():
    D, graph = lattice(8), Graph()
    zeros = D.copy()
    zeros.data[rows_of(D) != D.indices] = 0
    assert graph.factor(zeros).inverse.nnz == D.nnz
    assert graph.analysis(zeros) is graph.analysis(D)


def test_indices_may_repeat_and_may_be_sorted_in_place_between_factorizations():
    D, graph = shuffled(vecchia()), Graph()
    twice = sparse.csr_array((D.data.repeat(2) / 2, D.indices.repeat(2), 2 * D.indptr))
    assert not D.has_sorted_indices
    expected = graph.factor(D).log_det
    D.sort_indices()
    assert graph.factor(D).log_det == pytest.approx(expected)
    assert graph.factor(twice).log_det == pytest.approx(expected)


def test_a_factor_is_widened_to_cover_more_and_survives_pickling():
    D, far = lattice(12), sparse.csr_array(([1.0, 1.0], ([0, 143], [143, 0])))
    factor, P = pickle.loads(pickle.dumps(Graph().factor(D))), np.linalg.inv(D.toarray())
    assert factor.covering(lambda: D) is factor
    assert_at_links(factor.inverse, P, D)
    assert_at_links(factor.covering(lambda: far).inverse, P, D + far)
    assert_at_links(factor.sandwich(far), P @ far @ P, D + far)


def test_the_entries_of_a_factor_are_counted_before_it_is_made():
    from gamncv.linalg.cholesky import EliminationTree

    D = lattice(12)
    tree = EliminationTree.of(D, np.random.default_rng(0).permutation(144))
    L = np.linalg.cholesky(D[tree.order][:, tree.order].toarray())
    assert_array_equal(tree.counts, np.count_nonzero(L, axis=0))
