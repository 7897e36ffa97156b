"""From values at times or places to a semivariogram."""

from dataclasses import replace
from math import ceil
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation import fits
from gamncv.correlation.curves import ORDER, Curve
from gamncv.correlation.empirical import Empirical
from gamncv.correlation.matrices import Isotropic
from gamncv.errors import DataError, GamError, warn
from gamncv.formula import as_frame, is_dask
from gamncv.formula.frames import as_series, find_column
from gamncv.nei.arguments import Names
from gamncv.nei.automatic import Auto, auto
from gamncv.nei.ruler import MOST_PAIRS, Ruler
from gamncv.results.semivariogram import Semivariogram

MODELS = ("nonparametric", "exponential", "spherical")
FEWEST_BINS, MOST_BINS = 4, 100
"""A parametric model has three parameters, and the work grows as the square of the bins."""
RISING = 0.7
"""A last value below this share of the variance leaves the sill to guesswork."""


def semivariogram(
    values: Any,
    data: Any = None,
    *,
    along: str | None = None,
    columns: Names | None = None,
    by: Names | None = None,
    metric: str = "euclidean",
    model: str = "nonparametric",
    lags: int = 15,
    max_distance: float | None = None,
    kappa: float | None = None,
    alpha: float | None = None,
) -> Semivariogram:
    """Half the mean squared difference between rows, by their distance, with three fitted models.

    Args:
        values: A column's name, or a value for each row, such as `fit.residuals()`. They should
            have no trend. Missing ones are left out.
        data: The frame that holds any columns named.
        along: For a series, the column of times. By default the rows are in order.
        columns: For space, the coordinates, with `metric` as in `nei.radius`.
        by: Only rows of the same group are compared, and other groups are taken as independent.
        model: "nonparametric", "exponential" or "spherical". All are fitted; this one is used.
        lags: The number of bins, which have equal widths.
        max_distance: Where they end. By default a third of the extent, or `lags` steps of a series.
        kappa: The order of the nonparametric basis: lower is more flexible.
        alpha: Up to 1. That fit leaves the origin as distance^(2 alpha). Both are chosen by GCCV
            unless given, as in Carmack, Spence and Schucany (2011, section 5).

    >>> from gamncv import datasets, gam
    >>> weather = datasets.load("seattle")
    >>> residuals = gam("temp_max ~ s(doy)", weather).residuals()
    >>> found = semivariogram(residuals, weather, along="date", model="exponential")
    >>> gam("temp_max ~ s(day, k=40)", weather, method="GCCV", correlation=found).converged
    True
    """
    look = auto(along, columns, by, metric)
    _check_options(model, lags, max_distance, kappa, alpha)
    z, frame = _read(values, data, look)
    placed = frame.notna().all(axis=1).to_numpy(bool)
    known = np.isfinite(z[placed])
    if len(np.unique(z[placed][known])) < 2:
        raise DataError("The values that have a place do not vary, so there is no semivariogram.")
    ruler, z = _ruler(look, frame[placed]), z[placed]
    dimension = ruler.points.shape[1]
    if not (choices := fits.choices(kappa, alpha, dimension)):
        raise GamError(
            f"kappa={kappa} and alpha={alpha} give no valid semivariogram in {dimension} "
            f"dimensions. Keep kappa at {2 * dimension} / alpha + 1 or more."
        )
    empirical = _empirical(z, known, ruler, lags, max_distance)

    pilot = fits.nonparametric(empirical, max(ORDER, dimension), 1.0)
    C = empirical.correlation(Isotropic("", pilot, ruler.points[known], ruler.group[known]))
    curves = {MODELS[0]: fits.smoothest(empirical, C, choices)}
    curves |= {shape: fits.parametric(shape, empirical) for shape in MODELS[1:]}

    points, group = np.full((len(frame), dimension), np.nan), np.zeros(len(frame), np.int64)
    points[placed], group[placed] = ruler.points, ruler.group
    curve = curves[model]
    label = f"{model} semivariogram {look.direction}, with {curve.nugget / curve.sill:.0%} nugget"
    unit = ruler.unit
    measure = "lag" if unit == "steps" else f"distance ({unit})" if unit else "distance"
    tables = _tables(empirical, curves, C)
    return Semivariogram(
        curve, points, group, label, *tables, curves, f"{measure} {look.direction}"
    )


def _check_options(model: Any, lags: Any, max_distance: Any, kappa: Any, alpha: Any) -> None:
    if not isinstance(model, str) or model not in MODELS:
        raise GamError(f"There is no model {model!r}. Use one of: {', '.join(MODELS)}.")
    if not isinstance(lags, Integral) or not FEWEST_BINS <= int(lags) <= MOST_BINS:
        raise GamError(f"lags must be a whole number from {FEWEST_BINS} to {MOST_BINS}: {lags!r}.")
    limits = {"max_distance": (max_distance, 1e300), "kappa": (kappa, 100), "alpha": (alpha, 1)}
    for name, (value, most) in limits.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) <= most):
            bound = f" up to {most}" * (name != "max_distance")
            raise GamError(f"{name} must be a positive number{bound}, not {value!r}.")


def _read(values: Any, data: Any, look: Auto) -> tuple[Array, pd.DataFrame]:
    """The values as numbers, and the columns that place them."""
    if is_dask(data) or type(values).__module__.startswith("dask"):
        raise DataError("semivariogram() needs the rows in memory. Call .compute() on them first.")
    if data is None and (named := values if isinstance(values, str) else "".join(look.columns[:1])):
        raise DataError(f"{named!r} names a column, so give the frame too, as data=.")
    frame = None if data is None else as_frame(data)
    if frame is not None and isinstance(values, str):
        series = find_column(frame, values)
    else:
        series = as_series(values, "values")
    frame = pd.DataFrame(index=series.index) if frame is None else frame
    if len(series) != len(frame) or (series is values and not series.index.equals(frame.index)):
        raise DataError(
            f"The {len(series):,} values do not line up with the {len(frame):,} rows of the data. "
            "Give one for each row, as an array or as a Series with the data's index."
        )
    series = series.infer_objects()
    if (
        series.dtype.kind not in "biuf"
        or np.isinf(z := series.to_numpy(float, na_value=np.nan)).any()
    ):
        raise DataError("The values must be finite numbers, one to a row. Use NaN for a gap.")
    kept = {name: find_column(frame, name).array for name in look.columns}
    return z, pd.DataFrame(kept, pd.RangeIndex(len(frame)))


def _ruler(look: Auto, frame: pd.DataFrame) -> Ruler:
    """A ruler counts steps along any regular series, but a column of numbers has its own unit."""
    ruler = Ruler.of(look, frame)
    if look.along is None or ruler.unit != "steps" or frame[look.along].dtype.kind not in "iuf":
        return ruler
    x = frame[look.along].to_numpy(float)
    extent = pd.Series(x).groupby(ruler.group).agg(np.ptp).max()
    step = float(extent / ruler.span) if ruler.span else 1.0
    return replace(ruler, points=x[:, None], step=step, unit="")


def _empirical(z: Array, known: Mask, ruler: Ruler, lags: int, reach: float | None) -> Empirical:
    if reach is None:
        steps = max(ruler.span / 3, FEWEST_BINS)
        if not ruler.look.axes:
            steps = lags = min(lags, int(steps))
        reach = steps * ruler.step
    i, j = _pairs(ruler, ceil(min(reach / ruler.step, ruler.span + 1)))
    both = known[i] & known[j]
    i, j = i[both], j[both]
    distance = np.sqrt(sum((x[i] - x[j]) ** 2 for x in ruler.points.T))
    found = Empirical.of(distance, z[i] - z[j], reach / lags, lags)
    if len(found.bins) < FEWEST_BINS or not found.gamma.any():
        raise DataError(
            f"Within a distance of {reach:.4g} there are pairs of rows in {len(found.bins)} bins, "
            f"and the models need {FEWEST_BINS} in which the values differ. Change max_distance or "
            f"lags: neighbours are about {ruler.step:.4g} apart."
        )
    groups = pd.Series(z).groupby(ruler.group)
    if (share := found.gamma.max() / np.nanvar(z - groups.transform("mean"))) < RISING:
        warn(
            f"The semivariogram reaches only {share:.0%} of the variance of the values, so its "
            "sill is in doubt. Remove any trend first, or raise max_distance."
        )
    return found


def _pairs(ruler: Ruler, steps: int) -> tuple[Index, Index]:
    """All of them or, if they are too many, those within random parts, so that every row counts."""
    n = len(ruler.points)
    if (parts := ceil(1.2 * n * (ruler.crowd(steps) - 1) / MOST_PAIRS)) > 1:
        part = np.random.default_rng(0).integers(parts, size=n)
        ruler = replace(ruler, group=ruler.group * parts + part)
    return ruler.pairs(steps)[:2]


def _tables(
    empirical: Empirical, curves: dict[str, Curve], C: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    def line(curve: Curve) -> list[float]:
        own = [curve.ranges[0], np.nan, np.nan]
        if curve.shape == "nonparametric":
            own = [curve.ranges[curve.p > 0].max(initial=0), curve.kappa, curve.alpha]
        quality = fits.misfit(curve, empirical), fits.score(curve, empirical, C)
        return [curve.nugget, curve.sill, *own, *quality]

    bins = {"distance": empirical.distance, "pairs": empirical.pairs, "empirical": empirical.gamma}
    bins |= {name: fits.fitted(curve, empirical) for name, curve in curves.items()}
    headings = ["nugget", "sill", "range", "kappa", "alpha", "misfit", "gccv"]
    models = pd.DataFrame(map(line, curves.values()), pd.Index(curves, name="model"), headings)
    return pd.DataFrame(bins, pd.Index(empirical.bins, name="lag")), models
