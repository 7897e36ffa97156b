"""The factor for crossed terms agrees with dense algebra, whether it iterates or not."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info

from gamncv.linalg import row_links, schur
from gamncv.linalg.crossed import Crossed
from gamncv.linalg.row_links import RowLinks
from gamncv.linalg.sparse import Blocks
from gamncv.runtime import all_cores, reserve_cores

N, FIRST, REST = 300, 30, 12
SIZE = 2 * (FIRST + REST)


def design():
    """An intercept and a slope for each level of two factors. Many sums of the slope cancel."""
    rng = np.random.default_rng(0)
    g, h = rng.integers(FIRST, size=N), FIRST + rng.integers(REST, size=N)
    Z, x = np.zeros((N, SIZE)), rng.choice([-1.0, 1.0], N)
    for level in g, h:
        Z[np.arange(N), 2 * level], Z[np.arange(N), 2 * level + 1] = 1, x
    return sparse.csr_array(Z)


def links_of(Z):
    return RowLinks([Z], [(0, Z.T.tocsr())])


def factor(w=1.0, sp=1.0):
    penalty = sparse.kron(sparse.eye_array(SIZE // 2), sp * np.array([[2, 1], [1, 3]]), "csr")
    D = links_of(design()).gram(w * np.ones((1, 1, N))) + penalty
    return Crossed(Blocks(np.full(FIRST, 2)), Blocks(np.full(REST, 2))).factor(D), D.toarray()


@pytest.fixture(params=["iterative", "direct"])
def solver(request, monkeypatch):
    monkeypatch.setattr(schur, "DENSE_RATE", 1e-3 if request.param == "iterative" else 1e9)
    return request.param


def test_solves_determinants_inverses_and_draws(solver):
    (found, D), Z = factor(), design().toarray()
    V, b = np.linalg.inv(D), np.c_[np.sin(np.arange(SIZE)), np.zeros(SIZE)]
    for solved in found.solve(b), found.solve_from(b, V @ b + 1e-3):
        np.testing.assert_allclose(solved, V @ b, atol=1e-10)
    assert (found.S.last.held is None) == (solver == "iterative")
    assert found.log_det == pytest.approx(np.linalg.slogdet(D)[1])
    np.testing.assert_allclose(np.diag(Z @ found.inverse @ Z.T), np.diag(Z @ V @ Z.T))
    root = pickle.loads(pickle.dumps(found)).draw(np.eye(SIZE), found.inverse)
    np.testing.assert_allclose(root @ root.T, V, atol=1e-12)


def test_results_beyond_the_pattern():
    (found, D), Z = factor(), design()
    V, M = np.linalg.inv(D), Z[1:].T @ Z[:-1] + Z[:-1].T @ Z[1:]
    wider, on = found.covering(lambda: sparse.csr_array(np.ones(D.shape))), D != 0
    np.testing.assert_allclose(wider.inverse.toarray(), V, atol=1e-12)
    np.testing.assert_allclose(wider.sandwich(M).toarray(), V @ M @ V, atol=1e-12)
    np.testing.assert_allclose(found.sandwich(M).toarray()[on], (V @ M @ V)[on], atol=1e-12)


def test_a_matrix_is_refused_if_only_the_schur_complement_is_indefinite(solver):
    found, D = factor(sp=-1e-3)
    assert np.linalg.eigvalsh(D)[0] < 0 < np.linalg.eigvalsh(D[: 2 * FIRST, : 2 * FIRST])[0]
    assert found is None


def test_the_approximation_is_exact_at_its_anchor_and_has_its_own_derivative():
    anchor, w = factor()[0], 1 + np.sin(np.arange(N)) / 5
    same = anchor.approximate(anchor)
    assert same.log_det == pytest.approx(anchor.log_det)
    assert abs(same.inverse - anchor.inverse).max() < 1e-12
    (up, above), (down, below) = (factor(w + step, 1.1 - step) for step in (1e-5, -1e-5))
    here = factor(w, 1.1)[0]
    change = up.approximate(anchor).log_det - down.approximate(anchor).log_det
    slope = here.approximate(anchor).inverse.toarray()
    assert change == pytest.approx(np.vdot(slope, above - below), rel=1e-6)
    assert abs(here.approximate(anchor).log_det - here.log_det) < here.approximation_error / 20


@pytest.mark.parametrize("most", [0, 40])
def test_sums_over_rows(most, monkeypatch):
    monkeypatch.setattr(row_links, "MOST_IN_ROW", most)
    Z, w = design(), np.cos(np.arange(N))
    links, X = links_of(Z), Z.toarray()
    np.testing.assert_allclose(links.gram(w[None, None]).toarray(), X.T * w @ X, atol=1e-12)
    if most:
        M = np.cos(np.add.outer(*[np.arange(SIZE)] * 2))
        np.testing.assert_allclose(links.forms(sparse.csr_array(M)), np.diag(X @ M @ X.T))


def test_reserved_cores_serve_only_the_dense_work():
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    before = threads()
    with reserve_cores(), reserve_cores():
        with all_cores():
            assert threads() == before
        assert threads() <= {1}
    assert threads() == before
