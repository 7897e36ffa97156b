import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gamncv.errors import DataError, FormulaError
from tests.support import read

MGCV = json.loads(Path(__file__).with_name("model_matrices.json").read_text())


@pytest.mark.parametrize("right", MGCV["cases"])
def test_columns_are_mgcvs(right):
    data, expected = pd.DataFrame(MGCV["data"]), MGCV["cases"][right]
    design, sample = read(f"y ~ {right}", data)
    X = design.matrix(sample.columns)
    assert list(design.names) == expected["names"]
    # The stored values have nine digits.
    np.testing.assert_allclose(X.T, expected["columns"], rtol=1e-8, atol=1e-9)

    one_row, _ = design.encode(data.iloc[[7]].drop(columns="y"))
    np.testing.assert_allclose(design.matrix(one_row.columns), X[[7]], atol=1e-12)


def test_levels_keep_a_categoricals_order_and_lose_the_unused(frame):
    frame["g"] = pd.Categorical(frame["g"], categories=["c", "never", "b", "a"])
    frame.loc[frame["g"] == "b", "y"] = np.nan
    design, _ = read("y ~ g", frame)
    assert design.variables["g"].levels == ("c", "a")


def test_text_is_sorted_by_code_point():
    design, _ = read("y ~ g", pd.DataFrame({"y": range(4), "g": ["é", "a", "z", "B"]}))
    assert design.variables["g"].levels == ("B", "a", "z", "é")


def test_a_factor_needs_two_levels(frame):
    with pytest.raises(DataError, match="only the level 'a'"):
        read("y ~ g", frame.assign(g="a"))


def test_a_vast_interaction_is_refused():
    data = pd.DataFrame({"y": 0.0, "a": range(2000), "b": range(2000)})
    with pytest.raises(FormulaError, match=r"4,000,000 of them for factor\(a\):factor\(b\)"):
        read("y ~ factor(a):factor(b)", data)
