"""What the partitions on a worker share."""

import numpy as np

from gamncv import gam, nei
from gamncv.criteria.downdate import Schedule, Shape
from tests.support import simulated


def test_partitions_with_the_same_folds_share_a_layout_for_the_same_predictors():
    rows = gam("y ~ x", simulated(), nei=nei.window(1))._estimate.model.data.whole
    one, other, wider = (Schedule.of(rows, Shape(K, 2), 1e9) for K in (1, 1, 2))
    assert np.shares_memory(one.own[0].row, other.own[0].row)
    assert not np.shares_memory(one.own[0].row, wider.own[0].row)
