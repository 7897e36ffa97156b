"""The quick ways of evaluating bases, against plain ones."""

import numpy as np
import pandas as pd
import pytest

from gamncv.data.table import Table
from gamncv.runtime import share_cores
from gamncv.smooths import Spec, build_smooths, radial
from gamncv.smooths.eigen import symmetric_times
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.radial import Polyharmonic, kernel_matrix, line_product
from tests.support import read

rng = np.random.default_rng(1)


@pytest.mark.parametrize("count", [1, 5, 127, 128, 255, 256, 2000])
def test_pieces_are_those_of_searchsorted(count):
    breaks = np.sort(rng.normal(size=count))
    x = np.r_[breaks, rng.normal(size=100), -9, 9]
    origins, coefficients = rng.normal(size=count + 1), rng.normal(size=(count + 1, 4, 3))
    piece = np.searchsorted(breaks, x, side="right")
    powers = np.vander(x - origins[piece], 4, increasing=True)
    X = Piecewise("x", breaks, origins, coefficients)({"x": x})
    np.testing.assert_allclose(X, np.einsum("nq,nqj->nj", powers, coefficients[piece]), atol=1e-11)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_running_sums_multiply_by_the_kernel(m):
    x, V = np.sort(rng.uniform(-1, 1, 50)), rng.normal(size=(50, 3))
    E = (-1) ** m * np.abs(x[:, None] - x) ** (2 * m - 1)
    np.testing.assert_allclose(line_product(x, m)(V), E @ V, atol=1e-11)


def test_panels_multiply_by_the_kernel():
    x, V = rng.uniform(-1, 1, (700, 2)), rng.normal(size=(700, 3))
    r2 = ((x[:, None] - x) ** 2).sum(axis=2)
    with share_cores(0):
        product = symmetric_times(kernel_matrix(x, Polyharmonic(2, 2)), V)
    np.testing.assert_allclose(product, r2 * np.log(r2 + np.eye(700)) @ V, atol=1e-10)


def test_remembered_rows_are_those_that_would_be_worked_out(monkeypatch):
    x, z = rng.integers(20, size=(2, 600)) / 20
    knots = {"x": x[:50], "z": z[:50]}
    mixed = {"x": np.r_[x + 0.01, x], "z": np.r_[z, z]}

    def columns():
        (smooth,) = build_smooths([Spec("s", ("x", "z"))], Table({"x": x, "z": z}, 600), knots)
        return smooth.columns(mixed)

    remembered = columns()
    monkeypatch.setattr(radial, "MAX_REMEMBERED", 0)
    np.testing.assert_allclose(remembered, columns(), atol=1e-9)


def test_tensor_columns_are_products_on_many_rows():
    data = dict(zip("xzw", rng.uniform(size=(3, 2500)), strict=True))
    products = Spec("te", tuple(data)).basis().learn(Table(data, 2500), {}).functions
    expected = np.einsum("ni,nj,nk->nijk", *(f(data) for f in products.margins)).reshape(2500, -1)
    M = rng.normal(size=(125, 4))
    np.testing.assert_allclose(products(data), expected, atol=1e-12)
    with share_cores(0):
        np.testing.assert_allclose((products @ M)(data), expected @ M, atol=1e-12)


@pytest.mark.parametrize("term", ["s(x, z, k=20)", "s(x, z, bs='ds', m=c(1, 0.5), k=20)"])
def test_far_knots_are_interpolated_to_nine_digits(term, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(1e6 + 1e3 * rng.random((700, 3)), columns=["x", "z", "y"])
    design, near = read(f"y ~ {term}", data)[0], 1e6 + 300 + 60 * rng.random((2, 1000))
    smooth, block = design.terms[1].smooth, dict(zip("xz", near, strict=True))
    found = smooth.columns(block)
    monkeypatch.setattr("gamncv.smooths.radial.NODES", 10**6)
    exact = smooth.columns(block)
    assert 0 < np.abs(found - exact).max() < 1e-9 * np.abs(exact).max()
