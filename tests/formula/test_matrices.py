"""Matrix covariates: the forms that they come in, and fits against those of matrix_fits.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gamncv import DataError, FormulaError, gam
from tests.support import independent_on_purpose, simulated

MGCV = json.loads(Path(__file__).with_name("matrix_fits.json").read_text())
# mgcv finds thin plate bases by a Lanczos iteration, which limits agreement at equal sp.
SAME_SP = 1e-6
FORMULA = "y ~ s(X, by=U, k=5) + L"


@pytest.fixture(scope="module")
def data():
    sim = simulated()

    def lagged(name, width):
        return np.column_stack([np.roll(sim[name], j) for j in range(width)])

    X, L, U = lagged("x", 6), lagged("v", 12), lagged("z", 6)
    Lag, W = np.tile(np.arange(6), (len(sim), 1)), np.tile(np.linspace(0, 1, 12), (len(sim), 1))
    y = sim["y"] + (np.sin(3 * X) * np.exp(-Lag / 2)).sum(1) + (L * np.sin(5 * W)).sum(1)
    matrices = {"X": X, "L": L, "U": U, "Lag": Lag, "W": W, "R": U[:, :1] + Lag / 7}
    columns = {name: sim[name].to_numpy() for name in ("g", "z", "count")}
    return columns | matrices | {"y": y.to_numpy(), "Share": U / U.sum(1, keepdims=True)}


@pytest.mark.parametrize("formula", [name for name in MGCV if name != "version"])
def test_fits_are_mgcvs(data, formula):
    expected, D = MGCV[formula], np.diff(np.eye(12), 2, axis=0)
    family = "poisson" if formula.startswith("count") else "gaussian"
    paraPen = {"L": D.T @ D} if "~ L" in formula else None
    fit = gam(formula, data, family, "REML", sp=expected["sp"], paraPen=paraPen)
    assert list(fit.coef.index) == expected["labels"]
    numbers = {"edf": fit.edf, "intercept": fit.coef.iloc[0]}
    # A line in Lag cannot be identified, and REML's constant depends on how it is dropped.
    numbers |= {} if "te(X, Lag" in formula else {"score": fit.score}
    for name, found in numbers.items():
        assert found == pytest.approx(expected[name], rel=SAME_SP), name
    link, se = fit.predict({k: v[::57] for k, v in data.items()}, type="link", se_fit=True)
    assert_allclose(link, expected["link"], atol=SAME_SP * link.abs().max())
    assert_allclose(se, expected["se"], rtol=10 * SAME_SP)


@independent_on_purpose
def test_a_distributed_lag_has_mgcvs_optimum_and_no_arbitrary_tilt(data):
    formula = "count ~ te(X, Lag, k = c(5, 4)) + s(z)"
    fit = gam(formula, data, "poisson", "REML")
    # The limit is that of the two searches' stopping rules.
    assert fit.edf == pytest.approx(MGCV[formula]["edf"], abs=0.02)
    swapped = gam(
        "count ~ te(Lag, X, k=c(4, 5)) + s(z)", data, "poisson", sp=fit.sp.values[[1, 0, 2]]
    )
    one, other = (
        f.smooth_estimates(f.sp.index[0][:-1], n=6).sort_values(["X", "Lag"])["estimate"]
        for f in (fit, swapped)
    )
    assert_allclose(one, other, atol=SAME_SP)


def cells(data, convert):
    return pd.DataFrame({k: convert(v) if v.ndim == 2 else v for k, v in data.items()})


def listed(matrix):
    return np.where(np.isnan(matrix), None, matrix).tolist()


FORMS = {
    "dict": dict,
    "dict of lists": lambda d: {k: listed(v) for k, v in d.items()},
    "dict of frames": lambda d: {k: pd.DataFrame(v) for k, v in d.items()},
    "masked": lambda d: {k: np.ma.array(np.nan_to_num(v), mask=np.isnan(v)) for k, v in d.items()},
    "cells of arrays": lambda d: cells(d, list),
    "cells of lists": lambda d: cells(d, listed),
    "polars Array": pl.DataFrame,
    "polars List": lambda d: pl.DataFrame({k: listed(v) for k, v in d.items()}),
    "Arrow lists": lambda d: FORMS["polars List"](d).to_pandas(use_pyarrow_extension_array=True),
}


@independent_on_purpose
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_fit_and_leaves_out_rows_with_gaps(data, form):
    data = {name: data[name].copy() for name in ("y", "X", "U", "L")}
    whole = gam(FORMULA, {name: v[3:] for name, v in data.items()}, sp=[1])
    data["X"][0, 5] = data["U"][1, 0] = data["L"][2, 3] = np.nan
    fit = gam(FORMULA, FORMS[form](data), sp=[1])
    expected = np.r_[[np.nan] * 3, whole.fitted]
    assert_allclose(fit.fitted, expected)
    assert_allclose(fit.predict(FORMS[form](data)), expected)
    assert_allclose(fit.predict(FORMS[form]({k: v[5:6] for k, v in data.items()})), expected[5])


@independent_on_purpose
def test_a_missing_cell_is_an_incomplete_row(data):
    frame = cells(data, list)
    frame.loc[[0, 7], "X"] = [None, np.nan]
    fit = gam("y ~ X", frame)
    assert list(np.flatnonzero(fit.fitted.isna())) == [0, 7]
    assert fit.predict(frame.head(1)).isna().all()


def test_a_column_multiplies_each_row_of_a_matrix(data):
    square = {"y": data["y"][:6], "X": data["X"][:6], "z": data["z"][:6]}
    fit = gam("y ~ cbind(X * z, z, 2) - 1", data, method="REML")
    expected = np.c_[square["X"] * square["z"][:, None], square["z"], [2] * 6]
    assert_allclose(fit.predict(square, type="lpmatrix"), expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1.0, 2.0], "length 6 and of length 2"),
        (3.0, "length 6 and of length 1"),
        (list("abcdef"), "real numbers"),
        ([1j] * 6, "real numbers"),
        ([np.inf] * 6, "infinite in 1 row"),
    ],
)
def test_a_bad_row_is_explained(data, row, message):
    with pytest.raises(DataError, match=message):
        gam("y ~ s(X)", {"y": data["y"], "X": [*data["X"][1:], row]})


@independent_on_purpose
def test_new_data_must_have_the_shape_of_the_old(data):
    fit = gam("y ~ s(X) + z", data, sp=[1])
    for change in {"X": data["L"]}, {"X": data["z"]}:
        with pytest.raises(DataError, match="'X' held 6 numbers a row in the fit"):
            fit.predict(data | change)
    with pytest.raises(DataError, match="one value for each row"):
        fit.predict(data | {"z": data["X"]})


@pytest.mark.parametrize("term", ["te(X, L)", "te(X, z)", "s(z, by=X)", "scale(X)", "factor(X)"])
def test_matrices_are_refused_where_they_have_no_meaning(data, term):
    with pytest.raises(FormulaError, match="matri"):
        gam(f"y ~ {term}", data)
