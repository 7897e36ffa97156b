"""What a task changes in its worker's process, and what the partitions there share."""

from types import SimpleNamespace

import numpy as np
import pytest

from gamncv import gam, nei
from gamncv.cluster import workers
from gamncv.criteria.downdate import Schedule, Shape
from tests.support import simulated


def test_the_allocators_thresholds_are_restored_after_the_last_task(monkeypatch):
    settings = {}
    libc = SimpleNamespace(mallopt=settings.__setitem__, malloc_trim=lambda _: None)
    monkeypatch.setattr(workers.ctypes, "CDLL", lambda _: libc)
    monkeypatch.setattr(workers.platform, "libc_ver", lambda: ("glibc", "2.36"))
    monkeypatch.delenv("MALLOC_MMAP_THRESHOLD_", raising=False)
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    allocator = workers._Allocator()
    with allocator.reusing():
        assert not settings

    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with pytest.raises(ZeroDivisionError), allocator.reusing():
        with allocator.reusing():
            pass
        assert settings[allocator.TRIM] > 65536
        raise ZeroDivisionError
    assert settings == {allocator.TRIM: 65536, allocator.MAP: 131072}


def test_partitions_with_the_same_folds_share_a_layout_for_the_same_predictors():
    rows = gam("y ~ x", simulated(), nei=nei.window(1))._estimate.model.data.whole
    one, other, wider = (Schedule.of(rows, Shape(K, 2), 1e9) for K in (1, 1, 2))
    assert np.shares_memory(one.own[0].row, other.own[0].row)
    assert not np.shares_memory(one.own[0].row, wider.own[0].row)
