import pytest

from gamncv import GamError
from gamncv.formula.random_argument import read_random

SPELLINGS = [
    ({"g": "~x"}, "(x | g)", "g"),
    ("~x | a/b", "(x | a) + (x | a:b)", "a,b"),
    ("~1 | factor(a)/(b/c)", "(1 | a) + (1 | a:b) + (1 | a:b:c)", "a,b,c"),
    ("list(~1 | a, ~x | b)", "(1 | a) + (x | a:b)", "a,b"),
    (["~1 | a", "~x | b"], "(1 | a) + (x | a:b)", "a,b"),
    ("list(g=~1, g=~0+t)", "(1 | g) + (0 + t | g)", "g"),
    ("list(a=~1, b=~1, a=~0+t)", "(1 | a) + (1 | a:b) + (0 + t | a:b)", "a,b"),
    ("list(`a=b/c` = ~1, 'd, e' = ~I(x == 1))", "(1 | `a=b/c`) + (I(x == 1) | `a=b/c`:`d, e`)", ""),
    ({"my id": "nlme::pdDiag(form = ~log(x))"}, "diag(log(x) | `my id`)", "my id"),
    ({"g": "pdIdent(~1)"}, "(1 | g)", "g"),
    ({"g": "pdCompSymm(~f - 1)"}, "homcs(f - 1 | g)", "g"),
    ("list(g=pdBlocked(list(~1, pdIdent(~f - 1))))", "(1 | g) + homdiag(f - 1 | g)", "g"),
]


@pytest.mark.parametrize("random, terms, groups", SPELLINGS)
def test_spellings(random, terms, groups):
    found = read_random(random)
    assert " + ".join(found.terms) == terms
    assert found.groups == (tuple(groups.split(",")) if groups else ("a=b/c", "d, e"))


@pytest.mark.parametrize(
    "random, remedy",
    [
        ("~x", "each grouping factor"),
        ("~x || g", "each grouping factor"),
        ({}, "each grouping factor"),
        ({"g": 1}, "each grouping factor"),
        ({"g": "y ~ x"}, "each grouping factor"),
        ({"g": "~1 | h"}, "takes no bar"),
        ("~1 | a + b", "crossed"),
        ({"g": "pdTens(~x)"}, "pdCompSymm"),
        ({"g": "pdDiag(diag(2), form=~x)"}, "formula alone"),
        ({"g": "~x) + (z"}, "where it needs"),
    ],
)
def test_refusals(random, remedy):
    with pytest.raises(GamError, match=f"(?s)Cannot read random=.*{remedy}"):
        read_random(random)
