import random

import pytest

from gamncv.errors import FormulaError, GamError
from gamncv.formula.expressions import literal
from gamncv.formula.parser import MAX_LENGTH, parse
from gamncv.formula.terms import read_formulas
from tests.support import read


def tree(text):
    return parse(f"~ {text}")[1]


@pytest.mark.parametrize(
    "text, printed",
    [
        ("I(b.depth^.5)", "I(b.depth^0.5)"),
        ("I(x**2)", "I(x^2)"),
        ("{x+z}", "I(x + z)"),
        ("I(a*b/c-1)", "I(a * b/c - 1)"),
        ("I(x // 7 % 2)", "I(x%/%7%%2)"),
        ("f(100000,1e3,.0001,10L,0.10)", "f(1e+05, 1000, 1e-04, 10, 0.1)"),
        ("poly(x,2,raw=T)", "poly(x, 2, raw = TRUE)"),
        ("f([5,8], True, None, 'a')", 'f(c(5, 8), TRUE, NULL, "a")'),
        ("log(`g`)", "log(g)"),
        ("log(Q('net area'))", "log(`net area`)"),
        ("température + lambda + e\u0301te\u0301", "température + lambda + e\u0301te\u0301"),
        ("a + # why\n b", "a + b"),
    ],
)
def test_expressions_print_as_in_r(text, printed):
    assert str(tree(text)) == printed
    assert tree(printed) == tree(text)


@pytest.mark.parametrize(
    "text, value",
    [
        ("10L", 10),
        ("-1", -1),
        ("2 * (3 + 1)^2", 32),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("1e-3", 0.001),
        ("NA", None),
        ("c(5, 8)", (5, 8)),
        ("[5, 8,]", (5, 8)),
        ("('tp', \"cr\")", ("tp", "cr")),
        ("c(T, False)", (True, False)),
        ("c(3:1, rep(5, 2))", (3, 2, 1, 5, 5)),
        ("[[2, 1], 2]", ((2, 1), 2)),
        ("list(c(2, 1), 2)", ((2, 1), 2)),
        ("list(max.knots=100)", {"max.knots": 100}),
        ("{'max.knots': 100}", {"max.knots": 100}),
    ],
)
def test_options_are_plain_values(text, value):
    assert repr(literal(tree(text))) == repr(value)


def test_smooths_and_offsets_leave_the_parametric_terms():
    text = "n ~ s(temp.20m, by=T, k=5) + g + (te(x, z, k=c(5, 8)) + offset(log(e))) + s(v) - s(v)"
    _, (formula,) = read_formulas(text)
    first, second = (call.spec for call in formula.smooths)
    assert (first.variables, first.by, first.options) == (("temp.20m",), "T", {"k": 5})
    assert (second.label, second.options) == ("te(x,z)", {"k": (5, 8)})
    assert formula.parametric == ((tree("g"),),)
    assert formula.offsets == (tree("log(e)"),)


def test_a_syntax_error_points_at_its_place():
    with pytest.raises(FormulaError) as error:
        parse("y ~ s(x k=5)")
    assert str(error.value).splitlines()[1:] == ["    y ~ s(x k=5)", "            ^"]


@pytest.mark.parametrize(
    "formula, message",
    [
        ("", "ends"),
        ("y + x", "'~'"),
        ("y ~ s(x", r"',' or '\)'"),
        ("y ~ x +", "a name"),
        ("y ~ net area", "backticks"),
        ("y ~ s(x, bs='cr)", "never closed"),
        ("y ~ s(x, k=3, k=4)", "only once"),
        ("y ~ I(0 < x < 1)", "between two comparisons"),
        ("~ x", "no response"),
        ("y ~ 2 * x", r"inside I\(\)"),
        ("y ~ x * (1 | g)", "random effect"),
        ("y ~ s(x):g", "by=g"),
        ("y ~ offset(x):g", "term of its own"),
        ("y ~ s()", "no variable"),
        ("y ~ s(x, 20)", "k=20"),
        ("y ~ s(x, by='g')", "without quotes"),
        ("y ~ s(x, k=n)", "objects="),
        ("y ~ s(x, k=1:1e9)", "values"),
        (["y ~ x", "z ~ x"], "Only the first"),
        (["y ~ x", "~ x", "1 + 3 ~ z"], "from 1 to 2"),
        ([], "must be a string"),
        (None, "must be a string"),
        pytest.param("y ~ " + "x" * MAX_LENGTH, "characters", id="long"),
        pytest.param("y ~ " + "(" * 5000 + "x" + ")" * 5000, "nested", id="parentheses"),
        pytest.param("y ~ x" + " + x - x" * 5000, "nested", id="alternating"),
        pytest.param("y ~ " + "*".join(f"x{j}" for j in range(40)), "5,000 terms", id="product"),
        pytest.param(f"y ~ ({'+'.join(f'x{j}' for j in range(40))})^1e9", "5,000", id="power"),
    ],
)
def test_faults_are_explained(formula, message):
    with pytest.raises(FormulaError, match=message):
        read_formulas(formula)


def test_a_long_sum_is_not_nesting():
    _, (formula,) = read_formulas("y ~ " + " + ".join(f"x{j}" for j in range(3000)))
    assert len(formula.parametric) == 3000


ATOMS = ["x", "z", "g", "i", "l", "day", "pi", "0", "1", "2", ".5", "1e999", "'a'", "TRUE", "NA"]
INFIX = ["+", "-", "*", ":", "/", "^", "%in%", "%%", "==", ">", "&"]
CALLS = ["", "I", "s", "te", "log", "c", "factor", "ordered", "poly", "scale", "offset", "ifelse"]
CALLS += ["mean", "cbind", "interaction", "relevel", "round", "rep", "list", "as.Date", "-", "!"]
KEYS = ["", "", "", "k=", "by=", "levels=", "x=", "raw=", "center="]


def any_expression(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(ATOMS)
    parts = [any_expression(rng, depth - 1) for _ in range(rng.choice([1, 1, 2, 2, 3]))]
    if rng.random() < 0.3:
        return f" {rng.choice(INFIX)} ".join(parts)
    return (
        f"{rng.choice(CALLS)}({', '.join(parts[:1] + [rng.choice(KEYS) + p for p in parts[1:]])})"
    )


def any_formula(rng):
    text = f"{rng.choice(['y', 'y', any_expression(rng, 1)])} ~ {any_expression(rng, 3)}"
    if rng.random() < 0.2:
        place = rng.randrange(len(text))
        text = text[:place] + rng.choice("()[]{},='\"`~$\\é²\n\0") + text[place + 1 :]
    return text


@pytest.mark.parametrize("seed", range(4))
def test_any_text_gives_a_design_or_a_gam_error(frame, seed):
    rng, designs = random.Random(seed), 0
    for text in (any_formula(rng) for _ in range(400)):
        try:
            design, sample = read(text, frame)
        except GamError:
            continue
        table, _ = design.encode(frame)
        assert (design.matrix(table.columns) == design.matrix(sample.columns)).all(), text
        designs += 1
    assert designs > 20


def test_rs_list_of_formulas_is_read_from_one_string():
    _, formulas = read_formulas("list(y ~ te(x, z, k=c(4, 5)) + I(g == 'a,)'),\n ~ s(z))")
    assert [f.text for f in formulas] == ["y ~ te(x, z, k=c(4, 5)) + I(g == 'a,)')", "~ s(z)"]


@pytest.mark.parametrize(
    "text, message",
    [
        ("y ~ s(d$x)", "no subscripts"),
        ("y ~ X[, 1]", "no subscripts"),
    ],
)
def test_what_r_has_and_we_lack_is_explained(text, message):
    with pytest.raises(FormulaError, match=message):
        read_formulas(text)
