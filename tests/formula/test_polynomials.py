from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv.data.frames import as_frame
from gamncv.formula import Request, read
from gamncv.formula.functions import TRANSFORMS


def columns(term, x):
    design, sample = read(Request.of(f"y ~ {term}"), as_frame({"x": x, "y": x}))
    return design.matrix(sample.columns)[:, 1:]


@pytest.mark.parametrize("n", [2, 5, 30, 60, 95])
def test_polynomial_contrasts_are_orthonormal(n):
    C = columns("ordered(x)", np.arange(n))
    assert_allclose(C.T @ C, np.eye(n - 1), atol=1e-12)
    # The last is orthogonal to all lower degrees, and so is the difference of order n - 1.
    last = np.array([(-1.0) ** (n - 1 - i) * comb(n - 1, i) for i in range(n)])
    assert_allclose(C[:, -1], last / np.linalg.norm(last), atol=1e-12)


@pytest.mark.parametrize(
    ("x", "degree"),
    [
        (np.arange(51.0).repeat(2), 50),
        (np.random.default_rng(0).lognormal(0, 2, 300), 25),
        (np.r_[np.linspace(0, 1, 100), 1000], 12),
        (1.7e9 + np.arange(100.0), 20),
    ],
)
def test_poly_is_orthonormal(x, degree):
    P = np.column_stack([np.full(len(x), len(x) ** -0.5), columns(f"poly(x, {degree})", x)])
    assert_allclose(P.T @ P, np.eye(degree + 1), atol=1e-8)


def test_poly_extrapolates_as_a_saved_recurrence_does():
    x, new = np.array([-1.0, 0, 1]), np.array([-50, 0.3, 7])
    saved = {
        "degree": 2,
        "scaling": {"shift": 0.0, "spread": 1.0},
        "recurrence": {"alpha": (0.0, 0.0), "norms2": (3.0, 2.0, 2 / 3)},
    }
    learn, apply = TRANSFORMS["poly"]
    for state in saved, learn(x, 2):
        assert_allclose(apply(new, **state), np.c_[new / 2**0.5, (3 * new**2 - 2) / 6**0.5])
