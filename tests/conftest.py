import gc
import os

import matplotlib.pyplot as plt
import pytest

from gamncv import GamWarning
from tests.support import CASES, is_listed, simulated


def pytest_configure(config):
    """Parallel workers have a core each. Tests of threads ask for more with threadpool_limits."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        if config.option.dist == "load":
            # Each worker then keeps to a run of modules, whose cached fits only it has to make.
            config.option.dist = "worksteal"


def pytest_collection_finish():
    """Otherwise every full collection of garbage would walk through the thousands of tests."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def listed_warnings():
    """Every warning that a test provokes must be in docs/warnings.md. Python makes the instance
    before it applies any filter, so this sees those that are caught or ignored too."""
    messages = []
    GamWarning.__init__ = lambda self, message: messages.append(message)
    yield messages
    del GamWarning.__init__
    assert [text for text in messages if not is_listed(text)] == [], "Add it to docs/warnings.md."


@pytest.fixture
def sim():
    """A fresh copy of data/sim.csv."""
    return simulated()


@pytest.fixture(params=CASES)
def case(request):
    """Each family of the table in turn."""
    return CASES[request.param]
