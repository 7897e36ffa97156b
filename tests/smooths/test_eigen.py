import numpy as np
import pytest

from gamncv.smooths.eigen import dominant_eigenvectors
from gamncv.smooths.radial import Polyharmonic

SIDE = np.linspace(-1, 1, 20)
GRID = np.column_stack([SIDE.repeat(20), np.tile(SIDE, 20)])
LINE = np.linspace(-1, 1, 400)[:, None] ** 3
SCATTER = np.random.default_rng(1).normal(size=(700, 2))


@pytest.mark.parametrize(
    "x, m, k",
    [
        (GRID, 2, 30),
        (GRID, 3, 60),
        (SCATTER, 2, 100),
        (GRID, 2, 120),
        (GRID, 2, 399),
        (LINE, 2, 60),
        (LINE, 4, 100),
    ],
)
def test_finds_every_dominant_eigenvalue(x, m, k):
    """The grid's come in pairs; the line's fall to the level of rounding."""
    E = Polyharmonic(m, 2 * m - x.shape[1])(x, x)
    U, EU = dominant_eigenvectors(E.__matmul__, len(E), k)
    values = np.array(sorted(np.linalg.eigvalsh(E), key=abs)[-k:])
    rounding = 1e-12 * abs(values[-1])
    np.testing.assert_allclose(U.T @ U, np.eye(k), atol=1e-12)
    np.testing.assert_allclose(EU, E @ U, atol=rounding)
    np.testing.assert_allclose(U.T @ EU, np.diag(np.sort(values)[::-1]), atol=rounding)


@pytest.mark.parametrize("m, k", [(1, 10), (2, 3), (2, 10), (2, 40), (3, 12)])
@pytest.mark.parametrize(
    "x",
    [
        np.linspace(-1, 1, 300),
        np.exp(2 * SCATTER[:300, 0]),
        np.add.outer([0, 30, 60], np.linspace(0, 1, 100)).ravel(),
        np.r_[np.linspace(0, 1, 299), 50],
    ],
)
def test_one_vector_finds_them_on_a_line(x, m, k):
    """Clusters that are alike and far apart give eigenvalues that all but repeat."""
    E = (-1) ** m * np.abs(x[:, None] - x) ** (2 * m - 1)
    U, EU = dominant_eigenvectors(E.__matmul__, len(E), k, width=1)
    values = np.array(sorted(np.linalg.eigvalsh(E), key=abs)[-k:])
    np.testing.assert_allclose(U.T @ U, np.eye(k), atol=1e-12)
    wanted = np.diag(np.sort(values)[::-1])
    np.testing.assert_allclose(U.T @ EU, wanted, atol=1e-12 * abs(values[-1]))


@pytest.mark.parametrize("seed", range(5))
def test_rounding_does_not_choose_within_a_tie(seed):
    E = Polyharmonic(2, 2)(GRID, GRID)
    magnitudes = np.sort(np.abs(np.linalg.eigvalsh(E)))[::-1]
    k = 1 + np.flatnonzero(np.isclose(magnitudes[1:], magnitudes[:-1]))[5]  # splits a pair
    nudged = GRID + 1e-13 * np.random.default_rng(seed).normal(size=GRID.shape)
    U, _ = dominant_eigenvectors(E.__matmul__, len(E), k)
    V, _ = dominant_eigenvectors(Polyharmonic(2, 2)(nudged, nudged).__matmul__, len(E), k)
    np.testing.assert_allclose(U, V, atol=1e-7)
