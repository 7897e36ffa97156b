"""What is spelt as in R means what it does there."""

import numpy as np
import pytest

from gamncv.errors import DataError, FormulaError
from tests.formula.test_expressions import columns


@pytest.mark.parametrize(
    "right", ["cut(x={}, breaks=3)", "log(z^2, base={})", "ifelse(l, yes={}, no=0)", "f(z, by={})"]
)
@pytest.mark.parametrize("name", ["T", "F", "`T`"])
def test_a_column_named_like_a_truth_value_is_that_column(frame, right, name):
    options = {"functions": {"f": lambda z, by: z * by}}
    found = columns(right.format(name), frame.rename(columns={"x": name.strip("`")}), **options)
    np.testing.assert_array_equal(found, columns(right.format("x"), frame, **options))


@pytest.mark.parametrize(
    "right", ["scale(x, T, F)", "I(l == T)", "ifelse(l, F, T)", "f(x, up=T)", "factor(l, c(T, F))"]
)
def test_truth_values_may_be_short(frame, right):
    options = {"functions": {"f": lambda x, up: x if up is True else -x}}
    full = right.replace("T", "TRUE").replace("F", "FALSE")
    np.testing.assert_array_equal(columns(right, frame, **options), columns(full, frame, **options))


def test_a_flag_is_true_beside_a_column_of_its_name(frame):
    found = columns("poly(T, 2, raw=T)", frame.rename(columns={"x": "T"}))
    np.testing.assert_allclose(found, frame[["x"]].to_numpy() ** [1, 2])


@pytest.mark.parametrize("right", ["T", "I(x * T)", "cut(x=T, breaks=3)", "I(l == `T`)"])
def test_a_forgotten_column_is_not_true(frame, right):
    with pytest.raises(DataError, match="no column 'T'"):
        columns(right, frame)


def test_a_column_is_no_constant(frame):
    with pytest.raises(FormulaError, match="not the name T"):
        columns("s(x, fx=`T`)", frame)
    with pytest.raises(FormulaError, match="only constants"):
        columns("I(i %in% c(T, 2))", frame.assign(T=3))
