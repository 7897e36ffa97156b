import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gamncv import nei
from gamncv.nei.folds import as_neighbourhood


@pytest.fixture
def adjacent():
    """Neighbours among all 60 rows, not symmetric."""
    return (np.random.default_rng(0).random((60, 60)) < 0.1) | np.eye(60, dtype=bool)


def test_none_leaves_one_out(messy, dropped):
    rule = as_neighbourhood(None)
    assert repr(rule) == "leave one out"
    assert_array_equal(dropped(rule, *messy), np.eye(messy[1].sum()))


@pytest.mark.parametrize("keys", ["a ma d md", "k m i mi", "a ma", "k m"])
@pytest.mark.parametrize("dtype", [int, float])
def test_mgcv_lists_count_from_one_over_all_rows(messy, dropped, adjacent, keys, dtype):
    frame, complete = messy
    each = np.arange(1, 61)
    arrays = adjacent.nonzero()[1] + 1, adjacent.sum(axis=1).cumsum(), each, each
    given = {key: array.astype(dtype) for key, array in zip(keys.split(), arrays, strict=False)}
    found = dropped(as_neighbourhood(given), frame, complete)
    assert_array_equal(found, adjacent[np.ix_(complete, complete)])


def test_mgcv_lists_may_have_any_folds(listed):
    rule = as_neighbourhood({"a": [3, 2, 4], "ma": [2, 3], "d": [3, 5, 1], "md": [1, 3]})
    assert listed(rule.resolve(pd.DataFrame(index=range(5)))) == [([1, 2], [2]), ([3], [0, 4])]


@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_matrix]
)
def test_a_matrix_drops_its_non_zeros_and_the_row_itself(messy, dropped, adjacent, form):
    frame, complete = messy
    weights = -0.5 * (adjacent & ~np.eye(60, dtype=bool))
    found = dropped(as_neighbourhood(form(weights)), frame, complete)
    assert_array_equal(found, adjacent[np.ix_(complete, complete)])


def test_stored_zeros_are_not_neighbours_and_the_matrix_is_untouched(listed):
    matrix = sparse.csr_array(([1.0, 0.0], [2, 1], [0, 2, 2, 2]), shape=(3, 3))
    folds = as_neighbourhood(matrix).resolve(pd.DataFrame(index=range(3)))
    assert listed(folds) == [([0, 2], [0]), ([1], [1]), ([2], [2])]
    assert matrix.indices.tolist() == [2, 1] and matrix.indices.flags.writeable


def test_a_builder_passes_through():
    rule = nei.window(2)
    assert as_neighbourhood(rule) is rule
