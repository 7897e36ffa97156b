"""Penalties on parametric terms, and matrix covariates, against direct solutions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, gam
from tests.support import simulated


def test_a_parametric_ridge_is_ridge_regression():
    data = simulated()
    fit = gam("y ~ x + id", data, method="REML", paraPen={"id": np.eye(data["id"].nunique() - 1)})
    X = fit.predict(type="lpmatrix").to_numpy()
    S = np.diag(np.r_[0, 0, np.full(X.shape[1] - 2, fit.sp["id"])])
    assert_allclose(fit.coef, np.linalg.solve(X.T @ X + S, X.T @ data["y"]), atol=1e-9)


@pytest.mark.parametrize(
    "paraPen, message",
    [
        ({"g": np.eye(5)}, "2"),
        ({"gg": np.eye(2)}, "gg"),
        ({"g": -np.eye(2)}, "negative eigenvalue"),
    ],
)
def test_bad_parametric_penalties(paraPen, message):
    with pytest.raises(GamError, match=message):
        gam("y ~ x + g", simulated(), paraPen=paraPen)


def test_a_smooth_of_a_matrix_sums_over_its_columns():
    data = simulated()
    fit = gam("y ~ s(cbind(t, x), by=cbind(z, v), bs='cr', k=6)", data, method="REML")
    first, second = data.assign(v=0.0), data.assign(z=0.0, t=0.5)
    parts = [fit.predict(rows, type="terms") for rows in (first, second)]
    assert_allclose(fit.predict(data, type="terms"), parts[0] + parts[1], atol=1e-10)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"rho": 0.5}, "not available.*bam"),
        ({"fit": False}, "not available.*lpmatrix"),
        ({"wieghts": "w"}, "no argument 'wieghts'.*weights"),
    ],
)
def test_an_argument_that_we_lack_names_the_nearest(options, message):
    with pytest.raises(GamError, match=message):
        gam("y ~ s(x)", simulated(), **options)
