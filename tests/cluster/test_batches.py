"""Many models on a cluster, against the same in this process."""

from types import SimpleNamespace

import dask.dataframe as dd
import pytest
from distributed import Client, KilledWorker
from pandas.testing import assert_frame_equal, assert_series_equal

from gamncv import GamError, GamWarning, gam_many
from gamncv.cluster import batches


def test_a_dask_frame_is_fitted_on_the_current_client(sim, monkeypatch):
    sim = sim.assign(id=(sim.index % 3).where(sim.index > 1, 9))
    options = {"by": "id", "method": "REML", "functions": {"f": lambda x: 2 * x}}
    with pytest.warns(GamWarning, match="1 of 4 models failed: 9"):
        local = gam_many("y ~ s(f(x), k=5)", sim, workers=1, **options)
    monkeypatch.setattr("gamncv.many.share_out", None)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        with pytest.warns(GamWarning, match="1 of 4 models failed: 9"):
            spread = gam_many("y ~ s(f(x), k=5)", dd.from_pandas(sim, 2), **options)
        lazy = spread.predict(dd.from_pandas(sim[2:], 2))
        assert_series_equal(lazy.compute(), local.predict(sim[2:]))
    assert_frame_equal(spread.table, local.table)
    with pytest.raises(GamError, match="that is running"):
        gam_many("y ~ x", sim, by="id", client=client)


def test_a_batch_that_kills_workers_is_tried_again_one_model_at_a_time():
    def result():
        raise KilledWorker("task", SimpleNamespace(address="worker"), 3)

    found = {}
    work, future = (
        SimpleNamespace(job=None, finish=found.__setitem__),
        SimpleNamespace(result=result),
    )
    assert batches._collect(work, [1, 2], future) == [1, 2] and not found
    assert batches._collect(work, [2], future) == [] and "kept dying" in str(found[2])
