import pytest

from tests.support import CASES, simulated


@pytest.fixture
def sim():
    """A fresh copy of data/sim.csv."""
    return simulated()


@pytest.fixture(params=CASES)
def case(request):
    """Each family of the table in turn."""
    return CASES[request.param]
