"""Neighbourhoods that are left to the data, and the lags between rows that the choice rests on.

`pilots.neighbourhoods` makes the choice.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, floor, log10
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.frames import holds_integers
from gamncv.errors import NeighbourhoodError, brief
from gamncv.nei.arguments import (
    DAY,
    Names,
    by_names,
    call,
    column_name,
    column_names,
    group_labels,
    is_time,
    quantity,
    read,
)
from gamncv.nei.folds import Combination, Folds, Neighbourhood
from gamncv.nei.partitions import groups
from gamncv.nei.series import Window, window
from gamncv.nei.sites import Sites, kd_tree
from gamncv.nei.spatial import Radius, Spatial, radius

if TYPE_CHECKING:
    from scipy.spatial import KDTree


def auto(
    along: str | None = None,
    columns: Names | None = None,
    by: Names | None = None,
    metric: str = "euclidean",
    average: bool = True,
) -> "Auto":
    """Find how the errors are correlated, and allow for that.

    The fit is averaged over a library of processes: short or long in reach, negative, seasonal, and
    shared between the series of a panel. `fit.dependence` has what was found, and `fit.nei` the
    neighbourhoods that hold it.

    Parameters
    ----------
    along : str, optional
        For a series, the column of times. By default the rows are taken to be in order.
    columns : str or list of str, optional
        For space, the columns of coordinates. With `along` too, the rows are in space and time.
    by : str or list of str, optional
        Columns that label the series of a panel, or separate fields.
    metric : {"euclidean", "haversine"}, default "euclidean"
        How distance is measured. For "haversine" the columns are longitude and latitude in degrees,
        in that order, and distances are in kilometres.
    average : bool, default True
        If False, only the neighbourhoods are chosen, and the fit is by NCV alone.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    window : A window of a width that you choose.
    radius : A radius that you choose.

    Examples
    --------
    >>> from gamncv import datasets, gam, nei
    >>> fit = gam("temp_max ~ s(day, k=40)", datasets.load("seattle"), nei=nei.auto("date"))
    >>> fit.nei.along, fit.nei.h > 2
    ('date', True)
    """
    if not isinstance(average, bool | np.bool_):
        raise NeighbourhoodError(f"average must be True or False, not {brief(average)}.")
    along = None if along is None else column_name(along, "`along`")
    if columns is None:
        if not isinstance(metric, str) or metric != "euclidean":
            raise NeighbourhoodError(f"metric={metric!r} needs coordinates. Name them in columns=.")
        return Auto(along, (), by_names(by), metric, bool(average))
    radius(columns, 0, by, metric)  # which checks the arguments
    if along in (axes := column_names(columns, "`columns`")):
        raise NeighbourhoodError(f"{along!r} is both the time and a coordinate. Name it only once.")
    return Auto(along, axes, by_names(by), metric, bool(average))


@dataclass(frozen=True, repr=False)
class Auto(Neighbourhood):
    """Where to look for correlation."""

    along: str | None = None
    axes: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    metric: str = "euclidean"
    average: bool = True

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.axes + (() if self.along is None else (self.along,))

    @property
    def in_time(self) -> "Auto":
        return Auto(self.along, (), self.by)

    @property
    def in_space(self) -> "Auto":
        return Auto(None, self.axes, self.by, self.metric)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.coordinates + self.by))

    @property
    def direction(self) -> str:
        """In words, to follow "correlated"."""
        where = "in row order" if self.along is None else f"along {self.along}"
        if self.axes:
            where = f"{where} and " * (self.along is not None) + f"over {', '.join(self.axes)}"
        return f"{where} within {', '.join(self.by)}" if self.by else where

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        raise NeighbourhoodError(
            f"{self!r} is chosen from a model's residuals, so it has no folds of its own and "
            "cannot be joined with |. Fit with it alone, and then use the choice, fit.nei."
        )

    def __repr__(self) -> str:
        metric = None if self.metric == "euclidean" else self.metric
        text = call("auto", along=self.along, columns=self.axes, by=self.by, metric=metric)
        return text if self.average else f"{text[:-1]}{', ' * (text != 'auto()')}average=False)"


@dataclass(frozen=True, eq=False)
class Dependence:
    """What `nei.auto()` found, as `GAM.dependence` gives it.

    Attributes
    ----------
    processes : pandas.DataFrame
        The `probability` of each kind of `process`, and its parameters, with distances in steps.
        Each linear `predictor` has its own. The `part` is "all", or else "shared" for the mean of a
        panel's series and "own" for their deviations from it. Very unlikely kinds are left out.
    periods : tuple of int
        Any seasonal lags, in steps.
    between_series : float
        The correlation of different series at one time, or zero if they were found independent.
    effective_n : float
        How many independent rows would say as much about a mean.
    smooths : pandas.DataFrame
        For each smooth, its `edf` when the correlation is allowed for, and `edf_if_independent`.
    averaged : bool
        Whether the fit's coefficients and bands allow for those processes. If not, they only chose
        its neighbourhoods.

    Examples
    --------
    >>> from gamncv import datasets, gam, nei
    >>> fit = gam("temp_max ~ s(day, k=40)", datasets.load("seattle"), nei=nei.auto("date"))
    >>> fit.dependence.averaged, fit.dependence.effective_n < 400
    (True, True)
    """

    processes: pd.DataFrame
    periods: tuple[int, ...]
    between_series: float
    effective_n: float
    smooths: pd.DataFrame
    averaged: bool


@dataclass(frozen=True)
class Choice:
    """How a fit came by its neighbourhoods."""

    asked: Auto
    reason: str
    warning: str | None
    dependence: Dependence | None = None


def directions(nei: Neighbourhood) -> list[Auto]:
    """The directions in which these neighbourhoods reach."""
    if isinstance(nei, Combination):
        return directions(nei.left) + directions(nei.right)
    if isinstance(nei, Window):
        return [Auto(nei.along, (), nei.by)]
    if isinstance(nei, Spatial):
        return [
            Auto(None, nei.axes, nei.by, nei.metric if isinstance(nei, Radius) else "euclidean")
        ]
    if not isinstance(nei, Auto):
        return []
    if nei.axes and nei.along is not None:
        by_time = replace(nei.in_space, by=(*nei.by, nei.along))
        return [Auto(nei.along, (), nei.by + nei.axes), by_time, nei.in_space]
    return [replace(nei, average=True)]


def places(nei: Neighbourhood, frame: pd.DataFrame, complete: Mask) -> dict[str, Array]:
    """The complete rows of the columns that those directions read, as plain arrays."""
    found: dict[str, Array] = {}
    for setting in directions(nei):
        for name in setting.coordinates:
            column = read(frame, complete, name)
            if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
                found[name] = group_labels(frame, complete, [name])
            elif is_time(column := quantity(column)):
                found[name] = column.to_numpy(f"{column.dtype.kind}8[us]", copy=True)
            elif holds_integers(column):
                found[name] = column.to_numpy(copy=True)
            else:
                found[name] = column.to_numpy(float, copy=True)
        for name in set(setting.by) - set(found):
            found[name] = group_labels(frame, complete, [name])
    return found


SLACK = 1e-3
"""The part of a step that is put down to rounded coordinates."""
MOST_PAIRS = 2_000_000
UNITS = {"D": DAY, "h": DAY // 24, "min": 60_000_000, "s": 1_000_000, "ms": 1000, "us": 1}


class LaggedPairs(NamedTuple):
    """Pairs of rows i < j, and how many steps apart they are, rounded up."""

    i: Index
    j: Index
    lag: Index
    stride: int
    """Of a great many pairs, one in this many is listed."""


@dataclass(frozen=True)
class LagMetric:
    """One measure of how far apart rows are, for series and for space: the number of steps.

    A step is the spacing of a regular series, and otherwise the usual distance between neighbours.
    """

    setting: Auto
    frame: pd.DataFrame
    """The complete rows."""
    sites: Sites
    step: float = 1.0
    unit: str = "steps"
    """That of `points` and `step`: "steps", one of UNITS, "km", or "" for the columns' own."""

    @classmethod
    def of(cls, setting: Auto, frame: pd.DataFrame) -> Self:
        every = np.ones(len(frame), dtype=bool)
        if setting.axes:
            sites = Radius(setting.axes, setting.by, 0, setting.metric).sites(frame, every)
            unit = "km" * (setting.metric == "haversine")
            return cls(setting, frame, sites, _tidy(sites.spacing(len(setting.axes))), unit)

        sites = Sites.read(frame, every, setting.coordinates, setting.by)
        if sites.step and sites.counts is not None:
            gaps = (counted := sites.in_steps()).gaps
            if (gaps[np.isfinite(gaps)] <= 1).all():
                return cls(setting, frame, counted)
            if sites.dated[0]:  # so that no month, and no day in autumn, is longer than a lag
                sites = replace(sites, points=counted.points * sites.step.size)
        step, unit = sites.spacing(), ""
        if sites.dated[0]:
            unit = next((name for name, size in UNITS.items() if step * DAY > 0.99 * size), "us")
            sites = replace(sites, points=sites.points * (DAY / UNITS[unit]))
            step = ceil(step * DAY / UNITS[unit] - 0.05)
        return cls(setting, frame, sites, _tidy(step), unit)

    @property
    def points(self) -> Array:
        return self.sites.points

    @property
    def group(self) -> Index:
        return self.sites.group

    def __post_init__(self) -> None:
        if np.bincount(self.group).max() < 2:
            raise NeighbourhoodError(
                f"No two rows share a value of {', '.join(self.setting.by)}, so none has a "
                "neighbour. Give by= a column that names the groups, or leave it out."
            )

    @property
    def dimension(self) -> int:
        return max(len(self.setting.axes), 1)

    def builder(self, steps: float) -> Neighbourhood:
        """The neighbourhoods that reach so far, as a user would ask for them."""
        setting, by = self.setting, self.setting.by or None
        if by and steps >= self.span:
            return groups(by)
        if self.unit == "steps":
            return window(ceil(steps), setting.along, by)
        if self.unit in UNITS:
            return window(f"{ceil(steps * self.step)}{self.unit}", setting.along, by)
        return radius(setting.coordinates, _tidy(steps * self.step), by, setting.metric)

    def length(self, steps: int) -> str:
        if self.unit == "steps":
            return f"lag {steps}"
        return f"a distance of {steps * self.step:g}{' ' * (self.unit == 'km')}{self.unit}"

    @cached_property
    def spans(self) -> Array:
        """No two rows of each group are more steps apart than this."""
        low, high = np.full((2, self.points.shape[1], self.group.max() + 1), np.nan)
        for x, least, most in zip(self.points.T, low, high, strict=True):
            np.fmin.at(least, self.group, x)
            np.fmax.at(most, self.group, x)
        return np.linalg.norm(np.nan_to_num(high - low), axis=0) / self.step

    @property
    def span(self) -> float:
        return float(self.spans.max())

    def neighbour_count(self, steps: float) -> float:
        """How many rows lie within so many steps of a row, on average."""
        tree = self._search
        some = tree.data[np.random.default_rng(0).integers(tree.n, size=min(tree.n, 200))]
        return float(tree.query_ball_point(some, self._reach(steps), return_length=True).mean())

    def pairs(self, steps: int) -> LaggedPairs:
        tree, reach = self._search, self._reach(steps)
        stride = ceil(tree.n * self.neighbour_count(steps) / MOST_PAIRS)
        if stride == 1:
            i, j = tree.query_pairs(reach, output_type="ndarray").T
        else:
            some = np.random.default_rng(0).permutation(tree.n)[::stride]
            found = kd_tree(tree.data[some]).sparse_distance_matrix(
                tree, reach, output_type="ndarray"
            )
            i, j = some[found["i"]], found["j"]
            i, j = i[i < j], j[i < j]
        apart = np.linalg.norm(self.points[i] - self.points[j], axis=1) / self.step
        lag = np.clip(np.ceil(apart - SLACK), apart > 0, steps).astype(np.intp)
        return LaggedPairs(i, j, lag, stride)

    def _reach(self, steps: float) -> float:
        return min(steps, self.span) + SLACK

    @cached_property
    def _search(self) -> "KDTree":
        """In steps, with a further coordinate that puts other groups out of reach."""
        apart = (self.span + 1) * self.group
        return kd_tree(np.column_stack([(self.points - self.points[0]) / self.step, apart]))


def _tidy(length: float) -> float:
    """Rounded up to three digits, unless it exceeds them only by a hair."""
    if length == 0:
        return 0
    digits = 2 - floor(log10(length))
    rounded = round(ceil(length * 10.0**digits - 1e-3) / 10.0**digits, digits)
    return int(rounded) if rounded == int(rounded) else rounded
