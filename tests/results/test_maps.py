"""`plot_map` paints each prediction on its own cell, and nothing elsewhere."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose

from gamncv import GamError, GamWarning
from gamncv.results.plots.surfaces import map_aspect
from tests.results.test_draw import marked
from tests.results.test_effects import SIM, fitted

FORMULA = "y ~ g + s(x, by=g) + s(z)"
i, j = np.indices((12, 10)).reshape(2, -1)
KEPT = (i != 7) & (i + j > 2) & ((i != 3) | (j != 5))
GRID = pd.DataFrame({"x": i / 12, "z": j / 10, "g": "a"})[KEPT].sample(frac=1, random_state=0)


def test_cells_hold_the_predictions_and_holes_stay_blank():
    fit = fitted(FORMULA)
    ax, bar = fit.plot_map(GRID, ["x", "z"]).axes
    (cells,) = marked(ax, "cells")
    z = cells.get_array().reshape(10, 12)
    assert_allclose(z[j[GRID.index], i[GRID.index]], fit.predict(GRID))
    assert z.count() == len(GRID)
    assert_allclose(cells.get_coordinates()[0, :, 0], (np.arange(13) - 0.5) / 12)
    assert (ax.get_aspect(), bar.get_ylabel()) == (1, "y")


def test_a_rotated_grid_has_rotated_cells_and_scattered_rows_are_points():
    fit = fitted(FORMULA)
    grid = GRID.eval("u = 0.8 * x + 0.6 * z").eval("v = 0.8 * z - 0.6 * x")
    (cells,) = marked(fit.plot_map(grid, ["u", "v"]).axes[0], "cells")
    corners = np.array([path.vertices[:4] for path in cells.get_paths()])
    assert_allclose(corners.mean(axis=1), grid[["u", "v"]], atol=1e-12)
    assert_allclose(np.abs(np.linalg.det(corners[:, 1:3] - corners[:, :1])), 1 / 120)
    assert_allclose(cells.get_array(), fit.predict(grid))
    (points,) = marked(fit.plot_map(SIM, ["x", "z"]).axes[0], "points")
    assert_allclose(points.get_array(), fit.predict(SIM))
    with pytest.warns(GamWarning, match="hide it"):
        fit.plot_map(pd.concat([SIM[:50].assign(g="a"), SIM[:1].assign(g="b")]), ["x", "z"])


def test_panels_share_their_colours_and_have_their_errors_beside_them():
    fit, grid = fitted(FORMULA), GRID.drop(columns="g")
    axes = fit.plot_map(grid, ["x", "z"], by={"g": ["a", "c"]}, uncertainty=True).axes
    assert [ax.get_title() for ax in axes] == ["g = a"] * 2 + ["g = c"] * 2 + [""] * 2
    a, _, c, errors = (marked(ax, "cells")[0] for ax in axes[:4])
    both = fit.predict(pd.concat([grid.assign(g="a"), grid.assign(g="c")]))
    assert_allclose([a.get_clim(), c.get_clim()], [[both.min(), both.max()]] * 2)
    se = fit.predict(grid.assign(g="c"), se_fit=True)[1]
    assert_allclose(np.sort(errors.get_array().compressed()), np.sort(se))


def test_colours_may_be_logarithmic_and_limited():
    fit = fitted("count ~ s(x)", "poisson")
    (cells,) = marked(fit.plot_map(GRID, ["x", "z"], log=True, limits=(1e-3, 1)).axes[0], "cells")
    assert isinstance(cells.norm, LogNorm)
    assert (cells.get_clim(), cells.colorbar.extend) == ((1e-3, 1), "max")


def test_the_aspect_suits_the_coordinates():
    places = pd.DataFrame({"lon": [0, 9], "lat": [50, 70], "depth": [0, 900]})
    assert map_aspect(places["lon"], places["lat"]) == pytest.approx(2)
    assert map_aspect(places["lon"], places["depth"]) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "x"}, "two coordinates"),
        ({"columns": ["x", "g"]}, "numbers or dates"),
        ({"by": "year"}, "no column 'year'"),
        ({"by": {"x": [1]}}, "its own values"),
        ({"by": ["x", "z"]}, "makes 103 maps"),
        ({"newdata": GRID[:0]}, "no rows"),
        ({"newdata": pd.concat([GRID, GRID.assign(g="b")])}, "in by="),
        ({"limits": (2, 1)}, "increasing"),
        ({"aspect": "square"}, "aspect must be"),
        ({"type": "terms"}, "'response' or 'link'"),
        ({"log": True, "exclude": ["(Intercept)", "g"]}, "positive predictions"),
    ],
)
def test_what_cannot_be_mapped_is_refused(options, message):
    with pytest.raises(GamError, match=message):
        fitted(FORMULA).plot_map(**{"newdata": GRID, "columns": ["x", "z"]} | options)
