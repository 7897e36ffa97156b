"""Seeded random input ends in a result or a GamError, and leaves the data as they were."""

import datetime
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, gam, nei
from gamncv.formula.functions import FUNCTIONS, TRANSFORMS
from gamncv.formula.parser import parse
from gamncv.smooths.basis import BUILT_IN
from tests.support import read

pytestmark = pytest.mark.filterwarnings("ignore::gamncv.GamWarning")

N = 40
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=N),
        "x": rng.random(N),
        "z": np.where(np.arange(N) == 3, np.nan, rng.normal(size=N)),
        "j": rng.integers(6, size=N),
        "g": rng.choice(["a", "b", "c"], N),
        "b": rng.random(N) < 0.5,
        "t": pd.date_range("2020-03-01", periods=N, tz="Europe/Paris"),
        "d": pd.to_timedelta(rng.random(N), "D"),
        "one": 1.0,
        "M": list(rng.random((N, 3))),
    }
)
COLUMNS = list(DATA.columns)
LITERALS = [
    "0",
    "1",
    "2",
    "3",
    "5",
    "-1",
    "0.5",
    "1e9",
    "1e400",
    "TRUE",
    "NA",
    "NULL",
    "'a'",
    "Inf",
]
LITERALS += ["c(1, 2)", "c(4, 4)", "c()", "list(a=1)", "[3, [2]]", "1:3", "c('cr', 'tp')"]
OPTIONS = "k m by xt fx sp id pc d np mc full ord shape anisotropic degree raw levels".split()  # noqa: SIM905
OPERATORS = ["+", "+", "-", "*", ":", "/", "^", "%in%", "%%", ">", "==", "&", "|"]


def expression(pick, depth):
    kind = pick.choice("nnnlobfs" if depth else "nnl")
    if kind in "nl":
        return pick.choice(COLUMNS if kind == "n" else LITERALS)
    if kind == "s":
        return smooth(pick, depth - 1)
    parts = [expression(pick, depth - 1) for _ in range(pick.choice([1, 1, 2, 2, 3]))]
    if kind == "f":
        parts += [f"{pick.choice(OPTIONS)}={pick.choice(LITERALS)}"] * (pick.random() < 0.2)
        return f"{pick.choice(sorted([*FUNCTIONS, *TRANSFORMS, 'offset']))}({', '.join(parts)})"
    return ("({})" if kind == "b" else "{}").format(pick.choice(OPERATORS).join(parts))


def smooth(pick, depth):
    parts = [expression(pick, depth * (pick.random() < 0.2)) for _ in range(pick.choice([1, 1, 2]))]
    parts += [f"bs='{pick.choice(sorted(BUILT_IN))}'"] * (pick.random() < 0.7)
    for name in pick.sample(OPTIONS, pick.choice([0, 0, 1, 1, 2])):
        parts.append(f"{name}={pick.choice(COLUMNS if name == 'by' else LITERALS)}")
    return f"{pick.choice(['s', 's', 's', 'te', 'ti', 't2'])}({', '.join(parts)})"


@pytest.mark.parametrize("seed", range(4))
def test_any_text_parses_or_is_refused(seed):
    pick, pieces = (
        random.Random(seed),
        [*"~~+-*/:^()[]{},='\"`\\#$%!.\n\0 é²1e", "s(", "y", *LITERALS],
    )
    for _ in range(2000):
        text = list(f"y ~ {expression(pick, 3)}")
        for _ in range(pick.randrange(3)):
            place = pick.randrange(len(text))
            text[place : place + pick.randrange(2)] = pick.choice(pieces)
        try:
            right = parse("".join(text))[1]
        except GamError:
            continue
        assert str(parse(f"~ {right}")[1]) == str(right)


@pytest.mark.parametrize("seed", range(4))
def test_any_formula_gives_a_design_or_is_refused(seed):
    pick, before, built = random.Random(seed), DATA.copy(), 0
    for _ in range(400):
        formula = f"y ~ {pick.choice([smooth, expression])(pick, 2)}"
        with suppress(GamError):
            design, sample = read(formula, DATA)
            assert np.isfinite(design.matrix(sample.columns)).all(), formula
            built += 1
            if built % 5 == 0:
                assert np.isfinite(gam(formula, DATA, method="GCV").fitted.dropna()).all(), formula
    assert built > 50
    pd.testing.assert_frame_equal(DATA, before)


SIZES = [0, 1, 2, 3, 3, 0.3, "2D", "1h"] * 3
SIZES += [-1, 10**30, np.inf, np.nan, True, None, "x", "", [1], datetime.timedelta(3), 1j]
NAMES = [*COLUMNS * 3, None, None, None, "absent", ["x", "z"], ["g", "j"], [], 3, ["x", "x"], {}]
STARTS = [0.5, 3, "2020-03-20", pd.Timestamp("2020-03-20", tz="UTC"), None, "soon", pd.NaT, [1]]


def builder(pick):
    size, name, by = (
        lambda s=source: pick.choice(s) for source in (SIZES, NAMES, [None] * 40 + NAMES)
    )
    positions = lambda: [pick.choices([*range(N)] * 3 + SIZES, k=2) for _ in range(2)]  # noqa: E731
    return pick.choice(
        [
            lambda: nei.window(size(), name(), by()),
            lambda: nei.radius(
                name(), size(), by(), pick.choice(["euclidean"] * 3 + ["haversine", 1])
            ),
            lambda: nei.nearest(name(), size(), by()),
            lambda: nei.groups(name()),
            lambda: nei.kfold(size(), size()),
            lambda: nei.forecast(name(), size(), pick.choice(STARTS), pick.choice([0, size()])),
            lambda: nei.adjacent(name(), pick.choice([{"a": ["b"], "b": ["a"], "c": []}, size()])),
            lambda: nei.Folds(positions(), pick.choice([positions(), size()])),
            lambda: builder(pick) | builder(pick),
        ]
    )()


@pytest.mark.parametrize("seed", range(4))
def test_any_builder_gives_sound_folds_or_is_refused(seed):
    pick, before, resolved = random.Random(seed), DATA.copy(), 0
    for _ in range(600):
        complete = np.array([pick.random() < 0.9 for _ in range(N)])
        with suppress(GamError):
            folds, n = builder(pick).resolve(DATA, complete), complete.sum()
            for sets in folds.drop, folds.predict:
                assert sets.sizes.min() > 0
                assert 0 <= sets.rows.min() <= sets.rows.max() < n
            assert folds.drop.sizes.max() < n
            resolved += 1
    assert resolved > 50
    pd.testing.assert_frame_equal(DATA, before)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ " + "x + " * 30_000 + "x", {}, "limit is 100,000"),
        ("y ~ " + "log(" * 60 + "x" + ")" * 60, {}, "more than 50 deep"),
        ("y ~ " + "*".join(f"I(x + {j})" for j in range(40)), {}, "limit|more than"),
        ("y ~ factor(x):factor(z):factor(y)", {}, "limit is 20,000"),
        ("y ~ x", {"nei": nei.window(10_000)}, "limit .* is 100,000,000"),
    ],
    ids=["length", "nesting", "terms", "columns", "neighbours"],
)
def test_limits(formula, options, message):
    with pytest.raises(GamError, match=message):
        gam(formula, DATA.sample(30_000, replace=True) if options else DATA, **options)
