"""Format 2 stands by itself: it names no class, and is enough to predict from."""

import io
import json
import zipfile
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import load
from gamncv.io.schema import BY_CLASS
from tests.io.corpus import code, data, of_terms, results
from tests.io.models import HERE


def document(path):
    with zipfile.ZipFile(path) as file:

        def with_arrays(item):
            name = f"arrays/{item.get('$array')}.npy"
            return np.load(io.BytesIO(file.read(name))) if "$array" in item else item

        return json.loads(file.read("model.json"), object_hook=with_arrays)


def row_products(A, B):
    return (A[:, :, None] * B[:, None]).reshape(len(A), -1)


def indicators(values, levels):
    return 1.0 * (np.asarray(values, str)[:, None] == np.array(levels))


def functions(f, rows):
    """As docs/saving.md describes them."""
    if f["$type"] == "piecewise polynomials":
        x, breaks = rows[f["variable"]].to_numpy(), f["breaks"]
        x = breaks[0] + (x - breaks[0]) % np.ptp(breaks) if f["periodic"] else x
        i = np.searchsorted(breaks, x, "right")
        powers = (x - f["origins"][i])[:, None] ** np.arange(f["coefficients"].shape[1])
        return np.einsum("nq,nqj->nj", powers, f["coefficients"][i])
    if f["$type"] == "radial functions":
        x, kernel = rows[f["variables"]].to_numpy() - f["centre"], f["kernel"]
        r, power = np.linalg.norm(x[:, None] - f["knots"], axis=2) + 1e-100, kernel["power"]
        E = (
            -((-1) ** (power // 2))
            * kernel["factor"]
            * r**power
            * (1 if power % 2 else np.log(r**2))
        )
        return E @ f["kernel_weights"] + np.column_stack([np.ones(len(x)), x]) @ f["trend_weights"]
    if f["$type"] == "slope":
        return rows[f["variables"]].select_dtypes(float).prod(axis=1).to_numpy()[:, None]
    if f["$type"] == "products":
        parts = [functions(margin, rows) for margin in f["margins"]]
    else:
        parts = [indicators(rows[factor["name"]], factor["levels"]) for factor in f["factors"]]
        parts.append(functions(f["within"], rows))
    X = reduce(row_products, parts)
    return X if f["combinations"] is None else X @ f["combinations"]


def columns(basis, variables, rows):
    if basis["$type"] == "smooth":
        X, by = functions(basis["functions"], rows), basis["by"]
        return X if by is None else X * indicators(rows[by], [basis["by_level"]])
    parts = [np.ones((len(rows), 1))]
    for coding in basis["codings"][::-1]:
        values, levels = rows[coding["variable"]], variables[coding["variable"]]["levels"]
        first = int(coding["scheme"] == "treatment")
        parts.append(indicators(values, levels[first:]) if levels else values.to_numpy()[:, None])
    return reduce(row_products, parts)


@pytest.mark.parametrize(
    "terms",
    [
        "g * u + s(x, k=5) + s(z, bs='cc', k=5)",
        "s(x, z, k=8) + te(u, v, k=3) + s(g, bs='re')",
        "g + s(x, by=g, bs='ps', k=5) + s(z, g, bs='fs', k=4)",
    ],
)
def test_numpy_alone_predicts_from_a_file(terms, tmp_path):
    (fit := of_terms(terms, method="REML")).save(tmp_path / "fit", rows=False)
    saved, rows = document(tmp_path / "fit")["model"]["fit"], data().assign(x=lambda d: d.x + 0.1)
    design = saved["design"]
    X = np.hstack(
        [columns(t["basis"], design["inputs"]["variables"], rows) for t in design["terms"]]
    )
    wanted, se = fit.predict(rows, se_fit=True)
    assert_allclose(X @ saved["coefficients"], wanted, atol=1e-8)
    assert_allclose(np.linalg.norm(X @ saved["covariance"]["root"], axis=1), se, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*they have no intervals")
@pytest.mark.parametrize("file", sorted(HERE.glob("format-1/corpus/*.gam")), ids=lambda f: f.stem)
def test_every_older_model_can_be_saved_again(file, tmp_path):
    (old := load(file, **code(file.stem))).save(tmp_path / "again")
    new = load(tmp_path / "again", **code(file.stem))
    assert repr(new) == repr(old)
    with zipfile.ZipFile(tmp_path / "again") as archive:
        text = archive.read("model.json").decode()
    assert [kind for kind in BY_CLASS if f'"$type": "{kind.__name__}"' in text] == []
    if not file.stem.startswith(("basis", "family")):  # the other tests of saving cover those
        np.testing.assert_equal(results(new), results(old))
