import gc
import os

import matplotlib.pyplot as plt
import pytest

from tests.support import CASES, simulated


def pytest_configure(config):
    """Parallel workers have a core each. Tests of threads ask for more with threadpool_limits."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Otherwise every full collection of garbage would walk through the thousands of tests."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def sim():
    """A fresh copy of data/sim.csv."""
    return simulated()


@pytest.fixture(params=CASES)
def case(request):
    """Each family of the table in turn."""
    return CASES[request.param]
