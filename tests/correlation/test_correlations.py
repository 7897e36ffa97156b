"""Correlation objects against dense matrices, and the scores against their definitions."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.special import j0

from gamncv import GamError
from gamncv.correlation import VARIANTS, as_correlation, gccv
from gamncv.correlation.matrices import omega

N = 60
ALL = np.ones(N, bool)
GAPPED = ~np.isin(np.arange(N), [0, 7, 8, 30, 59])
AR = toeplitz(0.6 ** np.arange(N))
MA = toeplitz(np.r_[1, 0.4, 0.1, np.zeros(N - 3)])
WILD = np.corrcoef(np.random.default_rng(0).normal(size=(N, 20)))
CASES = {
    "ar1": ("ar1(0.6)", AR),
    "negative": (" AR1( rho = -.6 )", toeplitz((-0.6) ** np.arange(N))),
    "white": ("ar1(0)", np.eye(N)),
    "toeplitz": (AR, AR),
    "banded": (MA, MA),
    "sparse": (sparse.dia_matrix(MA), MA),
    "singular": (WILD, WILD),
}


@pytest.mark.parametrize("used", [ALL, GAPPED], ids=["all", "gapped"])
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_the_dense_matrix(case, used):
    given, dense = CASES[case]
    C, dense = pickle.loads(pickle.dumps(as_correlation(given, used))), dense[used][:, used]
    rng = np.random.default_rng(1)
    B, order = rng.normal(size=(C.n, 3)), rng.permutation(C.n)
    np.testing.assert_allclose(C.toarray(), dense, atol=1e-14)
    np.testing.assert_allclose(C.times(B), dense @ B, atol=1e-13)
    np.testing.assert_allclose(C.times(B[:, 0]), dense @ B[:, 0], atol=1e-13)
    np.testing.assert_allclose(C.band(2)[2], np.r_[dense.diagonal(2), 0, 0], atol=1e-14)
    shuffled = C.take(order)
    np.testing.assert_allclose(shuffled.times(B), dense[order][:, order] @ B, atol=1e-13)
    for each in C, shuffled:
        assert not np.triu(each.toarray(), each.reach + 1).any()


@pytest.mark.parametrize("kind", ["ar1(0.99)", "estimate", "sparse"])
def test_long_series_need_little_memory(kind):
    n = 50_000
    x = np.random.default_rng(0).normal(size=n + 1)
    given = sparse.diags([0.4, 1, 0.4], [-1, 0, 1], (n, n)) if kind == "sparse" else kind
    tracemalloc.start()
    product = as_correlation(given, np.ones(n, bool), lambda: x[1:] + x[:-1]).times(np.ones(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # of the 20 GB that the matrix would take
    total = {"ar1(0.99)": 199, "estimate": 2, "sparse": 1.8}[kind]
    assert product[n // 2] == pytest.approx(total, rel=0.1)


def changed(i, j, value):
    C = AR.copy()
    C[i, j] = value
    return C


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("C", "message"),
    [
        (AR[1:, 1:], "shape"),
        (2 * AR, "ones on its diagonal"),
        (changed(1, 2, 0.1), "not symmetric"),
        (changed(1, 2, np.nan), "missing or infinite"),
        (changed([1, 2], [2, 1], 1.5), "outside -1 to 1"),
        (AR * (AR > 0.5), "semi-definite"),
        (AR + 0j, "real numbers"),
    ],
)
def test_bad_matrices(C, message, form):
    with pytest.raises(GamError, match=message):
        as_correlation(form(C), ALL)


@pytest.mark.parametrize(
    ("given", "message"),
    [("ar1(1)", "stationary"), ("ar2(.1)", "no correlation"), (0.6, r"ar1\(0.6\)"), ({}, "matrix")],
)
def test_bad_descriptions(given, message):
    with pytest.raises(GamError, match=message):
        as_correlation(given, ALL)


def test_the_basis_has_its_closed_forms():
    x = np.linspace(0.01, 40, 50)
    for kappa, exact in (1, np.cos(x)), (2, j0(x)), (3, np.sin(x) / x):
        np.testing.assert_allclose(omega(kappa, x), exact, atol=1e-12)


def test_an_estimate_recovers_a_moving_average_across_gaps():
    rng = np.random.default_rng(2)
    e, used = np.convolve(rng.normal(size=20_002), [1, 2, 1], "valid"), rng.random(20_000) > 0.3
    C = as_correlation("estimate", used, lambda: e[used])
    np.testing.assert_allclose(C.acf[:5], [1, 4 / 6, 1 / 6, 0, 0], atol=0.05)
    assert np.linalg.eigvalsh(C.take(np.arange(200)).toarray())[0] > -1e-12


@pytest.mark.parametrize("variant", VARIANTS)
def test_scores_and_their_derivatives(variant):
    S, y = WILD @ np.linalg.inv(WILD + 20 * AR), np.sin(np.arange(N))
    rest = np.eye(N) - S
    left = {"GCCV1": rest @ AR @ rest.T, "GCCV2": rest @ AR, "GCCV3": AR - S @ AR @ S.T}[variant]
    at = np.array([np.sum((rest @ y) ** 2), np.trace(S @ AR), np.trace(S @ AR @ S.T)])

    def score(at, gamma=1.3):
        return gccv(variant, at[0], N, at[1], at[2], gamma)

    assert score(at, 1).value == pytest.approx(at[0] / N / (left.trace() / N) ** 2)
    slopes = [(score(at + h).value - score(at - h).value) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(score(at)[1:], slopes, rtol=1e-7)
    assert np.isnan(score([1, N, N]).value)
