"""Fits at fixed sp against mgcv's, which pins each basis, its constraint and the scale of sp."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from gamncv.data.table import Table
from gamncv.smooths import Spec, build_smooths

CASES = json.loads(Path(__file__).with_name("mgcv_fits.json").read_text())["cases"]


def make_data(n):
    """The data of mgcv_fits.R."""
    i = np.arange(1, n + 1)

    def even(step, modulus):
        return i * step % modulus / modulus

    x, z, w = even(6181, 10007) ** 2, 3 * even(4145, 10009), even(7349, 10037) ** 1.5
    hour, row, col = i * 7.0 % 24, (i - 1) % 60 / 59, (i - 1) // 60 / 59
    y = np.sin(6 * x) + w * np.cos(2 * z) + np.sin(hour / 4) + np.sin(9 * row * col) + even(i, 101)
    letters = np.array(list("abc"))[i % 3]
    return {
        **{"x": x, "z": z, "w": w, "hour": hour, "row": row, "col": col, "y": y},
        "lat": np.degrees(np.arcsin(1.98 * even(4145, 10009) - 0.99)),
        "lon": 360 * even(6181, 10007) - 180,
        **{"few": (i % 7.0) ** 2, "two": np.full(n, 2.0)},
        **{"g": pd.Categorical(letters), "o": pd.Categorical(letters, ordered=True)},
    }


def model_matrix(smooths, block):
    return np.column_stack([np.ones(len(block["y"])), *(s.columns(block) for s in smooths)])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_smooth_matches_mgcv(case):
    data = make_data(case["n"])
    options = {k: tuple(v) if isinstance(v, list) else v for k, v in dict(case["options"]).items()}
    spec = Spec(case["kind"], tuple(case["variables"]), case["by"], options)
    smooths = build_smooths([spec], Table(data, case["n"]), case["knots"] or {})

    penalties = [penalty for smooth in smooths for penalty in smooth.penalties]
    assert [smooth.label for smooth in smooths] == case["labels"]
    assert [penalty.label for penalty in penalties] == case["sp_labels"]
    assert [penalty.rank for penalty in penalties] == case["ranks"]
    assert sum(smooth.size for smooth in smooths) == case["size"]
    assert smooths[0].null_dim == case["null_dim"]

    sp = {penalty.label: 0.05 * j for j, penalty in enumerate(penalties, start=1)}
    S = block_diag(0, *(sum(sp[p.label] * p.S for p in smooth.penalties) for smooth in smooths))
    X = model_matrix(smooths, data)
    beta = np.linalg.solve(X.T @ X + S, X.T @ data["y"])

    new = {name: values[:12].copy() for name, values in data.items()}
    for name in spec.variables:
        new[name][8:] = np.array([-0.2, 1.3, 1.1, -0.05]) * data[name].max()
    # mgcv's iterative eigensolver is good to about 1e-7; a 1% error in sp would show as 1e-4.
    np.testing.assert_allclose(model_matrix(smooths, new) @ beta, case["predictions"], atol=1e-6)
