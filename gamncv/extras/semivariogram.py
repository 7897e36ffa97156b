"""The empirical semivariogram, the models fitted to it, and `semivariogram()`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from math import ceil
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.given import Field
from gamncv.correlation.matrices import ORDER, Isotropic, VariogramModel
from gamncv.correlation.scores import gccv
from gamncv.data.frames import as_series, find_column, plain
from gamncv.errors import DataError, GamError, warn, without_numpy_warnings
from gamncv.formula import as_frame, is_dask
from gamncv.nei.arguments import Names
from gamncv.nei.automatic import MOST_PAIRS, Auto, LagMetric, auto
from gamncv.nei.sites import Sites
from gamncv.results.calls import public_methods
from gamncv.results.summary import html_lines, text_lines
from gamncv.smooths.checks import is_finite
from gamncv.specify import refuse_others

SLACK = 1e-6
"""The part of a bin that is put down to rounding."""
MOST_SITES = 800
MOST_NUMBERS = 5e6
"""Limits on the rows, and on the bins times their square, that the correlation is found from."""


@dataclass(frozen=True, eq=False)
class Empirical:
    """By bin of distances, less the empty ones. Bin 0 is for distinct rows at one place."""

    width: float
    bins: Index
    distance: Array
    """The mean over the bin's pairs."""
    pairs: Index
    gamma: Array
    """Half the mean squared difference."""

    @classmethod
    def of(cls, distance: Array, difference: Array, width: float, lags: int) -> Self:
        """From pairs of rows. Those beyond the last bin are left out."""
        where = np.minimum(_bin(distance, width), lags + 1)
        count = np.bincount(where)
        bins = np.flatnonzero(count[: lags + 1])
        h, square = (np.bincount(where, x)[bins] / count[bins] for x in (distance, difference**2))
        return cls(width, bins, h, count[bins], square / 2)

    def correlation(self, C: Isotropic) -> Array:
        """Of `gamma`, for Gaussian data with correlation C (after Genton 1998).

        A bin's sum of squared differences is z'L z, where L is the Laplacian of the graph of its
        pairs. Two such forms have covariance 2 tr[L_k C L_l C].
        """
        from scipy import sparse

        C = C.take(self._patch(C))
        i = np.arange(C.n)
        where, dense = _bin(C.distance(i[:, None], i), self.width), C.toarray()
        where[C.group[:, None] != C.group] = -1
        np.fill_diagonal(where, -1)
        LC = np.empty((len(self.bins), C.n, C.n))
        for product_k, k in zip(LC, self.bins, strict=True):
            linked = sparse.csr_array(where == k, dtype=float)
            product_k[:] = linked.sum(axis=1)[:, None] * dense - linked @ dense
        flat = LC.reshape(len(LC), -1)
        covariance = np.array([flat @ product_k.T.ravel() for product_k in LC])
        size = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        correlation = covariance / np.outer(size, size)
        np.fill_diagonal(correlation, 1)
        return correlation

    def _patch(self, C: Isotropic) -> Index:
        """All the rows if they are few. Else central ones, thinned if need be to span every bin."""
        most = min(MOST_SITES, int(np.sqrt(MOST_NUMBERS / len(self.bins))))
        largest = C.group == np.bincount(C.group).argmax()
        off_centre = np.linalg.norm(C.points - np.median(C.points[largest], axis=0), axis=1)
        order = np.lexsort((off_centre, C.group, ~largest))
        needed = np.count_nonzero(largest & (off_centre <= self.distance[-1]))
        return np.random.default_rng(0).permutation(order[: max(most, needed)])[:most]


def _bin(distance: Array, width: float) -> Index:
    return np.maximum(np.ceil(distance / width - SLACK), distance > 0).astype(np.intp)


# Semivariogram models fitted by Cressie's weighted least squares (the paper's section 5).
#
# An empirical value from N pairs has variance near 2 gamma² / N, so each fit minimizes the misfit
# sum N (empirical / gamma - 1)², which is equation 10.


KAPPAS = (3, 4, 5, 6, 7, 9, 11, 13, 16, 20, 25)
ALPHAS = np.arange(20, 1, -1) / 20
"""Within the paper's bounds. The score jumps as basis functions come and go, so a grid is used."""
RANGES = 60
"""How many ranges a parametric fit tries before it refines the best."""
REWEIGHTINGS = 50
FLOOR = 1e-9
"""Of gamma over its largest empirical value, so that tied rows which agree have a finite weight."""


def fitted_values(curve: VariogramModel, data: Empirical) -> Array:
    return np.maximum(curve.sill - curve.shared(data.distance), FLOOR * data.gamma.max())


def misfit(curve: VariogramModel, data: Empirical) -> float:
    return float(data.pairs @ (data.gamma / fitted_values(curve, data) - 1) ** 2)


def fit_parametric(shape: str, data: Empirical) -> VariogramModel:
    """A nugget, a partial sill and a range, which may lie up to ten times beyond the data's."""
    from scipy.optimize import minimize_scalar

    def at(log_range: float) -> VariogramModel:
        return _with_sills(VariogramModel(shape, 0.0, np.ones(1), np.exp([log_range])), data)

    def profile(log_range: float) -> float:
        return misfit(at(log_range), data)

    h = data.distance[data.distance > 0]
    grid = np.linspace(np.log(h[0] / 4), np.log(10 * h[-1]), RANGES)
    best = int(np.argmin([profile(x) for x in grid]))
    around = grid[max(best - 1, 0)], grid[min(best + 1, RANGES - 1)]
    return at(minimize_scalar(profile, bounds=around, method="bounded").x)


def fit_nonparametric(data: Empirical, kappa: float, alpha: float) -> VariogramModel:
    """With a nugget, and a basis function that reaches its sill at each distance but the least."""
    ranges = data.distance[data.distance > 0][1:]
    return _with_sills(
        VariogramModel("nonparametric", 0, np.ones(len(ranges)), ranges, kappa, alpha), data
    )


def valid(kappa: float, alpha: float, dimension: int) -> bool:
    """Whether the nonparametric shape is a correlation function in so many dimensions.

    With alpha = 1 that is Schoenberg's theorem. Below 1, the shape's integral over space is
    positive only if kappa > d / alpha, and its ripples add to the spectrum near zero unless kappa
    is about twice that. The bound here leaves a margin, and the tests check it by eigenvalues.
    """
    return kappa >= (dimension if alpha == 1 else 2 * dimension / alpha + 1)


def smoothest(data: Empirical, C: Array, choices: Iterable[tuple[float, float]]) -> VariogramModel:
    """The nonparametric fit whose kappa and alpha minimize GCCV."""
    curves = [fit_nonparametric(data, kappa, alpha) for kappa, alpha in choices]
    return curves[
        int(np.argmin(np.nan_to_num([gccv_score(c, data, C) for c in curves], nan=np.inf)))
    ]


def shape_choices(
    kappa: float | None, alpha: float | None, dimension: int
) -> list[tuple[float, float]]:
    """The valid pairs, with either held where it is given."""
    pairs = product(KAPPAS if kappa is None else [kappa], ALPHAS if alpha is None else [alpha])
    return [(float(k), float(a)) for k, a in pairs if valid(k, a, dimension)]


def gccv_score(curve: VariogramModel, data: Empirical, C: Array) -> float:
    """Equation 11, where C is the correlation of the empirical values.

    Near a fit, the standardized values are projected on the gradients of its free parameters.
    """
    basis = _basis(curve, data)[:, np.r_[curve.nugget, curve.p] > 0]
    if curve.shape != "nonparametric" and curve.p.any():
        longer = replace(curve, ranges=curve.ranges * 1.0001)
        basis = np.column_stack(
            [basis, 1e4 * (fitted_values(longer, data) - fitted_values(curve, data))]
        )
    Q = np.linalg.qr((np.sqrt(data.pairs) / fitted_values(curve, data))[:, None] * basis)[0]
    trace, n = np.vdot(Q, C @ Q), len(C)  # of both S C and S C S', since S is a projection
    if Q.shape[1] == n:
        return np.nan
    return float(n * gccv("GCCV1", misfit(curve, data), n, trace, trace).value)


def _basis(curve: VariogramModel, data: Empirical) -> Array:
    rises = 1 - curve.r(data.distance[:, None] / curve.ranges)
    return np.column_stack([np.ones(len(rises)), rises])


def _with_sills(curve: VariogramModel, data: Empirical) -> VariogramModel:
    """The nugget and p >= 0 of least misfit, by Gauss-Newton steps that are each an NNLS."""
    from scipy.optimize import nnls

    unit = data.gamma.max()
    B, y, root = _basis(curve, data), np.maximum(data.gamma / unit, FLOOR), np.sqrt(data.pairs)

    def loss(p: Array) -> float:
        return float(data.pairs @ (y / np.maximum(B @ p, FLOOR) - 1) ** 2)

    p, gamma = np.eye(B.shape[1])[0], y
    for _ in range(REWEIGHTINGS):
        slope = root * y / gamma**2
        target = slope * gamma + root * (y / gamma - 1)
        step, before = nnls(slope[:, None] * B, target, maxiter=50 * len(p))[0] - p, loss(p)
        p = next((p + t * step for t in 0.5 ** np.arange(20) if loss(p + t * step) <= before), p)
        gamma = np.maximum(B @ p, FLOOR)
        if before - loss(p) <= 1e-9 * before:
            break
    return replace(curve, nugget=float(unit * p[0]), p=unit * p[1:])


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@public_methods
@dataclass(frozen=True, repr=False, eq=False)
class Semivariogram(Field):
    """What `semivariogram()` returns. Print it, plot it, call it, or give it as `correlation=`.

    >>> from gamncv import datasets, gam, semivariogram
    >>> ozone = datasets.load("ozone")
    >>> residuals = gam("O3 ~ s(doy, k=5)", ozone, method="REML").residuals()
    >>> found = semivariogram(residuals, model="spherical")
    >>> float(found(0)), bool(found(1000) == found.sill)
    (0.0, True)
    """

    table: pd.DataFrame
    """For each bin, its mean distance and pairs, and the empirical and fitted semivariances."""
    fits: pd.DataFrame
    """For each model, its `nugget`, `sill`, `range`, `kappa`, `alpha`, `misfit` and `gccv`."""
    _curves: dict[str, VariogramModel]
    _measure: str

    @property
    def model(self) -> str:
        """The name of the model that `nugget`, `sill`, a call and `correlation=` use."""
        return self._curve.shape

    @property
    def nugget(self) -> float:
        """The variance that not even the closest rows share."""
        return self._curve.nugget

    @property
    def sill(self) -> float:
        """The whole variance, nugget included."""
        return self._curve.sill

    def __call__(self, distance: Any) -> Array:
        """The fitted semivariance, at distances in the units of the table."""
        h = np.asarray(distance)
        if h.dtype.kind not in "iuf" or not (np.isfinite(h) & (h >= 0)).all():
            raise GamError("Distances must be finite numbers of 0 or more, as in the table.")
        return self._curve(h.astype(float))

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the fitted models, and the empirical values with areas in proportion to their pairs.

        Parameters
        ----------
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        from gamncv.results.plots.figure import lay_out

        return lay_out([_Picture(self)], ax)

    def _facts(self) -> list[tuple[str, str]]:
        bins = f"{len(self.table)} bins up to {self.table['distance'].max():.4g}"
        pairs = f"from {self.table['pairs'].sum():,} pairs"
        return [("Semivariogram", f"by {self._measure}, in {bins}, {pairs}"), ("Model", self.model)]

    def __repr__(self) -> str:
        table = self.fits.to_string(float_format="{:.4g}".format, na_rep="", index_names=False)
        return f"{text_lines(self._facts())}\n\n{table}"

    def _repr_html_(self) -> str:
        table = self.fits.to_html(
            float_format="{:.4g}".format, na_rep="", index_names=False, border=0
        )
        return f"<div>{html_lines(self._facts())}{table}</div>"


@dataclass(frozen=True)
class _Picture:
    of: Semivariogram

    def draw(self, ax: "Axes") -> None:
        from gamncv.plotting import literal
        from gamncv.results.plots.panel import ink

        table = self.of.table
        h = np.linspace(0, 1, 400) ** 2 * table["distance"].max()
        dashes = iter(["--", ":"])
        for name, curve in self.of._curves.items():
            style = "-" if name == self.of.model else next(dashes)
            ax.plot(h, curve.sill - curve.shared(h), style, label=name)
        area = 5 + 35 * table["pairs"] / table["pairs"].max()
        ax.scatter(table["distance"], table["empirical"], area, ink(), label="empirical", zorder=3)
        ax.set(xlabel=literal(self.of._measure), ylabel="semivariance")
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False, fontsize="small", loc="lower right")


MODELS = ("nonparametric", "exponential", "spherical")
FEWEST_BINS, MOST_BINS = 4, 100
"""A parametric model has three parameters, and the work grows as the square of the bins."""
RISING = 0.7
"""A last value below this share of the variance leaves the sill to guesswork."""


@without_numpy_warnings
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
    **unknown: Any,
) -> Semivariogram:
    """Estimate how the difference between two rows grows with the distance between them.

    The semivariogram is half the mean squared difference at each distance. Three models are fitted
    to it.

    Parameters
    ----------
    values : str or array
        A column's name, or a value for each row, such as the residuals of a fit. They should have
        no trend. Missing ones are left out.
    data : DataFrame or dict, optional
        The frame that holds any columns that are named.
    along : str, optional
        For a series, the column of times. By default the rows are taken to be in order.
    columns : str or list of str, optional
        For space, the columns of coordinates.
    by : str or list of str, optional
        Columns that define groups. Only rows of the same group are compared, and different groups
        are taken to be independent.
    metric : {"euclidean", "haversine"}, default "euclidean"
        How distance is measured. For "haversine" the columns are longitude and latitude in degrees,
        in that order, and distances are in kilometres.
    model : {"nonparametric", "exponential", "spherical"}, default "nonparametric"
        Which of the fitted models the result stands for.
    lags : int, default 15
        The number of bins of distance, which have equal widths.
    max_distance : float, optional
        Where the bins end. By default it is a third of the extent, or `lags` steps of a series.
    kappa : float, optional
        The order of the nonparametric basis. A lower one is more flexible.
    alpha : float, optional
        A number up to 1. The nonparametric model leaves the origin as distance^(2 alpha). Both this
        and `kappa` are chosen by GCCV unless they are given, as in Carmack, Spence and Schucany
        (2011, section 5).
    **unknown
        Any other keyword is an error, whose message suggests the nearest argument.

    Returns
    -------
    Semivariogram
        The empirical values and the fitted models. It can be the `correlation` of a GCCV fit.

    See Also
    --------
    GAM.check : Looks for correlation that a fit has not allowed for.

    Examples
    --------
    >>> from gamncv import datasets, gam, semivariogram
    >>> weather = datasets.load("seattle")
    >>> residuals = gam("temp_max ~ s(doy)", weather, method="REML").residuals()
    >>> found = semivariogram(residuals, weather, along="date", model="exponential")
    >>> gam("temp_max ~ s(day, k=40)", weather, method="GCCV", correlation=found).converged
    True
    """
    refuse_others(semivariogram, unknown)
    setting = auto(along, columns, by, metric)
    _check_options(model, lags, max_distance, kappa, alpha)
    z, frame = _read(values, data, setting)
    placed = frame.notna().all(axis=1).to_numpy(bool)
    known = np.isfinite(z[placed])
    if len(np.unique(z[placed][known])) < 2:
        raise DataError("The values that have a place do not vary, so there is no semivariogram.")
    lag_metric, z = _lag_metric(setting, frame[placed]), z[placed]
    dimension = lag_metric.points.shape[1]
    if not (choices := shape_choices(kappa, alpha, dimension)):
        raise GamError(
            f"kappa={kappa} and alpha={alpha} give no valid semivariogram in {dimension} "
            f"dimensions. Keep kappa at {2 * dimension} / alpha + 1 or more."
        )
    empirical = _empirical(z, known, lag_metric, lags, max_distance)

    pilot = fit_nonparametric(empirical, max(ORDER, dimension), 1.0)
    C = empirical.correlation(
        Isotropic("", pilot, lag_metric.points[known], lag_metric.group[known])
    )
    curves = {MODELS[0]: smoothest(empirical, C, choices)}
    curves |= {shape: fit_parametric(shape, empirical) for shape in MODELS[1:]}

    points, group = np.full((len(frame), dimension), np.nan), np.zeros(len(frame), np.int64)
    points[placed], group[placed] = lag_metric.points, lag_metric.group
    curve = curves[model]
    label = (
        f"{model} semivariogram {setting.direction}, with {curve.nugget / curve.sill:.0%} nugget"
    )
    unit = lag_metric.unit
    measure = "lag" if unit == "steps" else f"distance ({unit})" if unit else "distance"
    tables = _tables(empirical, curves, C)
    return Semivariogram(
        curve, points, group, label, *tables, curves, f"{measure} {setting.direction}"
    )


def _check_options(model: Any, lags: Any, max_distance: Any, kappa: Any, alpha: Any) -> None:
    if not isinstance(model, str) or model not in MODELS:
        raise GamError(f"There is no model {model!r}. Use one of: {', '.join(MODELS)}.")
    if not isinstance(lags, Integral) or not FEWEST_BINS <= int(lags) <= MOST_BINS:
        raise GamError(f"lags must be a whole number from {FEWEST_BINS} to {MOST_BINS}: {lags!r}.")
    limits = {"max_distance": (max_distance, 1e300), "kappa": (kappa, 100), "alpha": (alpha, 1)}
    for name, (value, most) in limits.items():
        if value is not None and not (is_finite(value) and 0 < value <= most):
            bound = f" up to {most}" * (name != "max_distance")
            raise GamError(f"{name} must be a positive number{bound}, not {value!r}.")


def _read(values: Any, data: Any, setting: Auto) -> tuple[Array, pd.DataFrame]:
    """The values as numbers, and the columns that place them."""
    if is_dask(data) or type(values).__module__.startswith("dask"):
        raise DataError("semivariogram() needs the rows in memory. Call .compute() on them first.")
    if data is None and (
        named := values if isinstance(values, str) else "".join(setting.columns[:1])
    ):
        raise DataError(f"{named!r} names a column, so give the frame too, as data=.")
    wanted = [*setting.columns, values] if isinstance(values, str) else setting.columns
    frame = None if data is None else as_frame(data, wanted)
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
    series = plain(series)
    if (
        series.dtype.kind not in "biuf"
        or np.isinf(z := series.to_numpy(float, na_value=np.nan)).any()
    ):
        raise DataError("The values must be finite numbers, one to a row. Use NaN for a gap.")
    kept = {name: find_column(frame, name).array for name in setting.columns}
    return z, pd.DataFrame(kept, pd.RangeIndex(len(frame)))


def _lag_metric(setting: Auto, frame: pd.DataFrame) -> LagMetric:
    """Lags count steps along any regular series, but a column of numbers has its own unit."""
    lag_metric = LagMetric.of(setting, frame)
    if (
        setting.along is None
        or lag_metric.unit != "steps"
        or frame[setting.along].dtype.kind not in "iuf"
    ):
        return lag_metric
    sites = Sites.read(frame, np.ones(len(frame), bool), setting.coordinates, setting.by)
    return replace(lag_metric, sites=sites, step=sites.step.size if sites.step else 1.0, unit="")


def _empirical(
    z: Array, known: Mask, lag_metric: LagMetric, lags: int, reach: float | None
) -> Empirical:
    if reach is None:
        steps = max(lag_metric.span / 3, FEWEST_BINS)
        if not lag_metric.setting.axes:
            steps = lags = min(lags, int(steps))
        reach = steps * lag_metric.step
    i, j = _pairs(lag_metric, ceil(min(reach / lag_metric.step, lag_metric.span + 1)))
    both = known[i] & known[j]
    i, j = i[both], j[both]
    distance = np.sqrt(sum((x[i] - x[j]) ** 2 for x in lag_metric.points.T))
    found = Empirical.of(distance, z[i] - z[j], reach / lags, lags)
    if len(found.bins) < FEWEST_BINS or not found.gamma.any():
        raise DataError(
            f"Within a distance of {reach:.4g} there are pairs of rows in {len(found.bins)} bins, "
            f"and the models need {FEWEST_BINS} in which the values differ. Change max_distance or "
            f"lags: neighbours are about {lag_metric.step:.4g} apart."
        )
    groups = pd.Series(z).groupby(lag_metric.group)
    if (share := found.gamma.max() / np.nanvar(z - groups.transform("mean"))) < RISING:
        warn(
            f"The semivariogram reaches only {share:.0%} of the variance of the values, so its "
            "sill is in doubt. Remove any trend first, or raise max_distance."
        )
    return found


def _pairs(lag_metric: LagMetric, steps: int) -> tuple[Index, Index]:
    """All of them or, if they are too many, those within random parts, so that every row counts."""
    n = len(lag_metric.points)
    if (parts := ceil(1.2 * n * (lag_metric.neighbour_count(steps) - 1) / MOST_PAIRS)) > 1:
        part = np.random.default_rng(0).integers(parts, size=n)
        sites = replace(lag_metric.sites, group=lag_metric.group * parts + part)
        lag_metric = replace(lag_metric, sites=sites)
    return lag_metric.pairs(steps)[:2]


def _tables(
    empirical: Empirical, curves: dict[str, VariogramModel], C: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    def line(curve: VariogramModel) -> list[float]:
        own = [curve.ranges[0], np.nan, np.nan]
        if curve.shape == "nonparametric":
            own = [curve.ranges[curve.p > 0].max(initial=0), curve.kappa, curve.alpha]
        quality = misfit(curve, empirical), gccv_score(curve, empirical, C)
        return [curve.nugget, curve.sill, *own, *quality]

    bins = {"distance": empirical.distance, "pairs": empirical.pairs, "empirical": empirical.gamma}
    bins |= {name: fitted_values(curve, empirical) for name, curve in curves.items()}
    headings = ["nugget", "sill", "range", "kappa", "alpha", "misfit", "gccv"]
    models = pd.DataFrame(map(line, curves.values()), pd.Index(curves, name="model"), headings)
    return pd.DataFrame(bins, pd.Index(empirical.bins, name="lag")), models
