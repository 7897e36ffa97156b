"""Fits on a real cluster of two processes, against the same fits in memory."""

import copy
import itertools
import os
import pickle
import signal
import threading
import time
from functools import partial

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from gamncv import Control, gam, load, nei, quantiles, runtime
from gamncv.cluster import reading
from gamncv.cluster.partitions import complete_partitions
from gamncv.cluster.workers import RemoteParts
from gamncv.criteria.methods import Method
from gamncv.errors import DataError, FormulaError, GamError, GamWarning, NeighbourhoodError
from gamncv.families import Gaussian
from gamncv.specify import specify
from tests.support import independent_on_purpose

N = 400
BORDERS = [0, 90, 92, 92, 93, 110, 130, 260, N]  # some shorter than a halo, and one empty
FEW = [0, 260, 260, N]  # for fits of many passes, where the borders are not the point
SMOOTH = "y ~ s(x, bs='cr', k=6)"


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    unwatched = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "1h",
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    with (
        dask.config.set(unwatched),
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=quiet, **options) as made,
    ):
        yield made


@pytest.fixture
def client(cluster):
    with Client(cluster) as made:
        yield made


@pytest.fixture
def data():
    """One partition has no complete row, one no weight, and only the last has the level "a"."""
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(2, N))
    f = np.sin(5 * x) + z
    frame = pd.DataFrame({"x": x, "z": z, "t": rng.integers(150, size=N)}, np.arange(N) + 1000)
    frame["y"] = f + np.convolve(rng.normal(size=N + 2), np.ones(3) / 4, "valid")
    frame["count"] = rng.poisson(np.exp(f))
    frame["grade"] = np.digitize(frame.y, [0, 1]) + 1
    frame["high"] = np.where(frame.y > 0.5, "yes", "no")
    frame["date"] = pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(frame.t, "D")
    frame["site"] = rng.integers(25, size=N)
    frame["g"] = np.where(np.arange(N) < 260, rng.choice(["c", "b"], N), rng.choice(["a", "b"], N))
    frame["w"] = rng.choice([0, 1, 1, 1, 2.0], N)
    frame.loc[1110:1129, "w"] = 0
    frame.loc[[1005, 1089, *range(1093, 1110), 1261], "x"] = np.nan
    return frame


def spread(frame, borders=BORDERS):
    parts = [frame.iloc[a:b] for a, b in itertools.pairwise(borders)]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=frame.iloc[:0])


def assert_same(found, expected, tolerance=1e-8):
    """By default for given sp, where only the order of sums differs."""
    assert found.n == expected.n
    assert list(found.coef.index) == list(expected.coef.index)
    assert found.score == pytest.approx(expected.score, rel=tolerance)
    assert_allclose(found.coef, expected.coef, atol=tolerance * expected.coef.abs().max())
    V = expected.vcov().to_numpy()
    assert_allclose(found.vcov(), V, atol=tolerance * np.abs(V).max())


@independent_on_purpose
@pytest.mark.parametrize(
    "neighbours",
    [
        None,
        nei.window(4),
        nei.window(2, along="t"),
        nei.window("3D", along="date"),
        nei.window(1, by="site"),
        nei.groups("site"),
        nei.radius("z", 0.05, by=["site", "g"]) | nei.nearest("x", 2, by="site"),
        nei.window(1, along="t", period=7) & nei.radius("z", 0.3),
    ],
    ids=repr,
)
def test_neighbourhoods_cross_partition_borders(client, data, neighbours):
    options = {"nei": neighbours, "weights": "w", "offset": "z", "sp": [0.5]}
    found, expected = (gam(SMOOTH, rows, **options) for rows in (spread(data), data))
    assert_same(found, expected)
    # Only a fit in memory looks for correlated residuals.
    assert bool(expected._estimate.overlooked) == (neighbours is None)
    expected._estimate.overlooked = None
    assert str(found.summary()) == str(expected.summary())


@pytest.mark.parametrize(
    ("formula", "family", "method", "sp"),
    [
        ("count ~ s(x, k=6)", "poisson", "NCV", None),
        ("high ~ s(x, k=5)", "binomial", "GCV", [1]),
        ("grade ~ s(x, k=5)", "ocat(R=3)", "REML", [1]),
        ([SMOOTH, "~ z"], "gaulss", "QNCV", [1]),
    ],
)
def test_families_and_methods_agree(client, data, formula, family, method, sp):
    data = data.sort_values("grade")  # so that each half lacks a category
    rows = dd.from_pandas(data, npartitions=2, sort=False)
    fits = (gam(formula, each, family, method, nei.window(2), sp=sp) for each in (rows, data))
    assert_same(*fits, 1e-5)


def test_grouped_terms_learn_from_all_rows(client, data):
    nb = {site: [other for other in (site - 1, site + 1) if 0 <= other < 26] for site in range(26)}
    formula = (
        "y ~ s(z, g, bs='re') + s(x, g, bs='fs', k=4, m=1) + s(t, g, bs='sz', k=4, id=1)"
        " + s(factor(site), bs='mrf', k=5, xt=list(nb=nb))"
    )
    options = {"nei": nei.adjacent("site", nb, by="g"), "objects": {"nb": nb}, "sp": [1] * 5}
    found, expected = (gam(formula, rows, **options) for rows in (spread(data), data))
    # Eigenvectors' signs are arbitrary, so the coefficients need not agree.
    assert_allclose(found.predict(data, se_fit=True), expected.predict(data, se_fit=True), 1e-6)


@independent_on_purpose
def test_levels_and_knots_come_from_all_rows(client, data, monkeypatch):
    monkeypatch.setattr(reading, "SAMPLE_ROWS", 20)
    monkeypatch.setattr(reading, "FEW", 10)
    monkeypatch.setattr(reading, "RANGE_ROWS", 150)
    formula = "y ~ g + relevel(factor(site %/% 5), ref=3) + s(x, z, k=8) + s(t, bs='cr', k=5)"
    rows = spread(data).astype({"g": "category"})
    assert not rows.g.cat.known
    options = {"sp": [1, 1], "control": {"memory": 0}}
    assert_same(gam(formula, rows, **options), gam(formula, data, **options))


@independent_on_purpose
def test_quantiles_go_through_their_pilot(client, data):
    rows = spread(data, FEW)
    found, expected = (quantiles(SMOOTH, each, [0.7], sp=[1]) for each in (rows, data))
    assert_same(found[0.7], expected[0.7], 1e-4)
    assert_allclose(found.predict(rows).compute(), expected.predict(data), atol=1e-4)


def test_a_fit_outlives_its_client_and_pickles(client, data, tmp_path):
    rows = spread(data)
    fit, expected = (gam(SMOOTH, each, nei=nei.window(3), sp=[1]) for each in (rows, data))
    lazy, se = fit.predict(rows, se_fit=True, interval="confidence")
    assert isinstance(lazy, dd.DataFrame)
    assert isinstance(se, dd.Series)
    bands, errors = expected.predict(data, se_fit=True, interval="confidence")
    pd.testing.assert_frame_equal(lazy.compute(), bands, atol=1e-6)
    pd.testing.assert_series_equal(se.compute(), errors, atol=1e-6)
    assert fit.aic == pytest.approx(expected.aic)

    copy = pickle.loads(pickle.dumps(fit))
    client.close()
    fit.save(tmp_path / "fit.gam")
    assert str(load(tmp_path / "fit.gam").summary()) == str(expected.summary())
    for each in fit, copy:
        assert str(each.summary()) == str(expected.summary())
        assert each.plot(residuals=True).axes
        assert_allclose(each.predict(data), expected.predict(data), atol=1e-6)
        with pytest.raises(DataError, match="no values by row"):
            each.residuals()
        with pytest.raises(DataError, match="no longer has them"):
            each.vcov("jackknife")
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"nei": nei.kfold(5)}, NeighbourhoodError, "may reach across"),
        ({"nei": nei.radius("x", 0.1)}, NeighbourhoodError, "with by="),
        ({"nei": nei.groups("g") | nei.window(1)}, NeighbourhoodError, "both sides"),
        ({"nei": nei.window(N)}, NeighbourhoodError, "nothing to fit"),
        ({"nei": nei.window("1D", along="t")}, NeighbourhoodError, "needs dates"),
        ({"weights": np.ones(N)}, DataError, "column's name"),
        ({"formula": "y ~ scale(x)"}, FormulaError, "learns from all the rows"),
        ({"formula": "y ~ poly(x, 2)"}, FormulaError, "raw=TRUE"),
        ({"formula": "y ~ s(xx)"}, DataError, "no column 'xx'"),
        ({"formula": "y ~ log(count)"}, DataError, "In partition .: log.count. is infinite"),
    ],
)
def test_refusals(client, data, options, error, message):
    with pytest.raises(error, match=message):
        gam(**{"formula": SMOOTH, "data": spread(data)} | options)


def test_one_odd_response_is_found_outside_the_sample(client, data, monkeypatch):
    monkeypatch.setattr(reading, "SAMPLE_ROWS", 5)
    data = data.astype({"count": float})
    data.loc[1300, "count"] = 1.25
    with pytest.raises(GamWarning, match="fractional"):
        gam("count ~ x", spread(data), "poisson")
    data.loc[1300, "count"] = -1
    with pytest.raises(DataError, match="zero or more"):
        gam("count ~ x", spread(data), "poisson")
    data.loc[1200:1250, "count"] = -2
    with pytest.raises(DataError, match=rf"'count'.* 52 of {data.x.count()} rows .*-2, -1"):
        gam("count ~ x", spread(data), "poisson")


def test_without_a_client(data):
    with pytest.raises(GamError, match=r"dask\.distributed\.Client\(\)"):
        gam(SMOOTH, spread(data))


def test_ctrl_c_cancels_the_pass_and_leaves_the_cluster_usable(client, data):
    partitions, _ = complete_partitions(spread(data), ["y"], [])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        partitions.each(lambda partition: time.sleep(0.2))
    (frame,) = [entry for entry in caught.traceback if entry.name == "watch"]
    assert all(task.cancelled() for task in frame.locals["tasks"])
    assert partitions.each(lambda partition: 1) == [1] * partitions.count


def test_progress_is_shown(client, data, capsys, monkeypatch):
    monkeypatch.setattr(runtime, "REFRESH", 0)
    gam("y ~ x", dd.from_pandas(data, npartitions=1), control={"progress": True})
    assert "reading the partitions" in capsys.readouterr().err


def test_likely_slips_warn_as_in_memory(client):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(N), "y": rng.random(N), "id": np.arange(N) % 9, "w": 1.0})
    data["g"] = np.resize(["a", "b"], N)
    data.loc[:2, ["x", "w", "g"]] = [-1, 0, "c"]
    formula = "y ~ g + s(x, bs='cr', k=5) + s(id, bs='re') + f(x)"
    given = Gaussian(), Method("NCV"), nei.window(1), Control()
    options = {"weights": "w", "functions": {"f": lambda v: v / v.max()}}
    with pytest.warns(GamWarning) as expected:
        specify(formula, data, *given, **options)
    with pytest.warns(GamWarning) as found:
        specify(formula, dd.from_pandas(data, npartitions=3), *given, **options)
    assert [str(w.message) for w in found] == [str(w.message) for w in expected]
    assert len(found) == 4


def test_long_ids_and_dictionaries_survive_partitions(client):
    rng, i = np.random.default_rng(0), np.arange(120) // 10
    order = pa.DictionaryArray.from_arrays(i % 2, ["low", "high"], ordered=True)
    frame = pd.DataFrame({"y": rng.normal(size=120), "o": pd.arrays.ArrowExtensionArray(order)})
    frame["id"] = pd.array([None, *(2**63 - 2 + k % 5 for k in range(119))], "UInt64")
    frame["t"] = 17 * 10**17 + np.arange(120)
    fits = [
        gam("y ~ o + s(factor(id), bs='re')", rows, nei=nei.window(1, "t", "id"), sp=[1.0])
        for rows in (frame, dd.from_pandas(frame, 3))
    ]
    assert len(fits[0].coef) == 7
    pd.testing.assert_series_equal(fits[0].coef, fits[1].coef)
    assert_allclose(fits[0].score, fits[1].score)


@pytest.mark.parametrize("options", [{"method": "REML"}, {"nei": nei.window(1)}], ids=str)
def test_many_groups_are_eliminated_on_a_cluster(client, options):
    rng, who = np.random.default_rng(0), np.arange(1500) // 5
    frame = pd.DataFrame({"x": rng.random(1500), "g": who, "item": rng.integers(40, size=1500)})
    frame["y"] = frame["x"] + rng.normal(size=300)[who] + rng.normal(size=1500)
    formula, options = SMOOTH + " + (x | g) + (1 | item)", options | {"sp": [1, 2, 30, 40, 20]}
    found = gam(formula, dd.from_pandas(frame, npartitions=2), **options)
    assert found._estimate.model.elimination
    assert_same(found, gam(formula, frame, **options), 1e-7)


@pytest.mark.parametrize("family", ["cnorm", "bcg"])  # clog and cpois read as cnorm does
def test_censored_responses_are_read_as_in_memory(client, data, family):
    y, j = data["count"] + 1.0, np.arange(N)
    data = data.assign(lo=y.mask(j % 9 == 0, -np.inf), hi=y.mask(j % 9 == 1, np.inf))
    data.loc[1300, "hi"] = 1e12
    fit = partial(gam, "cbind(lo, hi) ~ s(x, k=5)", family=family, method="REML", sp=[1])
    assert_same(fit(spread(data, FEW)), fit(data), 1e-5)
    if family == "cnorm":
        with pytest.warns(GamWarning, match="lacks only its upper limit in 45 rows"):
            fit(spread(data.assign(hi=y.mask(j % 9 == 1)), FEW))


def test_a_deep_copy_keeps_its_cluster(client, data):
    twin = copy.deepcopy(gam(SMOOTH, spread(data, FEW), method="REML"))
    assert twin.aic == pytest.approx(gam(SMOOTH, data, method="REML").aic)
    assert twin.update(". ~ . + z").n == twin.n


def test_quadrature_sums_a_group_over_its_partitions(client, data):
    fit = partial(gam, "count ~ z + (1 | site)", family="poisson", method="REML", nAGQ=3, sp=[5.0])
    found, expected = fit(data=spread(data, FEW)), fit(data=data)
    assert_same(found, expected, 1e-6)
    assert_allclose(found.confint(), expected.confint(), rtol=1e-5)


def test_a_worker_dies_in_mid_fit(client, data, monkeypatch):
    """This comes last, so that no test waits for a new worker to import the package."""
    each, passes, killed = RemoteParts.each, itertools.count(), []

    def each_with_a_death(self, function, *args):
        if function.__name__ != "total" or next(passes) != 4:
            return each(self, function, *args)
        killed.append(each(self, lambda part: os.getpid())[0])

        def fatal(part, *args, victim=killed[0]):
            if os.getpid() == victim:
                os._exit(1)
            return function(part, *args)

        return each(self, fatal, *args)

    monkeypatch.setattr(RemoteParts, "each", each_with_a_death)
    neighbours = nei.window(2, along="t")
    assert_same(gam(SMOOTH, spread(data), nei=neighbours), gam(SMOOTH, data, nei=neighbours), 1e-6)
    assert killed
    assert killed[0] not in client.run(os.getpid).values()
