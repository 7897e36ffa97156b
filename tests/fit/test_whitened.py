"""Correlated errors leave grouped terms sparse, and give what dense algebra gives."""

import pickle
import tracemalloc
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from gamncv import GamError, bam, gam, gamm, load, runtime
from gamncv.fit import whitened
from gamncv.linalg.sparse import FullFactor, OrderedFactor, fills_in
from tests.fit.test_elimination import assert_equal_results, assert_same, eliminating


@cache
def series(n=300, levels=30):
    """One series, which visits the levels of `run` in turn and those of `g` and `h` at random."""
    rng, t = np.random.default_rng(0), np.arange(n)
    g, run, x = (
        rng.integers(levels, size=n),
        rng.permutation(levels)[t * levels // n],
        rng.random(n),
    )
    mean = np.sin(5 * x) + rng.normal(size=levels)[g] + rng.normal(size=levels)[run]
    numbers = {"t": t, "x": x, "mean": mean, "w": rng.uniform(0.5, 2, n) * (t % 41 > 0)}
    factors = {"g": g, "run": run, "h": rng.integers(7, size=n), "part": t // 20}
    data = pd.DataFrame(numbers | factors).astype(dict.fromkeys(factors, "category"))
    return data.assign(y=mean + lfilter([1], [1, -0.3], rng.normal(size=n)))


def untidy():
    return series().drop([7, 8, 100]).sample(frac=1, random_state=0)


@pytest.fixture
def small_blocks(monkeypatch):
    """The 30 levels that a series visits are then too many for one block."""
    monkeypatch.setattr("gamncv.fit.elimination.LARGEST_BLOCK", 12)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("terms", "sp", "correlation", "kind"),
    [
        ("(1 | g)", [2], "corAR1(0.4, ~t", FullFactor),
        ("(1 | run)", [2], "corAR1(-0.4, ~t", OrderedFactor),
        ("(1 + x | run)", [2, 3, 1.2], "corCAR1(0.4, ~t", OrderedFactor),
        ("(1 | g) + (1 | h)", [2, 5], "corARMA(c(0.3, 0.2), ~t, p=2", FullFactor),
        ("s(x, run, bs='fs', k=3) + (1 | g)", [2, 3, 4, 5], "corAR1(0.4, ~t|part", None),
        ("run + s(h, bs='re')", [2], "corAR1(0.4, ~t", OrderedFactor),
    ],
)
def test_linked_levels_give_the_dense_answers(terms, sp, correlation, kind, tmp_path):
    options = {"correlation": f"{correlation}, fixed=TRUE)", "weights": "w", "sp": [1, *sp]}
    fit = partial(gam, f"y ~ s(x, k=5, bs='cr') + {terms}", untidy(), method="REML", **options)
    dense = fit()
    with eliminating():
        found = fit()
        found.save(tmp_path / "fit.gam")
    assert kind is None or type(found._estimate.optimum.fit.H.leading) is kind
    assert_same(dense, found)
    for again in load(tmp_path / "fit.gam"), pickle.loads(pickle.dumps(found)):
        assert_equal_results(dense, again, lambda f: f.predict(se_fit=True))
    assert_equal_results(dense, found, lambda f: f.anova().drop(columns="kind"), 1e-5)
    assert_equal_results(dense, found, lambda f: f.residuals("normalized"))


@pytest.mark.usefixtures("small_blocks")
def test_a_correlation_is_estimated_across_groups():
    fit = partial(gamm, "y ~ x + (1 | g)", untidy(), correlation="corAR1(form=~t)")
    dense = fit()
    with eliminating():
        found = fit()
        for result in "correlation_parameters", "variance_components":
            tables = (getattr(f, result)() for f in (found, dense))
            pd.testing.assert_frame_equal(*tables, atol=2e-3)


@pytest.mark.usefixtures("small_blocks")
def test_draws_from_a_full_factor_have_the_covariance():
    with eliminating():
        fit = bam("y ~ x + (1 | g)", series(), rho=0.6, sp=[1])
    V, draws = fit.vcov().to_numpy(), fit._estimate.draws(20_000, np.random.default_rng(0))
    size = np.sqrt(V.diagonal())
    assert np.abs((np.cov(draws) - V) / np.outer(size, size)).max() < 0.04


@pytest.mark.parametrize("memory", [0, 1e9])
@pytest.mark.parametrize(
    ("correlation", "acf", "by_part"),
    [
        ("corAR1(0.5, ~t", 0.5 ** np.arange(300), False),
        ("corARMA(0.5, ~t, q=1", np.r_[1, 0.4, np.zeros(298)], False),
        ("corARMA(0.5, ~t|part, q=1", np.r_[1, 0.4, np.zeros(298)], True),
    ],
)
def test_whitening_in_pieces_is_generalized_least_squares(correlation, acf, by_part, memory):
    data = untidy().query("w > 0")
    options = {"weights": "w", "sp": [1], "control": {"memory": memory}}
    with eliminating() as patch:
        patch.setattr(whitened, "AT_ONCE", 300)
        patch.setattr(whitened, "SPARSE_SHARE", 0.5)
        text = f"{correlation}, fixed=TRUE)"
        fit = gam("y ~ x + (1 | run)", data, method="REML", correlation=text, **options)
    X, t, part = fit.predict(type="lpmatrix").to_numpy(), data["t"], data["part"].to_numpy()
    C = toeplitz(acf)[np.ix_(t, t)] * ((part[:, None] == part) if by_part else 1)
    weighted = np.linalg.solve(C / np.sqrt(np.outer(data["w"], data["w"])), X)
    S = np.diag(np.arange(X.shape[1]) > 1)
    beta = np.linalg.solve(X.T @ weighted + S, weighted.T @ data["y"])
    np.testing.assert_allclose(fit.coef, beta, atol=1e-8)


@pytest.mark.parametrize(("factor", "levels"), [("g", 500), ("run", 4000)])
def test_memory_is_far_below_that_of_a_dense_model_matrix(factor, levels):
    data = series(40_000, levels)
    bam("y ~ x + (1 | run)", series(2000, 500), rho=0.3, sp=[1]).edf  # noqa: B018  (it compiles)
    tracemalloc.start()
    fit = bam(f"y ~ x + (1 | {factor})", data, rho=0.3, sp=[1])
    fit.predict(data[:100], se_fit=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # which is a quarter of the smaller model matrix


def test_the_means_are_recovered_under_a_crossed_factor():
    data = series(40_000, 500)
    fit = bam("y ~ s(x, bs='cr') + (1 | g) + (1 | run)", data, rho=0.3, sp=[10, 1, 1])
    assert np.std(fit.fitted - data["mean"]) < 0.2  # two effects, each from 80 rows


def test_what_cannot_stay_sparse_is_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(runtime, "capacity", lambda: 1.5e8)
    data = series(40_000, 4000)
    with pytest.raises(GamError, match=r"4,000 coefficients .* GB .*AR_start="):
        bam("y ~ x + (1 | g)", data, rho=0.3)
    with pytest.raises(GamError, match="moving average"):
        gamm("y ~ x + (1 | run)", data, correlation="corARMA(form=~t, q=1)")
    with pytest.raises(GamError, match=r"40,000 rows of 500 columns .* GB .* corAR1"):
        gamm("y ~ (1 | g)", series(40_000, 500), correlation="corARMA(form=~t, q=1)")


def test_a_few_levels_that_recur_everywhere_do_not_fill_the_factor():
    order = np.random.default_rng(0).permutation(400)
    links = np.zeros((400, 400))
    links[order[1:], order[:-1]] = links[0] = 1
    assert not fills_in(sparse.csr_array(links + links.T))
    links[np.arange(400), order] = links[order, np.arange(400)[::-1]] = 1
    assert fills_in(sparse.csr_array(links + links.T))
