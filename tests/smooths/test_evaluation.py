"""The quick ways of evaluating bases, against plain ones."""

import numpy as np
import pandas as pd
import pytest

from gamncv.data.table import Table
from gamncv.runtime import share_cores
from gamncv.smooths import Spec, build_smooths, radial
from gamncv.smooths.isotropic import CorrelationKernel
from gamncv.smooths.kernel_sums import dense_product, grid_product, line_product
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.radial import Polyharmonic, Stretched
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
    for given in V, V[:, 0]:
        np.testing.assert_allclose(line_product(x, m)(given), E @ given, atol=1e-11)


def test_panels_multiply_by_the_kernel():
    x, V = rng.uniform(-1, 1, (700, 2)), rng.normal(size=(700, 3))
    r2 = ((x[:, None] - x) ** 2).sum(axis=2)
    with share_cores(0):
        product = dense_product(Polyharmonic(2, 2), x)(V)
    np.testing.assert_allclose(product, r2 * np.log(r2 + np.eye(700)) @ V, atol=1e-10)


def on_lines(steps, lines):
    """In a random order, and with a fifth missing."""
    points = np.column_stack([np.repeat(steps, len(lines)), np.tile(lines, (len(steps), 1))])
    return rng.permutation(points)[: len(points) * 4 // 5]


@pytest.mark.parametrize(
    "kernel, lines",
    [
        (Polyharmonic(2, 2), np.linspace(-1, 1, 30)[:, None]),
        (Polyharmonic(3, 3), rng.normal(size=(30, 2))),
        (Stretched(Polyharmonic(2, 2), np.array([3, 0.5])), rng.normal(size=(30, 1))),
        (CorrelationKernel(3, 0.7, 1), rng.normal(size=(30, 1))),
    ],
)
def test_convolution_multiplies_by_the_kernel(kernel, lines):
    steps = np.delete(np.linspace(-2, 1, 31), [4, 5, 20])
    x, knots = on_lines(steps, lines), on_lines(steps[3:], lines)
    V = rng.normal(size=(len(knots), 20))
    wanted = kernel(x, knots) @ V
    found = grid_product(kernel, x, knots)(V)
    np.testing.assert_allclose(found, wanted, atol=1e-12 * abs(wanted).max())


def test_points_that_are_nearly_on_a_grid_are_not_moved_onto_it():
    x = on_lines(np.arange(30.0), np.arange(30.0)[:, None])
    assert grid_product(Polyharmonic(2, 2), x, x) is not None
    x[x[:, 0] == 7, 0] += 1e-7
    assert grid_product(Polyharmonic(2, 2), x, x) is None


@pytest.mark.parametrize("options", [{}, {"bs": "gp"}, {"xt": {"max.knots": 600}}, {"bs": "sos"}])
def test_a_grid_gets_the_basis_that_scattered_points_would(options, monkeypatch):
    x, z = on_lines(np.linspace(0, 70, 35), np.arange(35.0)[:, None]).T
    table = Table({"x": x, "z": z}, len(x))

    def columns():
        (smooth,) = build_smooths([Spec("s", ("x", "z"), options=options)], table, {})
        return smooth.columns(table.columns)

    found = columns()
    monkeypatch.setattr(radial, "grid_product", lambda *_: None)
    np.testing.assert_allclose(found, columns(), atol=1e-6 * abs(found).max())


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), slice(5), [*range(600)] * 3])
@pytest.mark.parametrize("width", [1, 2])
def test_a_combination_that_is_put_off_gives_the_same_values(rows, width):
    x = rng.normal(size=600)
    spline = Piecewise("x", np.sort(x), np.zeros(601), rng.normal(size=(601, 4, 3)))
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, width))
    combined = spline.remembering(Table({"x": x}, 600)) @ A @ B
    for functions in combined, combined.expanded:
        np.testing.assert_allclose(
            functions({"x": x[rows]}), spline({"x": x[rows]}) @ A @ B, atol=1e-11
        )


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
