import numpy as np
import pandas as pd
import pytest

from gamncv import FormulaError, gam, nei


def ridges(seed=0, n=150):
    rng = np.random.default_rng(seed)
    x, z, w = rng.random((3, n))
    f = np.exp(-((x - 0.5) ** 2)) * np.sin(12 * z + x)
    return pd.DataFrame({"x": x, "z": z, "w": w, "f": f, "y": f + 0.2 * rng.normal(size=n)})


@pytest.mark.parametrize("bs", ["tp", "ts", "ds", "gp"])
def test_given_factors_are_a_change_of_units(bs):
    data = ridges()
    given = gam(f"y ~ s(x, z, k=20, bs='{bs}', anisotropic=c(1, 4))", data, sp=[0.0])
    rescaled = gam(f"y ~ s(x, I(4 * z), k=20, bs='{bs}')", data, sp=[0.0])
    np.testing.assert_allclose(given.fitted, rescaled.fitted, atol=1e-6)
    assert given.anisotropy.tolist() == [1, 4]


@pytest.mark.parametrize("method", ["GCV", "REML", "NCV"])
def test_the_estimate_scores_as_well_as_a_grid_of_rescaled_fits(method):
    data = ridges()
    fit = gam("y ~ s(x, z, anisotropic=TRUE)", data, method=method)
    grid = [gam("y ~ s(x, z)", data.assign(z=c * data.z), method=method) for c in (1, 2, 4, 8, 16)]
    assert fit.score <= min(other.score for other in grid) + 1e-3 * abs(fit.score)
    assert fit.anisotropy["s(x,z)", "z"] > 2 * fit.anisotropy["s(x,z)", "x"]
    assert ((fit.fitted - data.f) ** 2).mean() < 0.7 * ((grid[0].fitted - data.f) ** 2).mean()


def test_units_do_not_matter():
    data, formula = ridges(), "y ~ s(x, z, anisotropic=True)"
    fit = gam(formula, data, nei=nei.window(1))
    other = gam(formula, data.assign(x=1e6 * data.x, z=1e-3 * data.z + 50), nei=nei.window(1))
    np.testing.assert_allclose(other.fitted, fit.fitted, atol=1e-4)
    np.testing.assert_allclose(other.anisotropy, [1e-6, 1e3] * fit.anisotropy, rtol=1e-3)
    np.testing.assert_allclose(fit.predict(data.iloc[::-1]), fit.fitted.iloc[::-1])
    assert "z times " in str(fit.summary())


def test_an_idle_variable_shrinks():
    fit = gam("y ~ s(x, z, w, k=30, anisotropic=TRUE)", ridges(), method="GCV")
    x, z, w = fit.anisotropy
    assert z > x > w


@pytest.mark.parametrize(
    "term, message",
    [
        ("s(x, anisotropic=TRUE)", "two or more variables"),
        ("s(x, z, bs='sos', anisotropic=TRUE)", "cannot be anisotropic"),
        ("te(x, z, anisotropic=TRUE)", "no argument 'anisotropic'"),
        ("s(x, z, anisotropic=c(1, 0))", "positive factor"),
        ("s(x, z, anisotropic=2)", "for each variable"),
        ("s(x, z, anisotropic='yes')", "anisotropic must be"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(FormulaError, match=message):
        gam(f"y ~ {term}", ridges())
