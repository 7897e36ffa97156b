import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gamncv import nei


@pytest.mark.parametrize("columns", [["g"], ["g", "s"], ["date"]])
def test_groups_have_one_fold_each(messy, dropped, columns):
    frame, complete = messy
    values = frame[columns].to_numpy()[complete]
    rule = nei.groups(columns)
    assert_array_equal(dropped(rule, *messy), (values[:, None] == values).all(axis=2))
    assert len(rule.resolve(*messy)) == len(frame[columns][complete].drop_duplicates())


def test_unused_levels_make_no_fold(messy):
    frame, complete = messy
    frame["g"] = frame["g"].astype("category").cat.set_categories(["none", "c", "b", "a"])
    assert len(nei.groups("g").resolve(frame, complete)) == 3


def test_kfold_is_a_balanced_partition_fixed_by_its_seed(messy):
    folds = nei.kfold(7, seed=3).resolve(*messy)
    assert len(folds) == 7 and folds.drop == folds.predict
    assert sorted(folds.drop_rows) == list(range(messy[1].sum()))
    assert np.ptp(np.diff(folds.drop_ptr)) <= 1
    assert folds == nei.kfold(7, seed=3).resolve(*messy)
    assert folds != nei.kfold(7, seed=4).resolve(*messy)
