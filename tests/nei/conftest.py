import numpy as np
import pandas as pd
import pytest


@pytest.fixture(params=range(4))
def messy(request):
    """Unsorted, tied rows under a meaningless index, and a mask of the complete ones."""
    rng, n = np.random.default_rng(request.param), 60
    frame = pd.DataFrame(
        {
            "t": rng.integers(0, 40, n).astype(float),
            "x": rng.integers(0, 6, n),
            "z": rng.integers(0, 6, n),
            "u": rng.random(n),
            "g": rng.choice(["a", "b", "c"], n),
            "s": rng.integers(0, 2, n),
        },
        index=rng.integers(0, 9, n),
    )
    complete = rng.random(n) > 0.15
    frame["t"] = np.where(complete, frame["t"], np.nan)
    frame["date"] = pd.Timestamp("2020-02-20") + pd.to_timedelta(frame["t"], unit="D")
    return frame, complete


@pytest.fixture(params=[[], ["g"], ["g", "s"]], ids=str)
def grouping(request, messy):
    """A value for `by=`, and which pairs of complete rows it puts in the same group."""
    frame, complete = messy
    values = frame[request.param].to_numpy()[complete]
    return request.param or None, (values[:, None] == values).all(axis=2)


@pytest.fixture
def dropped():
    """Resolve a rule that predicts each row once, into a matrix: does row i's fold drop row j?"""

    def matrix(rule, frame, complete=None):
        folds = rule.resolve(frame, complete)
        n = len(frame) if complete is None else complete.sum()
        assert sorted(folds.predict_rows) == list(range(n))
        result = np.zeros((n, n), dtype=bool)
        for drop, predict in zip(folds.drop, folds.predict, strict=True):
            assert (np.diff(drop) > 0).all() and (np.diff(predict) > 0).all()
            result[np.ix_(predict, drop)] = True
        return result

    return matrix


@pytest.fixture
def listed():
    """Folds as a list of (rows dropped, rows predicted)."""
    return lambda folds: [
        (drop.tolist(), predict.tolist())
        for drop, predict in zip(folds.drop, folds.predict, strict=True)
    ]
