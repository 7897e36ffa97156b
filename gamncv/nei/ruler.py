"""One measure of how far apart rows are, for series and for space: the number of steps.

A step is the spacing of a regular series, and otherwise the usual distance between neighbours.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, floor, log10
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.errors import NeighbourhoodError
from gamncv.nei.automatic import Auto
from gamncv.nei.base import Neighbourhood
from gamncv.nei.columns import clock, group_labels, is_time, numbers, quantity, ranks, read
from gamncv.nei.durations import DAY
from gamncv.nei.partitions import groups
from gamncv.nei.spatial import EARTH_RADIUS, Radius, Sites, _tree, radius
from gamncv.nei.windows import window

if TYPE_CHECKING:
    from scipy.spatial import KDTree

UNEVEN = 1.15
"""The ratio of gaps up to which a series is regular: months are, and so are days in summer time."""
SLACK = 1e-3
"""The part of a step that is put down to rounded coordinates."""
MOST_PAIRS = 2_000_000
UNITS = {"D": DAY, "h": DAY // 24, "min": 60_000_000, "s": 1_000_000, "ms": 1000, "us": 1}


class Pairs(NamedTuple):
    """Pairs of rows i < j, and how many steps apart they are, rounded up."""

    i: Index
    j: Index
    lag: Index
    stride: int
    """Of a great many pairs, one in this many is listed."""


@dataclass(frozen=True)
class Ruler:
    look: Auto
    frame: pd.DataFrame
    """The complete rows."""
    points: Array
    group: Index
    step: float = 1.0
    unit: str = "steps"
    """That of `points` and `step`: "steps", one of UNITS, "km", or "" for the columns' own."""

    @classmethod
    def of(cls, look: Auto, frame: pd.DataFrame) -> Self:
        every = np.ones(len(frame), dtype=bool)
        group = group_labels(frame, every, look.by)
        if look.axes:
            space = Radius(look.axes, look.by, 0, look.metric)
            points, unit = space._points(frame, every)[0], ""
            if look.metric == "haversine":
                points, unit = EARTH_RADIUS * space._on_globe(points), "km"
            step = _tidy(_spacing(points, group, len(look.axes)))
            return cls(look, frame, points, group, step, unit)

        x, timed = np.arange(len(frame), dtype=float), False
        if look.along is not None:
            x, timed = _positions(read(frame, every, look.along))
        places = pd.Series(x).groupby(group).rank(method="dense").to_numpy()
        order = np.lexsort((x, group))
        gaps = np.diff(x[order])[np.diff(places[order]) * (np.diff(group[order]) == 0) > 0]
        if look.along is None or not len(gaps) or gaps.max() <= UNEVEN * gaps.min():
            return cls(look, frame, places[:, None], group)
        step, unit = _spacing(x[:, None], group, 1), ""
        if timed:
            unit = next((name for name, size in UNITS.items() if step >= size), "us")
            x, step = x / UNITS[unit], ceil(step / UNITS[unit] - 0.05)
        return cls(look, frame, x[:, None], group, _tidy(step), unit)

    def __post_init__(self) -> None:
        if np.bincount(self.group).max() < 2:
            raise NeighbourhoodError(
                f"No two rows share a value of {', '.join(self.look.by)}, so none has a "
                "neighbour. Give by= a column that names the groups, or leave it out."
            )

    @property
    def dimension(self) -> int:
        return max(len(self.look.axes), 1)

    def builder(self, steps: float) -> Neighbourhood:
        """The neighbourhoods that reach so far, as a user would ask for them."""
        look, by = self.look, self.look.by or None
        if by and steps >= self.span:
            return groups(by)
        if self.unit == "steps":
            return window(ceil(steps), look.along, by)
        if self.unit in UNITS:
            return window(f"{ceil(steps * self.step)}{self.unit}", look.along, by)
        return radius(look.coordinates, _tidy(steps * self.step), by, look.metric)

    def length(self, steps: int) -> str:
        if self.unit == "steps":
            return f"lag {steps}"
        return f"a distance of {steps * self.step:g}{' ' * (self.unit == 'km')}{self.unit}"

    @cached_property
    def span(self) -> float:
        """No two rows of a group are more steps apart than this."""
        parts = pd.DataFrame(self.points).groupby(self.group)
        return float(np.linalg.norm(parts.max() - parts.min(), axis=1).max() / self.step)

    def crowd(self, steps: float) -> float:
        """How many rows lie within so many steps of a row, on average."""
        tree = self._search
        some = tree.data[np.random.default_rng(0).integers(tree.n, size=min(tree.n, 200))]
        return float(tree.query_ball_point(some, self._reach(steps), return_length=True).mean())

    def pairs(self, steps: int) -> Pairs:
        tree, reach = self._search, self._reach(steps)
        stride = ceil(tree.n * self.crowd(steps) / MOST_PAIRS)
        if stride == 1:
            i, j = tree.query_pairs(reach, output_type="ndarray").T
        else:
            some = np.random.default_rng(0).permutation(tree.n)[::stride]
            found = _tree(tree.data[some]).sparse_distance_matrix(
                tree, reach, output_type="ndarray"
            )
            i, j = some[found["i"]], found["j"]
            i, j = i[i < j], j[i < j]
        apart = np.linalg.norm(self.points[i] - self.points[j], axis=1) / self.step
        lag = np.clip(np.ceil(apart - SLACK), apart > 0, steps).astype(np.intp)
        return Pairs(i, j, lag, stride)

    def _reach(self, steps: float) -> float:
        return min(steps, self.span) + SLACK

    @cached_property
    def _search(self) -> "KDTree":
        """In steps, with a further coordinate that puts other groups out of reach."""
        apart = (self.span + 1) * self.group
        return _tree(np.column_stack([(self.points - self.points[0]) / self.step, apart]))


def _positions(column: pd.Series) -> tuple[Array, bool]:
    """A column as numbers, and whether they are times, in microseconds."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return ranks(column).astype(float), False
    column = quantity(column)
    if not is_time(column):
        return numbers(column)[0], False
    ticks = clock(column, local=False)
    return (ticks - ticks.min()).astype(float), True


def _spacing(points: Array, group: Index, dimension: int) -> float:
    """The median distance that takes in two more sites for each dimension: a grid's spacing."""
    sites = Sites.gather(points, group)
    some = sites.points[:: ceil(len(sites.points) / 5000)]
    nearest = range(2, 2 * dimension + 2)
    apart, _ = _tree(sites.points).query(some, nearest, distance_upper_bound=sites.beyond)
    furthest = np.where(np.isfinite(apart), apart, 0).max(axis=1)
    return float(np.median(furthest[furthest > 0])) if furthest.any() else 1.0


def _tidy(length: float) -> float:
    """Rounded up to three digits, unless it exceeds them only by a hair."""
    if length == 0:
        return 0
    digits = 2 - floor(log10(length))
    rounded = round(ceil(length * 10.0**digits - 1e-3) / 10.0**digits, digits)
    return int(rounded) if rounded == int(rounded) else rounded
