"""Set-up asks for distinct rows seldom and sparingly, since on a cluster each request is a pass."""

import numpy as np
import pytest

from gamncv.data.table import Table
from gamncv.smooths import Spec, build_smooths, radial
from gamncv.smooths.cubic import WithValue

N = 3000
DATA = dict(zip("xz", np.random.default_rng(1).uniform(size=(2, N)), strict=True))


class Watched(Table):
    """A table that stands for its own distinct rows, and notes how many each request fetches."""

    def distinct(self, names):
        self.found, self.requests = super().distinct(names), []
        return self

    def __len__(self):
        self.requests.append(0)
        return len(self.found)

    def __getitem__(self, ranks):
        self.requests.append(len(ranks))
        return self.found[ranks]


@pytest.mark.parametrize(
    "names, bs, knots, most",
    [("x", "cr", {}, 2), ("x", "tp", {}, 2), ("xz", "tp", {}, 2), ("x", "cc", {"x": [0, 1]}, 4)],
)
def test_requests_are_few(names, bs, knots, most):
    table = Watched(DATA, N)
    build_smooths([Spec("s", tuple(names), options={"bs": bs})], table, knots)
    assert len(table.requests) <= most


def test_of_very_many_rows_only_the_knots_are_fetched(monkeypatch):
    monkeypatch.setattr(radial, "MAX_SORTED", N - 1)
    tables = Watched(DATA, N), Table({name: x[::-1] for name, x in DATA.items()}, N)
    X, backwards = (build_smooths([Spec("s", ("x", "z"))], t, {})[0].columns(DATA) for t in tables)
    assert tables[0].requests == [0, radial.MAX_KNOTS]
    np.testing.assert_allclose(X, backwards, atol=1e-8)
    np.testing.assert_allclose(X.mean(axis=0), 0, atol=1e-10)


@pytest.mark.parametrize("count", [3, 5000])
@pytest.mark.parametrize("extra", [-1, 0, 0.5, 2, 1234, 1234.5, 4998.5, 4999, 6000])
def test_a_value_is_added_in_its_place(count, extra):
    values = np.arange(float(count))
    joined = WithValue(values[:, None], extra)
    np.testing.assert_array_equal(joined[np.arange(len(joined))][:, 0], np.union1d(values, extra))
