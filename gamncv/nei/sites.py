"""Where and when each row was observed, and in which group.

Neighbourhoods, correlation structures and `check()` all read these through `Sites`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.nei.arguments import DAY, clock, group_labels, is_time, numbers, quantity, ranks, read
from gamncv.nei.rowsets import RowSets, check_room

if TYPE_CHECKING:
    from scipy.spatial import KDTree

DURATIONS = {
    "year": 365.25,
    "month": 365.25 / 12,
    "week": 7,
    "day": 1,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86_400,
    "millisecond": 1e3 / DAY,
    "microsecond": 1 / DAY,
}
"""In days."""
JITTER = 0.2
"""How far gaps may be from whole steps, in root mean square. Arbitrary gaps are at 0.29."""
FINER = 5
"""Times are taken to jitter only if they are recorded this much more finely than their step."""


@dataclass(frozen=True)
class Step:
    """The interval of a series: every gap within a group is a whole number of these."""

    size: float
    """In the column's own unit, or in days."""
    dated: bool = False
    exact: bool = True
    """If not, the gaps are only nearly whole, as are months, and times that jitter."""

    def __str__(self) -> str:
        about = "" if self.exact else "about "
        if not self.dated:
            return about + (f"{self.size:.4g}" if self.size % 1 or about else f"{self.size:,.0f}")
        for name, days in DURATIONS.items():
            count = round(self.size / days)
            if count and abs(self.size / days / count - 1) < (1e-9 if self.exact else 0.01):
                about *= name not in ("year", "month")
                return f"{about}{count:,} {name}{'s' * (count != 1)}"
            if about and count >= 3:
                return f"{about}{self.size / days:.3g} {name}s"
        return f"{about}{self.size * DAY:.3g} microseconds"

    @classmethod
    def of(cls, gaps: Array, dated: bool) -> Self | None:
        """From positive gaps, which between dates are in microseconds."""
        unit, divisor = DAY if dated else 1, _common_divisor(gaps)
        for share in 0.5, 0.1, 0.0:
            if (size := _nearly_common_divisor(gaps, share)) and size >= FINER * divisor:
                return cls(size / unit, dated, np.allclose(gaps / size, np.round(gaps / size), 0))
        return cls(divisor / unit, dated) if divisor else None


def _common_divisor(gaps: Array) -> int:
    """The greatest, or zero unless all are whole."""
    whole = gaps.max() < 2**62 and not (gaps % 1).any()
    return int(np.gcd.reduce(gaps.astype(np.int64))) if whole else 0


def _nearly_common_divisor(gaps: Array, share: float) -> float | None:
    """The step that is suggested by this quantile of the gaps, if it suits the short ones."""
    low = np.quantile(gaps, share, method="lower")
    size = np.median(gaps[(low / 1.5 <= gaps) & (gaps <= 1.5 * low)])
    for _ in range(3):
        counts = np.round(gaps / size)
        short = (counts >= 1) & (counts <= 3)
        size = gaps[short].sum() / counts[short].sum()
    off = gaps[short] / size - counts[short]
    suits = np.sqrt(np.mean(off**2)) <= JITTER and np.mean(counts == 0) <= 0.01
    return float(size) if suits and (counts == 1).mean() >= 0.2 else None


class DistinctSites(NamedTuple):
    """The distinct points of each group, in lexicographic order, and the rows at each.

    So that one tree serves all groups, an extra coordinate sets them apart: points of one group
    are closer than `beyond`, and points of different groups are further.
    """

    points: Array
    group: Index
    members: RowSets
    beyond: float


@dataclass(frozen=True, eq=False)
class Sites:
    """The rows' times or places, (n, dimensions), and their groups, numbered from 0.

    Dates are in days. Rows of different groups are never near one another.
    """

    points: Array
    group: Index
    step: Step | None = None
    """Of a single coordinate, if it has one."""
    counts: Array | None = None
    """With a step, each row's time as a whole number of them."""
    dated: tuple[bool, ...] = ()
    rounding: float = 0.0
    """How far rounding may have moved a distance."""
    norm: float = 2.0
    """The power in the Minkowski distance."""

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        complete: Mask,
        coordinates: Sequence[str],
        by: Sequence[str],
        series: Index | None = None,
        serial: bool = True,
    ) -> Self:
        """Of the complete rows. Without coordinates, a row's time is its position in its group.

        `series` labels groups that no column does. A `serial` coordinate has a step, and may be an
        ordered factor.
        """
        group = group_labels(frame, complete, by)
        if series is not None:
            group = pd.factorize(group * (series.max() + 1) + series, sort=True)[0]
        if not coordinates:
            position = pd.Series(group).groupby(group).cumcount().to_numpy(float)
            return cls(position[:, None], group, Step(1), position, (False,))
        axes = [_Axis.of(read(frame, complete, name), serial) for name in coordinates]
        points = np.column_stack([axis.values / (DAY if axis.dated else 1) for axis in axes])
        rounding = float(np.linalg.norm([axis.rounding for axis in axes]))
        step, counts = axes[0].in_steps(group) if serial and len(axes) == 1 else (None, None)
        return cls(points, group, step, counts, tuple(axis.dated for axis in axes), rounding)

    def take(self, rows: Index | Mask | slice) -> Self:
        group = np.unique(self.group[rows], return_inverse=True)[1]
        counts = None if self.counts is None else self.counts[rows]
        return replace(self, points=self.points[rows], group=group, counts=counts)

    def in_steps(self) -> Self:
        assert self.counts is not None
        return replace(self, points=self.counts[:, None])

    @cached_property
    def order(self) -> Index:
        return np.lexsort((*self.points.T[::-1], self.group))

    @cached_property
    def ranks(self) -> Index | None:
        """Each row's place in that order, unless the rows are in it."""
        return None if (np.diff(self.order) == 1).all() else np.argsort(self.order)

    @cached_property
    def gaps(self) -> Array:
        """In that order, each row's distance from the one before; infinite at a group's first."""
        gaps = np.linalg.norm(np.diff(self.points[self.order], axis=0), self.norm, axis=1)
        return np.r_[np.inf, np.where(np.diff(self.group[self.order]) == 0, gaps, np.inf)]

    @cached_property
    def distinct_gaps(self) -> tuple[Array, Index]:
        """Their values, and which of those each gap has."""
        return np.unique(self.gaps, return_inverse=True)

    def merged(self) -> tuple[Self, Index]:
        """The distinct sites in `order`, and which of those each row is at."""
        site = np.empty(len(self.group), np.intp)
        site[self.order] = np.cumsum(self.gaps > 0) - 1
        return self.take(self.order[self.gaps > 0]), site

    def joined(self, other: Self) -> Self:
        """With more sites after these, whose groups are numbered alike."""
        points, group = np.vstack([self.points, other.points]), np.r_[self.group, other.group]
        return replace(self, points=points, group=group, counts=None)

    @cached_property
    def distinct(self) -> DistinctSites:
        beyond = 2 * float(np.linalg.norm(np.ptp(self.points, axis=0))) + 1
        ptr = np.flatnonzero(np.r_[self.gaps > 0, True])
        leader = self.order[ptr[:-1]]
        points, group = self.points[leader], self.group[leader]
        if group.any():
            points = np.column_stack([2 * beyond * group, points])
        return DistinctSites(points, group, RowSets(ptr, self.order), beyond)

    def nearest(self, count: int, most: int) -> tuple[Index, Index, Array]:
        """A row at each of at `most` so many sites, and rows at the `count` nearest in its group.

        Last come the distances to those, (sites, count), which are infinite past a group's end.
        """
        points, _, members, beyond = self.distinct
        some, leader = slice(None, None, ceil(len(points) / most)), members.rows[members.ptr[:-1]]
        apart, near = kd_tree(points).query(
            points[some], range(2, count + 2), distance_upper_bound=beyond
        )
        return leader[some], leader[near % len(leader)], apart

    def spacing(self, dimension: int | None = None) -> float:
        """The median distance that takes in two more sites for each dimension: a grid's spacing."""
        apart = self.nearest(2 * (dimension or self.points.shape[1]), 5000)[2]
        furthest = np.where(np.isfinite(apart), apart, 0).max(axis=1)
        return float(np.median(furthest[furthest > 0])) if furthest.any() else 1.0


class _Axis(NamedTuple):
    """A column as numbers. Dates are in microseconds."""

    values: Array
    dated: bool = False
    rounding: float = 0.0
    local: Array | None = None
    """The same dates on the local clock, if they have a time zone."""

    @classmethod
    def of(cls, column: pd.Series, serial: bool) -> Self:
        if serial and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            return cls(ranks(column).astype(float))
        if not is_time(column := quantity(column)):
            values, rounding = numbers(column)
            return cls(values, rounding=rounding)
        ticks, zoned = clock(column, local=False), isinstance(column.dtype, pd.DatetimeTZDtype)
        local = (clock(column, local=True) - ticks.min()).astype(float) if zoned else None
        return cls((ticks - ticks.min()).astype(float), True, local=local)

    def in_steps(self, group: Index) -> tuple[Step | None, Array | None]:
        """The step, and each row's time in steps.

        Gaps are counted one by one, so a series may drift, and groups need not be in phase.
        """
        order = np.lexsort((self.values, group))
        gaps, inside = np.diff(self.values[order]), np.diff(group[order]) == 0
        if not (moves := inside & (gaps > 0)).any():
            return Step(1, self.dated), np.zeros(len(group))
        if self.local is not None:  # on which a day is whole, in spite of summer time
            local = np.diff(self.local[order])
            coarser = _common_divisor(local[moves]) > _common_divisor(gaps[moves])
            gaps = local if coarser and local[moves].min() > 0 else gaps
        if (step := Step.of(gaps[moves], self.dated)) is None:
            return None, None
        taken = np.maximum(np.round(gaps / (step.size * (DAY if self.dated else 1))), 1)
        counts = np.empty(len(group))
        counts[order] = pd.Series(np.r_[0, taken * moves]).groupby(group[order]).cumsum()
        return step, counts


def kd_tree(points: Array) -> "KDTree":
    from scipy.spatial import KDTree  # slow to import, and most models never need it

    return KDTree(points)


def count_within(tree: "KDTree", centres: Array, reach: float, norm: float = 2) -> Index:
    """The tree's points within reach of each centre. It stops as soon as they are too many."""
    counts, total = np.empty(len(centres), dtype=np.int64), 0
    start, step = 0, 16
    while start < len(centres):
        some = slice(start, start + step)
        counts[some] = tree.query_ball_point(centres[some], reach, norm, return_length=True)
        total += int(counts[some].sum())
        start, step = some.stop, min(2 * step, 1024)
        check_room(total, partial=start < len(centres))
    return counts
