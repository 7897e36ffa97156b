"""When the outer search may call itself converged, on functions with known minima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from gamncv.fit.bfgs import Point, bfgs


def minimize(f, slope, start, curvature=1.0, unit=1.0):
    def objective(x, _=None):
        value, flat = unit * f(x), np.zeros(len(x), bool)
        point = Point(x, value, unit * slope(x), unit, 1e-7 * unit, flat, None)
        return point if np.isfinite(value) else None

    x = np.array(start, float)
    B = unit * curvature * np.eye(len(x))
    return bfgs(objective, objective(x), B, (x - 25, x + 25), 1e-4, 200)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_foot_of_a_jump_is_a_minimum(unit):
    found = minimize(lambda x: x @ x + 50 * (x[0] < 1), lambda x: 2 * x, [3], unit=unit)
    assert found.failure is None and found.iterations < 20
    assert 1 <= found.point.x[0] < 1.001


def test_a_jump_in_one_entry_does_not_stop_the_others():
    found = minimize(lambda x: x @ x + 500 * (x[0] < 1), lambda x: 2 * x, [1.5, 3, -2])
    assert found.failure is None
    assert found.point.value == pytest.approx(1, abs=0.02)  # a negligible gain in each of two


def test_a_small_jump_is_stepped_over():
    found = minimize(lambda x: x @ x + 0.1 * (x[0] < 1), lambda x: 2 * x, [1 + 1e-9])
    assert found.failure is None and abs(found.point.x[0]) < 1e-4


@pytest.mark.parametrize("curvature", [1e-6, 1, 1e4], ids=["long", "fair", "short"])
def test_poor_first_steps_do_not_stop_a_smooth_search(curvature):
    found = minimize(rosen, rosen_der, [-1.2, 1], curvature)
    assert found.failure is None
    assert_allclose(found.point.x, 1, atol=0.01)


def test_a_narrow_valley_is_not_a_jump():
    H = np.array([[1e8 + 1, 1e8 - 1], [1e8 - 1, 1e8 + 1]]) / 2
    found = minimize(lambda x: x @ H @ x / 2, lambda x: H @ x, [2 + 1e-9, -2], curvature=1.0)
    assert found.failure is None and found.point.value < 1e-4


def test_the_edge_of_the_domain_is_not_a_minimum():
    assert minimize(lambda x: x @ x if x[0] > 1 else np.nan, lambda x: 2 * x, [3]).failure


def test_a_wrong_gradient_is_not_a_jump():
    assert minimize(lambda x: x @ x, lambda x: -2 * x, [3]).failure
