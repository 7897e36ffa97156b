"""What must hold for every registered basis. A new one is tested on s(x) unless listed here."""

import numpy as np
import pandas as pd
import pytest

import gamncv
from gamncv.data.table import Table
from gamncv.smooths import Spec, build_smooths
from gamncv.smooths.basis import BUILT_IN
from tests.support import independent_on_purpose

N = 160
rng = np.random.default_rng(2)
DATA = pd.DataFrame(
    {
        "x": rng.uniform(size=N),
        "z": rng.uniform(size=N),
        "g": pd.Categorical(rng.choice(list("abcd"), N)),
    }
)
DATA["lat"], DATA["lon"] = 160 * DATA.x - 80, 360 * DATA.z
SIGNAL = np.sin(6 * DATA.x) + 0.3 * DATA.g.cat.codes
DATA["y"] = rng.poisson(np.exp(1 + SIGNAL))

PATH = {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"]}
SPECIAL = {
    "ad": ("x", {"k": 15, "m": 3}),
    "sos": ("lat lon", {"k": 15}),
    "re": ("g", {}),
    "fs": ("x g", {"k": 5}),
    "sz": ("x g", {"k": 5}),
    "mrf": ("g", {"xt": {"nb": PATH}}),
}
TERMS = {bs: (bs, *SPECIAL.get(bs, ("x", {}))) for bs in sorted(BUILT_IN)}
SQUARE = {"bnd": [[[0, 0], [1, 0], [1, 1], [0, 1]]], "nmax": 30}
KNOTS = {"x": [0.2, 0.8, 0.2, 0.8, 0.5], "z": [0.3, 0.3, 0.7, 0.7, 0.6]}
SOAP = "so", "sf", "sw"
TERMS |= {bs: (bs, "x z", {"xt": SQUARE}) for bs in SOAP}
TERMS |= {f"{bs} 2d": (bs, "x z", {"k": 15}) for bs in ("tp", "ts", "ds", "gp")}
TERMS |= {"ad 2d": ("ad", "x z", {"k": 6}), "bs two": ("bs", "x", {"m": (3, 2, 1)})}

every_term = pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)


def block(frame):
    return {name: frame[name].values for name in frame}


def build(term, frame=DATA, kind="s"):
    bs, names, options = term
    knots = {}
    if bs in SOAP:  # the boundary and the knots move with the data
        lines = [np.poly1d(np.polyfit(DATA[v][frame.index], frame[v], 1)) for v in "xz"]
        corners = np.transpose(SQUARE["bnd"][0])
        loop = np.transpose([line(x) for line, x in zip(lines, corners, strict=True)])
        options = {"xt": SQUARE | {"bnd": [loop]}}
        knots = {v: tuple(line(KNOTS[v])) for line, v in zip(lines, "xz", strict=True)}
    spec = Spec(kind, tuple(names.split()), options={"bs": bs, **options})
    return build_smooths([spec], Table(block(frame), len(frame)), knots)[0]


def smoothed(term, frame, free_scale=False):
    """The fit at fixed sp. With `free_scale`, sp is set in a way that no basis's scale affects."""
    smooth = build(term, frame)
    X = smooth.columns(block(frame))
    sizes = np.linalg.norm(X, axis=0)
    X, penalties = X / sizes, [p.whole() / np.outer(sizes, sizes) for p in smooth.penalties]
    if free_scale:
        penalties = [1e3 * S / np.trace(np.linalg.solve(X.T @ X, S)) for S in penalties]
    return X @ np.linalg.solve(X.T @ X + 0.1 * sum(penalties), X.T @ frame.y.to_numpy())


@every_term
def test_ranks_and_null_space_are_as_stated(term):
    smooth = build(term)
    for penalty in smooth.penalties:
        values = np.linalg.eigvalsh(penalty.whole())
        assert np.array_equal(penalty.whole(), penalty.whole().T)
        assert values[0] > -1e-12 * values[-1]  # rounding is near 1e-15, and true values above 1e-9
        assert (values > 1e-12 * values[-1]).sum() == penalty.rank
    total = sum(penalty.whole() for penalty in smooth.penalties)
    assert smooth.size - np.linalg.matrix_rank(total, rtol=1e-12) == smooth.null_dim


@every_term
def test_row_order_and_block_size_change_nothing(term, monkeypatch):
    expected = smoothed(term, DATA)
    monkeypatch.setattr(gamncv.data.table, "BLOCK_ROWS", 64)
    # Eigenvectors are found to 1e-7.
    np.testing.assert_allclose(smoothed(term, DATA[::-1])[::-1], expected, atol=1e-6)


@every_term
@pytest.mark.parametrize("scale, shift", [(1e-4, 0), (1e4, 0), (1, 1e3)])
def test_units_change_nothing(term, scale, shift):
    bs, names, _ = term
    if names == "x z" and bs in ("tp", "ts", "ds"):
        scale = 1  # r^2 log r gains a multiple of r^2, which changes the eigenvectors that are kept
    moved = DATA.assign(x=DATA.x * scale + shift, z=DATA.z * scale, lon=DATA.lon + shift)
    # As in mgcv, these leave their columns unscaled, so sp has units.
    free_scale = bs in ("ds", "gp", *SOAP)
    expected = smoothed(term, DATA, free_scale)
    np.testing.assert_allclose(smoothed(term, moved, free_scale), expected, atol=1e-6)


@independent_on_purpose
@every_term
def test_a_poisson_fit_by_ncv_predicts_its_own_fitted_values(term):
    bs, names, options = term
    written = ", ".join([*names.split(), f"bs={bs!r}", *(f"{k}={v!r}" for k, v in options.items())])
    main = "s(x) + " * (bs == "sz")  # which its curves are deviations from
    main += "poly(x, 4) + " * (bs in ("sf", "sw"))  # each is only part of a surface
    knots = KNOTS if bs in ("so", "sw") else None
    fit = gamncv.gam(f"y ~ {main}s({written})", DATA, family="poisson", knots=knots)
    assert fit.converged
    assert np.corrcoef(np.log(fit.fitted), SIGNAL)[0, 1] > (0.8 if names != "g" else 0.2)
    some = DATA.iloc[[9, 2, 100]]
    np.testing.assert_allclose(fit.predict(some, type="response"), fit.fitted[some.index], 1e-9)
