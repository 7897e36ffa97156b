import numpy as np
import pandas as pd
import pytest

from gamncv.data.table import Table


@pytest.mark.parametrize("levels", [20_000, 200_000])
def test_sums_by_level_take_room_in_proportion_to_the_rows(levels):
    group = pd.Categorical.from_codes(np.arange(levels).repeat(10), range(levels))
    table = Table({"group": group}, len(group))
    counts = table.map(lambda block: np.bincount(block["group"].codes, minlength=levels))
    assert np.size(counts) <= 2 * table.n
    assert (np.sum(counts, axis=0) == 10).all()
