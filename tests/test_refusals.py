"""Odd formulas and arguments of the wrong type get a GamError that shows the offender."""

import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, gam, local_gam, nonlinear_fit, penalized_fit, quantiles, semivariogram

DATA = pd.DataFrame(np.random.default_rng(0).random((40, 4)), columns=list("abxy"))
RAGGED = [[1, 2], [3]]


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(a - a)/b", {}, r"\(a - a\) leaves no term"),
        ("x + (x:(a - a))/b/x", {}, "leaves no term"),
        ("s(x, k=1e300)", {}, r"k must be .* not 1e\+300"),
        ("s(x, k=v)", {"objects": {"v": pd.NA}}, "k must be .* not <NA>"),
        *[(f"s(x, bs='{bs}', m=1e9)", {}, r"order of 1e\+09") for bs in ("tp", "ps", "bs", "ds")],
        ("f(x)", {"functions": {"f": lambda v: v.rank()}}, r"f\(x\).*'rank'.*NumPy arrays"),
        ("f(x)", {"functions": {"f": 3}}, "'f' is 3"),
        ("x", {"objects": np.ones(2)}, r"objects must be a dict .* not array"),
        # The missing column shows that these are refused before the data are read.
        ("s(absent)", {"knots": [0, 1]}, r"knots must be a dict .* not \[0, 1\]"),
        ("absent", {"paraPen": "S"}, "paraPen must be a dict .* not 'S'"),
        ("s(absent)", {"sp": "small"}, "sp='small'"),
        ("absent", {"scale": "one"}, "scale must be a number, not 'one'"),
        ("absent", {"robust": pd.NA}, "robust=<NA>"),
    ],
)
def test_gam(terms, options, message):
    with pytest.raises(GamError, match=message):
        gam(f"y ~ {terms}", DATA, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quantiles("y ~ x", DATA, {0.5: "median"}), "qu must .*'median'"),
        (lambda: quantiles("y ~ x", DATA, [0.5, 90]), "qu must .* has 90"),
        (lambda: quantiles("y ~ x", DATA, [0.5], family="poisson"), "Remove family="),
        (lambda: local_gam("y ~ lo(x)", DATA, kernal="gaussian"), "'kernal'.*'kernel'"),
        (lambda: semivariogram("y", DATA, lag=5), "'lag'.*'lags'"),
        (lambda: penalized_fit(DATA, DATA.y, [], weights=RAGGED), r"weight.*\[\[1, 2\], \[3\]\]"),
        (lambda: penalized_fit(DATA, DATA.y, [], equality=RAGGED), "equality="),
        (lambda: penalized_fit(DATA, DATA.y, [([0, 1], RAGGED)]), "penalty S1"),
        (lambda: penalized_fit(DATA, DATA.y, [([], np.eye(2))]), "S1 needs a slice"),
        (lambda: nonlinear_fit(lambda b: b[2] * DATA.x, DATA.y, [], [1, 1]), "2 coefficients in"),
    ],
)
def test_the_other_functions(call, message):
    with pytest.raises(GamError, match=message):
        call()
