"""What must hold for every kind of term, and each basis against splines from SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline, RBFInterpolator

import gamncv.data.table
from gamncv.data.table import Table
from gamncv.smooths import Spec, build_smooths

N = 300
rng = np.random.default_rng(1)
DATA = {
    # Multiples of 2^-20, to which 1e9 can be added without rounding.
    "x": rng.integers(2**20, size=N) / 2**20,
    "z": rng.integers(2**20, size=N) / 2**19,
    "g": pd.Categorical(rng.choice(["a", "b"], N)),
}
Y = np.sin(5 * DATA["x"]) * DATA["z"] + rng.normal(size=N)

UNIT_FREE = {
    "tp": Spec("s", ("x",)),
    "tp m=3": Spec("s", ("x",), options={"m": 3}),
    "cr": Spec("s", ("x",), options={"bs": "cr"}),
    "cc": Spec("s", ("x",), options={"bs": "cc"}),
    "te": Spec("te", ("x", "z")),
    "te tp cc": Spec("te", ("x", "z"), options={"bs": ("tp", "cc")}),
    "factor by": Spec("s", ("x",), by="g"),
    "numeric by": Spec("s", ("x",), by="z"),
}
SPECS = {**UNIT_FREE, "tp 2d": Spec("s", ("x", "z"))}


def over(specs):
    return pytest.mark.parametrize("spec", specs.values(), ids=specs.keys())


def build(spec, data=DATA, knots=None):
    return build_smooths([spec], Table(data, len(data["x"])), knots or {})[-1]


def fitted(spec, data=DATA, y=Y):
    smooth = build(spec, data)
    X = smooth.columns(data)
    return X @ np.linalg.solve(X.T @ X + 0.1 * sum(p.S for p in smooth.penalties), X.T @ y)


@over(SPECS)
def test_ranks_and_null_space_are_as_stated(spec):
    smooth = build(spec)
    for penalty in smooth.penalties:
        values = np.linalg.eigvalsh(penalty.S)
        assert np.array_equal(penalty.S, penalty.S.T)
        assert values[0] > -1e-12 * values[-1]
        assert (values > 1e-12 * values[-1]).sum() == penalty.rank
    total = sum(penalty.S for penalty in smooth.penalties)
    assert smooth.size - np.linalg.matrix_rank(total, rtol=1e-12) == smooth.null_dim


@over({name: spec for name, spec in SPECS.items() if spec.by is None})
def test_columns_sum_to_zero(spec):
    np.testing.assert_allclose(build(spec).columns(DATA).mean(axis=0), 0, atol=1e-10)


@over(UNIT_FREE)
@pytest.mark.parametrize("scale, shift", [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_change_nothing(spec, scale, shift):
    moved = {**DATA, "x": DATA["x"] * scale + shift}
    # Near 1e9, knots placed between the data are rounded to 1e-7.
    np.testing.assert_allclose(fitted(spec, moved), fitted(spec), atol=1e-5 if shift else 1e-8)


@over(SPECS)
def test_row_order_and_block_size_change_nothing(spec, monkeypatch):
    expected = fitted(spec)
    monkeypatch.setattr(gamncv.data.table, "BLOCK_ROWS", 64)
    backwards = Table(DATA, N).rows(slice(None, None, -1))
    np.testing.assert_allclose(fitted(spec, backwards, Y[::-1])[::-1], expected, atol=1e-8)


@over(SPECS)
@pytest.mark.parametrize("rows", [[], [7], [9, 2, 9, 0]])
def test_a_pickled_smooth_replays_any_rows(spec, rows):
    smooth, rows = build(spec), np.array(rows, dtype=int)
    replayed = pickle.loads(pickle.dumps(smooth)).columns(Table(DATA, N).rows(rows))
    np.testing.assert_allclose(replayed, smooth.columns(DATA)[rows], atol=1e-12)


@over({**SPECS, "te by": Spec("te", ("x", "z"), by="z"), "2d by": Spec("s", ("x", "z"), by="g")})
def test_a_smooth_times_a_matrix_has_those_columns(spec):
    smooth = build(spec)
    T = np.random.default_rng(0).normal(size=(smooth.size, smooth.size))
    rotated = smooth @ T
    for block in DATA, {**DATA, "x": DATA["x"] + 0.1}:
        np.testing.assert_allclose(rotated.columns(block), smooth.columns(block) @ T, atol=1e-9)
    for new, old in zip(rotated.penalties, smooth.penalties, strict=True):
        np.testing.assert_allclose(new.S, T.T @ old.S @ T, atol=1e-9)


@pytest.mark.parametrize("bs", ["tp", "cr"])
@pytest.mark.parametrize("side", [-1, 1])
def test_extrapolation_is_linear(bs, side):
    X = build(SPECS[bs]).columns({"x": side * np.array([2.0, 3.0, 4.0])})
    np.testing.assert_allclose(X[0] - 2 * X[1] + X[2], 0, atol=1e-8)


def test_cyclic_smooth_has_the_period_of_its_knots():
    smooth = build(SPECS["cc"], {"x": np.arange(24.0)}, {"x": [0, 24]})
    X = smooth.columns({"x": np.array([0.0, 1, 23, 24, 25, -1])})
    np.testing.assert_allclose(X[:3], X[3:], atol=1e-12)
    assert not np.allclose(X[0], X[2])


def test_by_level_is_matched_by_label():
    smooth = build(SPECS["factor by"])
    x = np.array([0.3, 0.3])
    X = smooth.columns({"x": x, "g": pd.Categorical(["b", "a"], categories=["b", "a"])})
    assert (smooth.label, smooth.level) == ("s(x):gb", "b")
    assert X[0].all() and not X[1].any()


@pytest.mark.parametrize("bs, ends", [("cr", "natural"), ("cc", "periodic")])
def test_cubic_bases_are_scipy_splines_penalized_by_curvature(bs, ends):
    knots = np.array([0, 0.1, 0.25, 0.5, 0.9, 1])
    spec = Spec("s", ("x",), options={"bs": bs, "k": 6})
    basis = spec.basis().learn(Table(DATA, N), {"x": knots})
    values = np.eye(basis.size)[np.arange(6) % basis.size]
    spline = CubicSpline(knots, values, bc_type=ends)

    x = np.linspace(0, 1, 201)  # Simpson's panels end at the knots, which makes the rule exact
    curvature = spline(x, 2)
    S = simpson(curvature[:, :, None] * curvature[:, None, :], x=x, axis=0)
    np.testing.assert_allclose(basis.functions({"x": x}), spline(x), atol=1e-12)
    np.testing.assert_allclose(basis.penalties[0].S, S, atol=1e-8)


@pytest.mark.parametrize("names, kernel", [("x", "cubic"), ("xz", "thin_plate_spline")])
def test_full_rank_thin_plate_is_scipy_interpolant(names, kernel):
    table = Table(DATA, N)
    old, new = table.rows(slice(15)), table.rows(slice(15, None))
    basis = Spec("s", tuple(names), options={"k": 15}).basis().learn(Table(old, 15), {})
    beta = np.linalg.solve(basis.functions(old), Y[:15])
    spline = RBFInterpolator(gamncv.data.table.stack(old, names), Y[:15], kernel=kernel)
    expected = spline(gamncv.data.table.stack(new, names))
    np.testing.assert_allclose(basis.functions(new) @ beta, expected, rtol=1e-6, atol=1e-6)
