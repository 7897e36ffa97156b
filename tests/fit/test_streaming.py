"""Rows that stream in small chunks give the fit that is made with all of them at hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import FitError, GamError, gam, local_gam, nei, runtime
from gamncv.criteria import downdate
from gamncv.fit import rows, search
from tests.support import EVERY_CASE, independent_on_purpose, narrow_on_purpose, simulated

STREAM = {"memory": 0}
TERMS = "g + s(t, bs='cr', k=6)"


def shrink_chunks(monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_ROWS", 170)
    monkeypatch.setattr(downdate, "BATCH_SIZE", 20_000)
    monkeypatch.setattr(downdate, "PLAIN_SIZE", 0)


def assert_same(streamed, whole):
    # Sums in another order move the optimum by no more than the optimizer's tolerance.
    assert streamed.score == pytest.approx(whole.score, rel=1e-8)
    assert_allclose(streamed.coef, whole.coef, rtol=1e-4, atol=1e-5)
    assert_allclose(np.diag(streamed.vcov()), np.diag(whole.vcov()), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*indefinite Hessian")
@pytest.mark.parametrize("case", EVERY_CASE.values(), ids=EVERY_CASE)
def test_every_family(case, monkeypatch):
    options = {"method": "QNCV", "nei": nei.window(2), "sp": [3.0] * (1 + case.later_smooths)}
    whole = case.fit(TERMS, **options)
    shrink_chunks(monkeypatch)
    assert_same(case.fit(TERMS, control=STREAM, **options), whole)


@narrow_on_purpose
@pytest.mark.parametrize(
    "options",
    [
        {"method": "REML"},
        {"method": "GCV"},
        {},
        {"nei": nei.window(3, along="x")},
        {"nei": nei.nearest(["x", "z"], 5)},
        {"nei": nei.kfold(4)},
    ],
    ids=str,
)
def test_every_criterion_with_gaps_and_zero_weights(options, monkeypatch):
    data = simulated()
    data.loc[::17, "t"] = np.nan
    data["w"] = np.arange(len(data)) % 11
    whole = gam(f"count ~ {TERMS}", data, "poisson", weights="w", **options)
    shrink_chunks(monkeypatch)
    streamed = gam(f"count ~ {TERMS}", data, "poisson", weights="w", control=STREAM, **options)
    assert_same(streamed, whole)
    assert_allclose(streamed.cv_predictions, whole.cv_predictions, rtol=1e-4)
    assert streamed.aic == pytest.approx(whole.aic, rel=1e-6)


def test_the_model_matrix_is_never_held_whole():
    n, p = 150_000, 60
    x = np.linspace(0, 1, n)
    data = pd.DataFrame({"x": x, "y": np.sin(9 * x) + np.random.default_rng(0).normal(size=n)})
    tracemalloc.start()
    gam(f"y ~ s(x, bs='cr', k={p})", data, sp=[1.0], control=STREAM)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 2


@pytest.mark.parametrize(
    "terms", ["te(x, z, t, k=60)", "s(x, bs='cr', k=50000)", "s(x, k=400, bs='cr', by=id)"]
)
def test_a_model_that_is_too_large_is_refused_with_its_size(terms, monkeypatch):
    monkeypatch.setattr(runtime, "capacity", lambda: 4e9)
    data = simulated().astype({"id": "category"})
    with pytest.raises(FitError, match=r"coefficients, which need about [\d,.]+ GB.*Reduce k"):
        gam(f"y ~ {terms}", data)


def in_groups(count, n=20_000):
    rng, j = np.random.default_rng(0), np.arange(n)
    return {"x": rng.random(n), "z": rng.random(n), "y": rng.normal(size=n), "g": j % count}


@independent_on_purpose
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gam("y ~ x", simulated()).coef_samples(10**8), "draws=100000000 draws"),
        (lambda: gam("y ~ x", simulated()).simulate(10**6), "nsim=1000000 draws"),
        (lambda: gam("y ~ (poly(x, 20) | g)", in_groups(500)), "21 correlated effects"),
        (lambda: gam(["g ~ 1"] + ["~ 1"] * 48, in_groups(50), "multinom(49)"), "49 linear"),
        (lambda: local_gam("y ~ lo(x) + factor(g)", in_groups(5000)), "5,001 columns"),
        (lambda: gam("y ~ s(x, z, bs='gp', xt=list(max.knots=2e4))", in_groups(1)), "20,000 knots"),
    ],
)
def test_other_large_work_is_refused_before_it_starts(call, message, monkeypatch):
    monkeypatch.setattr(runtime, "capacity", lambda: 1e9)
    monkeypatch.setattr("gamncv.smooths.kernel_sums.capacity", lambda: 1e9)
    with pytest.raises(FitError, match=message):
        call()


def test_memory_that_runs_out_unforeseen_is_a_gam_error_too(monkeypatch):
    monkeypatch.setattr(rows.Partition, "total", lambda *_: np.empty(10**15))
    with pytest.raises(GamError, match=r"Memory ran out in gam\(\)") as caught:
        gam("y ~ x", simulated())
    assert isinstance(caught.value, MemoryError)


@pytest.mark.parametrize("control", [{"memory": "1GB"}, {"memory": -1}, {"progress": "yes"}])
def test_bad_settings(control):
    with pytest.raises(GamError, match=next(iter(control))):
        gam("y ~ s(x)", simulated(), control=control)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_a_start_from_some_of_the_folds_leads_to_the_same_minimum(response, family, monkeypatch):
    call = f"{response} ~ {TERMS} + s(x, bs='cr')", simulated(), family
    whole = gam(*call, nei=nei.window(2))
    monkeypatch.setattr(downdate, "BATCH_SIZE", 600)
    monkeypatch.setattr(search, "DEAR_ROWS", 0)
    moves, start = [], search._start_from_sample

    def recorded(score, rho, *others):
        found = start(score, rho, *others)
        moves.append(np.abs(found[0] - rho).max())
        return found

    monkeypatch.setattr(search, "_start_from_sample", recorded)
    found = gam(*call, nei=nei.window(2))
    assert moves[0] > 0
    assert found.score == pytest.approx(whole.score, rel=1e-6)
    assert_allclose(found.fitted, whole.fitted, atol=0.01 * whole.fitted.std())
