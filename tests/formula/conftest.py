import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 60
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.uniform(1, 2, n),
            "z": rng.normal(size=n),
            "w": rng.uniform(1, 2, n),
            "i": np.arange(n) % 3 + 1,
            "g": np.resize(["b", "a", "c", "a"], n),
            "l": np.arange(n) % 5 == 0,
            "day": pd.date_range("2021-03-01 06:00", periods=n, freq="31h"),
        }
    )
