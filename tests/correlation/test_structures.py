"""Modelled correlation, against the dense correlation matrix of each structure."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from gamncv import GamError, bam, gam, gamm, load
from gamncv.correlation.conditioning import Vecchia
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.structures import Structure
from tests.series import FORMULA, series


def arma(phi, theta):
    psi = lfilter([1, *theta], [1, *-np.array(phi)], np.eye(1, 600)[0])
    covariances = np.correlate(psi, psi, "full")[599:]
    return lambda h: covariances[h.astype(int)] / covariances[0]


def matern(h, nu=0.8):
    return 2 ** (1 - nu) / gamma(nu) * (h + 1e-12) ** nu * kv(nu, h + 1e-12)


CORRELATIONS = {
    "corAR1(-0.7, form=~t|g)": lambda h: (-0.7) ** h,
    "corAR1(c(0.8, 0.3), form=~t|g, nugget=TRUE)": lambda h: 0.7 * 0.8**h,
    "corCAR1(0.6, form=~x|g)": lambda h: 0.6**h,
    "corARMA(c(0.5, 0.2, -0.4), form=~t|g, p=2, q=1)": arma([0.5, 0.2], [-0.4]),
    "corARMA(c(0.6, 0.3), form=~t|g, q=2)": arma([], [0.6, 0.3]),
    "corARMA(c(0.5, -0.3), form=~t, p=2)": arma([0.5, -0.3], []),
    "corExp(c(2, 0.2), form=~x|g, nugget=TRUE)": lambda h: 0.8 * np.exp(-h / 2),
    "corExp(2, form=~x+z)": lambda h: np.exp(-h / 2),
    "corGaus(c(2, 0.2), form=~x+z|g, nugget=TRUE)": lambda h: 0.8 * np.exp(-((h / 2) ** 2)),
    "corMatern(2, form=~x+z, nu=0.8)": lambda h: matern(h / 2),
    "corRatio(1, form=~x+z|g)": lambda h: 1 / (1 + h**2),
    "corSpher(4, form=~x+z)": lambda h: (h < 4) * (1 - 1.5 * h / 4 + (h / 4) ** 3 / 2),
}


def scattered(n=90):
    """Three groups, in no order, with gaps in time."""
    rng = np.random.default_rng(0)
    x, z, e = rng.uniform(0, 10, (3, n))
    t = rng.permutation(2 * n)[:n]
    return pd.DataFrame({"t": t, "x": x, "z": z, "g": np.arange(n) % 3, "y": np.sin(x) + e / 5})


def dense(text, data):
    structure = Structure.parse(text)
    points = data[list(structure.coordinates)].to_numpy(float)
    group = data["g"].to_numpy() * bool(structure.by)
    C = CORRELATIONS[text](cdist(points, points)) * (group[:, None] == group)
    np.fill_diagonal(C, 1)
    return ErrorModel.of(structure, structure.sites(data, np.ones(len(data), bool))), C


@pytest.mark.parametrize("text", CORRELATIONS)
def test_whitening_inverts_the_correlation(text):
    errors, C = dense(text, scattered())
    root = errors.whitener.apply(np.eye(len(C)))
    np.testing.assert_allclose(root @ C @ root.T, np.eye(len(C)), atol=1e-8)
    assert errors.whitener.log_det == pytest.approx(np.linalg.slogdet(C)[1])


@pytest.mark.parametrize("text", [list(CORRELATIONS)[k] for k in (0, 2, 5)])
def test_a_markov_whitener_is_a_sparse_matrix(text):
    errors, C = dense(text, scattered())
    whitener = errors.whitener
    np.testing.assert_allclose(whitener.matrix.toarray(), whitener.apply(np.eye(90)), atol=1e-12)
    assert whitener.matrix.nnz < 21 * len(C)


def test_vecchias_approximation_is_close():
    errors, C = dense("corExp(2, form=~x+z)", scattered(600))
    whitener = Vecchia.of_nearest(errors.sites, 20).root(lambda h: np.exp(-h / 2)[None]).whitener()
    root = whitener.apply(np.eye(len(C)))
    divergence = (np.trace(root @ C @ root.T) - 600 + whitener.log_det) - np.linalg.slogdet(C)[1]
    np.testing.assert_allclose(whitener.matrix.toarray(), root)
    assert 1e-6 < divergence / 2 < 0.5


@pytest.mark.parametrize("text", list(CORRELATIONS)[::3])
def test_a_fixed_structure_gives_generalized_least_squares(text):
    data = scattered().assign(w=lambda d: 1 + d.z / 10)
    C = dense(text, data)[1] / np.sqrt(np.outer(data.w, data.w))
    fixed = text[:-1] + ", fixed=TRUE)"
    fit = gam("y ~ x + z", data, method="REML", correlation=fixed, weights="w")
    X, P = fit.predict(type="lpmatrix").to_numpy(), np.linalg.inv(C)
    information, df = X.T @ P @ X, len(X) - 3
    beta = np.linalg.solve(information, X.T @ P @ data.y)
    scale = (e := data.y - X @ beta) @ P @ e / df
    np.testing.assert_allclose(fit.coef, beta, 1e-7)
    np.testing.assert_allclose(fit.vcov(), scale * np.linalg.inv(information), 1e-5)
    log_dets = np.linalg.slogdet(C)[1] + np.linalg.slogdet(information)[1]
    assert fit.score == pytest.approx((df * (1 + np.log(2 * np.pi * scale)) + log_dets) / 2)


def test_the_estimate_minimizes_the_score_and_its_interval_holds_the_truth():
    data = series(0.7)
    fit = gam(FORMULA, data, method="REML", correlation="corAR1(form=~date)")
    estimate, lower, upper = fit.correlation_parameters().loc["Phi"]
    assert lower < 0.7 < upper < lower + 0.15
    scores = [bam(FORMULA, data, rho=estimate + h).score for h in (-0.01, 0, 0.01)]
    assert scores[0] > scores[1] < scores[2]
    assert scores[1] == pytest.approx(fit.score)
    assert "Phi" in str(fit.summary())


def test_the_check_reads_normalized_residuals():
    fit = gamm(FORMULA, series(0.7), correlation="corAR1(form=~t)")
    assert abs(fit.residuals("normalized").autocorr()) < 0.1 < fit.residuals().autocorr()
    assert fit.check().ok
    assert not bam(FORMULA, series(0.7), rho=0.1).check().ok


def test_tied_times_get_a_nugget():
    data = series(0.7).eval("t = t // 2")
    found = gamm(FORMULA, data, correlation="corAR1(form=~t)").correlation_parameters()
    assert list(found.index) == ["Phi", "nugget"]


@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_fit_keeps_its_correlation(tmp_path, rows):
    fit = gamm(FORMULA, series(0.7, 200), correlation="corARMA(form=~t, p=1, q=1)")
    fit.save(tmp_path / "fit.gam", rows=rows)
    again = load(tmp_path / "fit.gam")
    assert str(again.summary()) == str(fit.summary())
    if rows:
        assert again.residuals("normalized").equals(fit.residuals("normalized"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "corAR2()"}, "corAR1"),
        ({"correlation": "corAR1(form=~time)"}, "time"),
        ({"correlation": "corAR1(form=~x)"}, "corCAR1"),
        ({"correlation": "corAR1(form=~1|t)"}, "No two rows"),
        ({"correlation": "corAR1(1.5)"}, "stationary"),
        ({"correlation": "corARMA()"}, "orders"),
        ({"correlation": "corExp(form=~log(x))"}, "must name columns"),
        ({"correlation": "corAR1()", "family": "quasipoisson"}, "NCV"),
        ({"correlation": "corAR1()", "method": "NCV"}, "REML"),
        ({"correlation": "ar1(0.5)"}, "GCCV"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(GamError, match=message):
        gamm(FORMULA, series(0.5, 60).eval("y = abs(y) // 1"), **options)


@pytest.mark.parametrize("options", [{"rho": 1}, {"rho": 0.5, "AR_start": [True]}])
def test_bam_refusals(options):
    with pytest.raises(GamError, match=[*options][-1]):
        bam(FORMULA, series(0.5, 60), **options)
