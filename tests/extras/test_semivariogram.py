"""The semivariogram against brute force, a general optimizer and simulation."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.spatial.distance import cdist, pdist

from gamncv import GamError, GamWarning, gam
from gamncv.correlation import as_correlation
from gamncv.correlation.matrices import Isotropic, Stationary, VariogramModel
from gamncv.extras.semivariogram import Empirical, semivariogram, shape_choices


def autoregression(n, phi=0.6):
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], np.random.default_rng(0).normal(size=n))


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(1)
    points = rng.random((300, 2))
    C = 0.8 * np.exp(-cdist(points, points) / 0.08) + 0.2 * np.eye(300)
    e = np.linalg.cholesky(C) @ rng.normal(size=300)
    data = pd.DataFrame({"x": points[:, 0], "z": points[:, 1], "e": e})
    return data, semivariogram("e", data, columns=["x", "z"], lags=10, max_distance=0.4)


def test_bins_in_space(field):
    data, found = field
    h, half = pdist(data[["x", "z"]]), pdist(data[["e"]], "sqeuclidean") / 2
    bins = pd.DataFrame({"h": h, "half": half})[h <= 0.4].groupby(np.ceil(h[h <= 0.4] / 0.04))
    np.testing.assert_allclose(found.table[["distance", "empirical"]], bins.mean())
    np.testing.assert_array_equal(found.table["pairs"], bins.size())


def test_lags_skip_gaps_and_groups_in_any_order():
    e = autoregression(200)
    e[[5, 80]] = np.nan
    data = pd.DataFrame({"e": e, "t": np.arange(200) % 100 / 4, "g": np.arange(200) // 100})
    found = semivariogram("e", data.sample(frac=1, random_state=0), along="t", by="g", lags=6)
    rows = e.reshape(2, 100)
    expected = [np.nanmean((rows[:, k:] - rows[:, :-k]) ** 2) / 2 for k in range(1, 7)]
    np.testing.assert_allclose(found.table["empirical"], expected)
    np.testing.assert_allclose(found.table["distance"], np.arange(1, 7) / 4)


@pytest.mark.parametrize("shape", ["exponential", "spherical"])
def test_parametric_fits_minimize_cressies_misfit(field, shape):
    h, pairs, empirical = field[1].table[["distance", "pairs", "empirical"]].to_numpy().T

    def residuals(theta):
        u = h / theta[2]
        rise = 1 - np.exp(-u) if shape == "exponential" else np.where(u < 1, 1.5 * u - u**3 / 2, 1)
        return np.sqrt(pairs) * (empirical / (theta[0] + theta[1] * rise) - 1)

    tries = (least_squares(residuals, [0.2, 0.8, a], bounds=(0, 9)) for a in (0.05, 0.15, 0.3))
    best, ours = min(tries, key=lambda found: found.cost), field[1].fits.loc[shape]
    assert ours["misfit"] == pytest.approx(2 * best.cost, rel=1e-5)
    assert ours["range"] == pytest.approx(best.x[2], rel=1e-2)


def test_gccv_chooses_the_smoothness(field):
    data, found = field
    for kappa, alpha in (11, 1), (25, 0.3), (7, 0.8):
        options = {"lags": 10, "max_distance": 0.4, "kappa": kappa, "alpha": alpha}
        held = semivariogram("e", data, columns=["x", "z"], **options).fits.iloc[0]
        assert (held["kappa"], held["alpha"]) == (kappa, alpha)
        assert held["gccv"] >= found.fits["gccv"].iloc[0]


def test_the_correlation_of_empirical_values_matches_simulation():
    rng, curve = (
        np.random.default_rng(0),
        VariogramModel("exponential", 0.2, np.ones(1), np.array([0.2])),
    )
    C = Isotropic("", curve, rng.random((40, 2)), np.arange(40) % 2)
    i, j = np.nonzero(np.triu(C.group[:, None] == C.group, 1))
    draws = rng.normal(size=(4000, 40)) @ np.linalg.cholesky(C.toarray()).T
    found = [Empirical.of(C.distance(i, j), z[i] - z[j], 0.15, 5) for z in draws]
    simulated = np.corrcoef([each.gamma for each in found], rowvar=False)
    np.testing.assert_allclose(found[0].correlation(C), simulated, atol=0.06)  # 4 standard errors


@pytest.mark.parametrize(("dimension", "side"), [(1, 250), (2, 16), (3, 6)])
def test_the_roughest_shapes_allowed_are_correlations(dimension, side):
    points = np.indices([side] * dimension).reshape(dimension, -1).T
    h, where = np.unique(cdist(points, points), return_inverse=True)
    for kappa in 5, 11, 25:
        if alphas := [alpha for _, alpha in shape_choices(kappa, None, dimension)]:
            for scale in 0.1, 1.0, 10.0:
                r = VariogramModel("nonparametric", 0, np.ones(1), np.ones(1), kappa, min(alphas)).r
                C = r(h / scale)[where].reshape(len(points), -1)
                assert np.linalg.eigvalsh(C)[0] > -1e-10


def test_a_long_series_recovers_its_autoregression():
    e = autoregression(100_000)
    found = semivariogram(e)
    np.testing.assert_allclose(found(np.arange(8)), 1 - 0.6 ** np.arange(8), atol=0.025)
    assert found.fits.loc["exponential", "range"] == pytest.approx(-1 / np.log(0.6), rel=0.05)
    assert isinstance(as_correlation(found, np.ones(len(e), bool)), Stationary)


def test_many_sites_need_little_memory_and_all_count():
    x, z, e = np.random.default_rng(0).normal(size=(3, 30_000))
    tracemalloc.start()
    found = semivariogram(e, {"x": x, "z": z}, columns=["x", "z"], kappa=11, alpha=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # of the 3.6 GB that the distances would take
    assert found.sill == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("times", ["regular", "uneven", "tied"])
@pytest.mark.parametrize("model", ["nonparametric", "spherical"])
def test_as_a_correlation(model, times):
    t = np.arange(120) % 60 * 0.1
    t = {"regular": t, "uneven": t**1.1, "tied": np.floor(t * 5 + 0.1)}[times]
    data = pd.DataFrame({"y": autoregression(120), "t": t, "g": np.arange(120) // 60})
    data.loc[4, "y"], data.loc[9, "t"] = np.nan, np.nan
    found = pickle.loads(pickle.dumps(semivariogram("y", data, along="t", by="g", model=model)))
    rows = data.dropna()
    h, same = cdist(rows[["t"]], rows[["t"]]), cdist(rows[["g"]], rows[["g"]]) == 0
    C = same * (1 - np.where(h > 0, found(h), found.nugget) / found.sill)
    np.fill_diagonal(C, 1)
    fit = gam("y ~ s(t, bs='cr')", data, method="GCCV", correlation=found)
    np.testing.assert_allclose(fit.correlation.toarray(), C, atol=1e-10)
    assert fit.score == pytest.approx(
        gam("y ~ s(t, bs='cr')", rows, method="GCCV", correlation=C).score
    )


def test_large_products_match_exact_entries(field):
    rng = np.random.default_rng(0)
    C = as_correlation(field[1], np.ones(300, bool))
    C, B = replace(C, points=rng.random((1500, 2)), group=np.arange(1500) % 2), rng.random(1500)
    rows = np.arange(0, 1500, 100)
    exact = C.entries(rows[:, None], np.arange(1500)) @ B  # too few to be tabulated
    np.testing.assert_allclose(C.times(B)[rows], exact, rtol=1e-5)


def test_units_do_not_matter(field):
    data, found = field
    other = semivariogram("e", data * 1e-6, columns=["x", "z"], lags=10, max_distance=4e-7)
    np.testing.assert_allclose(other.fits["sill"], found.fits["sill"] * 1e-12, rtol=1e-4)


def test_text_stays_text():
    found = semivariogram(autoregression(90), {"<b>$_$": np.arange(90)}, along="<b>$_$")
    ax = Figure().subplots()
    found.plot(ax).draw_without_rendering()
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 1], found.table["empirical"])
    assert len(ax.lines) == 3
    assert "&lt;b&gt;" in found._repr_html_()


def test_a_trend_warns():
    with pytest.warns(GamWarning, match="Remove any trend"):
        semivariogram(autoregression(300) + np.arange(300) / 20)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones(50), {}, "do not vary"),
        ([1.0, 2.0, 4.0], {}, "models need 4"),
        (["a", "b"], {}, "finite numbers"),
        ([1, np.inf], {}, "finite numbers"),
        ("e", {}, "give the frame"),
        (np.arange(5.0), {"data": {"t": range(6)}}, "line up"),
        (np.arange(5.0), {"model": "gaussian"}, "no model"),
        (np.arange(5.0), {"lags": 2}, "lags must"),
        (np.arange(5.0), {"alpha": 2}, "alpha must"),
        (np.arange(5.0), {"kappa": 3, "alpha": 0.2}, "no valid"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(GamError, match=message):
        semivariogram(values, **options)


def test_it_must_be_of_the_fits_rows(field):
    data, found = field
    with pytest.raises(GamError, match="made from 300 rows"):
        gam("e ~ x", data[:200], method="GCCV", correlation=found)
