"""The expected formulas have the terms of R's update(), except where a comment says otherwise."""

import pytest

from gamncv import GamError, GamWarning
from gamncv.formula.updating import updated

UPDATES = [
    ("y ~ a + b", "~ . + z", "y ~ a + b + z"),
    ("y ~ a + b", "w ~ z", "w ~ z"),
    ("~ a + b", ". ~ . + z", "~ a + b + z"),
    ("y ~ a", "log(.) ~ .", "log(y) ~ a"),
    ("y + z ~ a", "I(./2) ~ .", "I((y + z)/2) ~ a"),
    ("y ~ a", "cbind(., n - .) ~ .", "cbind(y, n - y) ~ a"),
    ("t ~ a", "Surv(time=., event=d) ~ .", "Surv(time = t, event = d) ~ a"),
    ("y ~ x", ". ~ s(.)", "y ~ s(x)"),
    ("y ~ a + b - 1", ". ~ z + .", "y ~ z + a + b - 1"),
    ("y ~ 0 + a + b", ". ~ . + 1", "y ~ a + b"),
    ("y ~ a + b - 1", ". ~ .^2", "y ~ a + b + a:b - 1"),
    ("y ~ a + offset(w)", ". ~ . * z", "y ~ a + z + a:z + offset(w)"),
    ("y ~ a + b", ". ~ ./z", "y ~ a + b + a:b:z"),
    ("y ~ 1", ". ~ z * .", "y ~ z"),
    ("y ~ a * b + c", ". ~ . - c + a", "y ~ a * b"),
    ("y ~ a * b", ". ~ . - b : a", "y ~ a + b"),
    ("y ~ a + b", ". ~ . - a * b", "y ~ 1"),
    ("y ~ a * b - b", ". ~ . + b", "y ~ a + a:b + b"),
    ("y ~ `a b` + c", ". ~ . - c", "y ~ `a b`"),
    ("y ~ s(x, k=5, bs='cr') + z", '. ~ . - s(x,bs="cr",k=5.0)', "y ~ z"),
    ("y ~ (1|a) + (1|b)", ". ~ . - (1 | b)", "y ~ (1 | a)"),
    ("y ~ (x || g)", ". ~ . + x + (1 + x || g)", "y ~ (x || g) + x"),
    # R leaves the next ones as they were, or makes no formula of them.
    ("y ~ a + offset(log(w))", ". ~ . - offset(log(w))", "y ~ a"),
    ("y ~ a + (1 | g)", ". ~ . * z", "y ~ a + z + a:z + (1 | g)"),
    ("y ~ (x | g)", ". ~ . - (1 + x | factor(g))", "y ~ 1"),
    ("y ~ (1 | a/b)", ". ~ . - (1 | b:a)", "y ~ (1 | a)"),
    ("y ~ (1 | a/b)", ". ~ . - (1 | a)", "y ~ (1 | a:b)"),
    ("y ~ (1 | a) + (1 | a:b) + x", ". ~ . - (1 | a/b)", "y ~ x"),
    ("y ~ (x || g)", ". ~ . - (0 + x | g)", "y ~ (1 | g)"),
    ("y ~ (x + z || g)", ". ~ . - (1 | g)", "y ~ (0 + x + z || g)"),
    ("y ~ (1 | g) + (0 + x | g)", ". ~ . - (x || g)", "y ~ 1"),
    ("y ~ x + homcs(0 + f | g)", ". ~ . - cs(f - 1 | g, hom=TRUE)", "y ~ x"),
    ("y ~ . + (1 | g) - g", ". ~ . - (1 | g) - a", "y ~ . - g - a"),
    ("y ~ . - a", "log(.) ~ .^2", "log(y) ~ (. - a)^2"),
    ("y ~ .", "z ~ .", "z ~ . - y"),
]


@pytest.mark.parametrize("old, new, expected", UPDATES)
def test_updates(old, new, expected):
    assert updated(old, new) == expected


def test_an_old_dot_stands_for_the_other_columns():
    assert updated("y ~ . - c", "w ~ . - a", ["y", "a", "b", "c"]) == "w ~ b"


@pytest.mark.parametrize("term", ["s(x)", "z", "(1 | g)", "(x | h)", "offset(w)"])
def test_removing_what_is_not_there_warns(term):
    old = "y ~ s(x, k = 20) + (x | g)"
    with pytest.warns(GamWarning, match=r"no term .* to remove.*s\(x, k = 20\)"):
        assert updated(old, f". ~ . - {term}") == old


def test_a_missing_response_cannot_be_transformed():
    with pytest.raises(GamError, match="no response"):
        updated("~ x", "log(.) ~ .")
