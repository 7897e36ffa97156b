import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, gam, nei
from tests.support import (
    Dense,
    central_difference,
    independent_on_purpose,
    quadratic_programme,
    score_function,
)

SIGNS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
SHAPES = [*SIGNS, *(f"{a} {b}" for a in list(SIGNS)[:2] for b in list(SIGNS)[2:])]


def wave(n=150, seed=0):
    """It has none of the shapes, and no data in the middle."""
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, n))
    x = x + 0.5 * (x > 0.5)
    y = np.sin(7 * x) + x + z**2 + 0.2 * rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "y": y, "count": rng.poisson(np.exp(y))})


def holds(fit, shape):
    curve = fit.predict({"x": np.linspace(-0.5, 2, 2001), "z": 0.5}, type="link").to_numpy()
    return all((s * np.diff(curve, d)).min() > -1e-9 for d, s in map(SIGNS.get, shape.split()))


@pytest.mark.parametrize("bs", ["cr", "ps", "bs"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_shape_holds_between_and_beyond_the_data(shape, bs):
    fit = gam(f"y ~ s(x, bs='{bs}', shape='{shape}') + s(z)", wave(), method="GCV")
    assert fit.converged
    assert holds(fit, shape)
    assert (fit.smooth_estimates("s(x)")["se"] >= 0).all()


@pytest.mark.parametrize("method", ["NCV", "QNCV", "REML", "ML", "GCV"])
@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("count", "poisson")])
def test_every_criterion_and_its_gradient(response, family, method):
    formula = f"{response} ~ s(x, shape='increasing') + s(z)"
    fit = gam(formula, wave(), family, method, nei.window(1))
    assert holds(fit, "increasing")
    assert "active" in str(fit.summary())
    with score_function(fit) as (x, score):
        x = np.full(len(x), 0.5)
        slopes = [central_difference(lambda h: score(x + h * e)[0], 1e-3) for e in np.eye(len(x))]  # noqa: B023
        np.testing.assert_allclose(score(x)[1], slopes, rtol=1e-4, atol=1e-6)


@independent_on_purpose
def test_a_convex_fit_agrees_with_another_solver():
    """A cubic spline is convex just if its second derivative is positive at every knot."""
    data, knots = wave(), np.linspace(-0.1, 1.6, 8)
    fit = gam("y ~ s(x, k=8, shape='convex')", data, sp=[0.5], knots={"x": knots})
    dense, h = Dense(fit, data.y), 1e-3
    X = lambda x: fit.predict({"x": x}, type="lpmatrix").to_numpy()  # noqa: E731
    second = lambda x: (X(x + h) - 2 * X(x) + X(x - h)) / h**2  # noqa: E731
    A = 2 * second(knots[1:-1] + 2 * h) - second(knots[1:-1] + 4 * h)
    H, g = dense.X[0].T @ dense.X[0] + dense.S, dense.X[0].T @ dense.y
    np.testing.assert_allclose(fit.coef, quadratic_programme(H, g, A / 100, np.zeros(6)), atol=1e-7)


def test_a_shape_that_the_free_fit_has_changes_nothing():
    data = wave().assign(y=lambda d: d.y - np.sin(7 * d.x) + 3 * d.x**2)
    free, shaped = (gam(f"y ~ s(x, bs='cr'{s})", data) for s in ("", ", shape='increasing'"))
    np.testing.assert_allclose(shaped.fitted, free.fitted, atol=1e-3)


def test_a_true_shape_lowers_the_error_and_its_band_covers():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 100)
    truth, errors, covered = np.tanh(12 * (x - 0.5)), [], []
    for _ in range(25):
        data = {"x": x, "y": truth + 0.4 * rng.normal(size=100)}
        fits = [gam(f"y ~ s(x, k=15, bs='cr'{s})", data) for s in (", shape='increasing'", "")]
        errors.append([((fit.fitted - truth) ** 2).mean() for fit in fits])
        band = fits[0].predict(interval="confidence")
        covered.append(((band.lower < truth) & (truth < band.upper)).mean())
    shaped, free = np.mean(errors, axis=0)
    assert shaped < 0.9 * free
    assert np.mean(covered) > 0.93


@pytest.mark.parametrize(
    "terms, message",
    [
        ("s(x, shape='up')", "shape must be"),
        ("s(x, shape='convex concave')", "cannot be both"),
        ("s(x, z, shape='convex')", "smooth of one"),
        ("s(x, bs='cc', shape='convex')", "cannot guarantee"),
        ("x + s(x, shape='increasing')", "repeats"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(GamError, match=message):
        gam(f"y ~ {terms}", wave())
