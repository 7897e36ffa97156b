import numpy as np
import pytest

from gamncv.errors import DataError, FormulaError
from tests.support import read


def columns(right, frame, **options):
    design, sample = read(f"y ~ {right}", frame, **options)
    return design.matrix(sample.columns)[:, 1:]


def test_a_caret_is_a_power_even_on_integers(frame):
    np.testing.assert_array_equal(columns("I(i^2)", frame)[:, 0], frame["i"] ** 2)


@pytest.mark.parametrize(
    "python, r",
    [
        ("np.log(x)", "log(x)"),
        ("I(x**2)", "I(x^2)"),
        ("C(i)", "factor(i)"),
        ("np.sin(np.pi * x)", "sin(pi * x)"),
        ("np.where(l, x, 0)", "ifelse(l, x, 0)"),
        ("np.clip(z, 0, 1)", "pmin(pmax(z, 0), 1)"),
        ("center(x)", "I(x - mean(x, na.rm=TRUE))"),
        ("(x + z + w)**2", "(x + z + w)^2"),
    ],
)
def test_both_spellings_agree(frame, python, r):
    np.testing.assert_allclose(columns(python, frame), columns(r, frame))


@pytest.mark.parametrize("name", ["temp.20m", "`net area`", "été", "class", "c", "s", "pi", "T"])
def test_any_column_name_works_inside_a_call(frame, name):
    renamed = frame.rename(columns={"x": name.strip("`")})
    right = "log({0}):g + s({0}, k=4)"
    expected = columns(right.format("x"), frame)
    np.testing.assert_array_equal(columns(right.format(name), renamed), expected)


def test_the_callers_variables_are_unseen(frame):
    local = frame["x"]
    with pytest.raises(DataError, match="no column 'local'"):
        read("y ~ log(local)", frame.assign(other=local))


@pytest.mark.parametrize(
    "right", ["print(x)", "np.load('a')", "x.sum()", "I(x[0])", "I(x).real", "I(lambda v: v)"]
)
def test_only_listed_syntax_and_functions_run(frame, right):
    with pytest.raises(FormulaError):
        read(f"y ~ {right}", frame)


def test_own_functions_are_passed_explicitly_and_get_copies(frame):
    def shifted(values, by):
        values += by
        return values

    functions = {"shifted": shifted, "unused": print}
    design, _ = read("y ~ shifted(x, by=2) + x", frame, functions=functions)
    X = design.matrix(design.encode(frame)[0].columns)
    np.testing.assert_allclose(X[:, 1:], np.c_[frame["x"] + 2, frame["x"]])
    assert list(design.encoder.evaluator.functions) == ["shifted"]


def test_poly_learns_before_incomplete_rows_are_dropped(frame):
    whole = columns("poly(x, 3)", frame)
    frame.loc[:9, "y"] = np.nan
    np.testing.assert_allclose(columns("poly(x, 3)", frame), whole[10:])


@pytest.mark.parametrize("moved", ["x * 1e-60", "x * 1e60", "x + 1e9"])
def test_poly_ignores_units(frame, moved):
    # Adding 1e9 leaves x seven digits.
    expected = columns("poly(x, 5)", frame)
    np.testing.assert_allclose(columns(f"poly({moved}, 5)", frame), expected, atol=1e-5)


def test_dates_in_expressions_are_days(frame):
    days = columns("I(day - as.Date('2021-03-01'))", frame)
    np.testing.assert_allclose(days[:2, 0], [6 / 24, 37 / 24])


@pytest.mark.parametrize(
    "right, error, message",
    [
        ("log(i - 1)", DataError, r"log\(i - 1\) is infinite in 20 rows"),
        ("sqrt(i - 2)", DataError, r"undefined \(NaN\) in 20 rows"),
        ("I(sqrt(i - 2) > 0)", DataError, "undefined"),
        ("factor(g, levels=c('a', 'b'))", DataError, "no level for 15 rows"),
        ("lgo(x)", FormulaError, "Did you mean 'log'.*functions="),
        ("ns(x, 0)", FormulaError, "df"),
        ("log(g)", FormulaError, "needs numbers"),
        ("exp(x, z)", FormulaError, "number of arguments"),
        ("log(s(x))", FormulaError, "term of its own"),
        ("I(2)", FormulaError, "one value for each row"),
        ("poly(i, 3)", FormulaError, "distinct values, 3"),
        ("poly(x, 1e9)", FormulaError, "degree"),
        ("scale(0 * x)", FormulaError, "do not vary"),
        ("relevel(g, ref='A')", FormulaError, "Did you mean 'a'"),
        ("scale(poly(x, 1))", FormulaError, "matrix"),
        ("s(poly(x, 2), z)", FormulaError, "matrices"),
    ],
)
def test_faults_are_explained(frame, right, error, message):
    with pytest.raises(error, match=message):
        read(f"y ~ {right}", frame)
