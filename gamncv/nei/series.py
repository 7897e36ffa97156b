"""Neighbourhoods in a series: windows, and the folds of a forecast."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import (
    RELATIVE_SLACK,
    Duration,
    DurationLike,
    Names,
    as_python,
    by_names,
    call,
    clock,
    column_name,
    duration,
    group_labels,
    is_duration,
    is_number,
    is_time,
    microseconds,
    numbers,
    quantity,
    ranks,
    read,
    whole_number,
)
from gamncv.nei.conditions import APART, Boxes, Condition
from gamncv.nei.folds import Counted, Folds, FoldSizes, Neighbourhood, Purpose, assemble
from gamncv.nei.rowsets import RowSets, check_room, pointers


def window(
    h: int | DurationLike,
    along: str | None = None,
    by: Names | None = None,
    period: int | DurationLike | None = None,
    cycles: int = 1,
) -> Neighbourhood:
    """To predict a row, leave out that row and its neighbours in time.

    Parameters
    ----------
    h : int or duration
        The half-width of the window. A whole number counts complete rows in their order or, with
        `along`, that column's distinct values, so that tied rows go together and a gap of any
        length is one step. A duration such as "3D" takes the rows whose times differ by that much
        or less.
    along : str, optional
        The column of times. By default the rows are taken to be in order.
    by : str or list of str, optional
        Columns that define groups, each of which is a series of its own.
    period : int or duration, optional
        The length of a season, in steps or, if `h` is a duration, as a duration. The rows within
        `h` of one period earlier and of one period later are left out too.
    cycles : int, default 1
        How many periods are treated so on each side.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    auto : Chooses the width from the data.

    Examples
    --------
    >>> from gamncv import nei
    >>> nei.window("3D", along="date", by="station")
    window('3D', along='date', by='station')
    >>> nei.window(1, period=7).resolve({"y": range(30)}).drop[10].tolist()
    [2, 3, 4, 9, 10, 11, 16, 17, 18]
    """
    what = "The half-width of a window"
    reach = duration(h, what) if is_duration(h) else whole_number(h, what, least=0)
    if along is None and isinstance(reach, Duration):
        raise NeighbourhoodError(
            f"A window of {reach!r} needs the time of each row. Name its column with along=."
        )
    along = None if along is None else column_name(along, "`along`")
    cycles = whole_number(cycles, "`cycles`", least=1)
    if period is None and cycles > 1:
        raise NeighbourhoodError(f"cycles={cycles} counts periods. Give their length with period=.")
    return Window(reach, along, by_names(by), _period(period, reach), cycles)


def _period(period: Any, h: int | Duration) -> int | Duration | None:
    if period is None:
        return None
    if is_duration(period) != isinstance(h, Duration):
        raise NeighbourhoodError(
            f"The half-width of the window is {h!r} but `period` is {period!r}. Give both as "
            "numbers of steps, or both as durations such as '0D' and '7D'."
        )
    if not is_duration(period):
        return whole_number(period, "`period`", least=1)
    if (length := duration(period, "`period`")).microseconds == 0:
        raise NeighbourhoodError("`period` is the length of a season. Make it more than zero.")
    return length


class Timeline(NamedTuple):
    """The distinct times of each group in order, in steps or microseconds, and a window on them."""

    rows: RowSets
    group: Index
    time: Index
    h: int
    lags: Index
    """The window is `h` either side of each of these. They ascend, and those parts are disjoint."""


@dataclass(frozen=True, repr=False)
class Window(Counted):
    h: int | Duration
    along: str | None
    by: tuple[str, ...]
    period: int | Duration | None = None
    cycles: int = 1

    @property
    def reach(self) -> int:
        """How far apart neighbours can be, in steps or microseconds."""
        return int(_size(self.h) + self.cycles * _size(self.period or 0))

    @property
    def pairwise(self) -> bool:
        return isinstance(self.h, Duration)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.by if self.along is None else tuple(dict.fromkeys((self.along, *self.by)))

    @property
    def within(self) -> tuple[str, ...]:
        return self.by

    def positions(self, frame: pd.DataFrame) -> Array:
        """Numbers that rise with `along`. Unlike ranks, they do not depend on the other rows."""
        assert self.along is not None
        column = frame[self.along]
        if isinstance(self.h, Duration):
            return self._times(column, self.h)
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            return column.cat.codes.to_numpy()
        column = quantity(column)
        return clock(column, local=False) if is_time(column) else column.to_numpy()

    def _timeline(self, frame: pd.DataFrame, complete: Mask) -> Timeline:
        group = group_labels(frame, complete, self.by)
        rank, times = self._places(frame, complete)
        key = group * len(rank) + rank
        order = np.argsort(key, kind="stable")
        key = key[order]
        ptr = np.flatnonzero(np.r_[True, key[1:] != key[:-1], True])
        leader = order[ptr[:-1]]
        time = times[rank[leader]] if isinstance(self.h, Duration) else np.arange(len(leader))
        time = time - time.min()

        # Lags beyond the span of the data find nothing, and parts that overlap are one window.
        h, period, span = int(_size(self.h)), int(_size(self.period or 0)), int(time.max())
        if period <= 2 * h:
            h, lags = min(self.reach, span), np.zeros(1, dtype=np.int64)
        else:
            cycles = min(self.cycles, (span + h) // period)
            check_room(len(time) * (2 * cycles + 1))
            h, lags = min(h, span), min(period, span + h) * np.arange(-cycles, cycles + 1)
        return Timeline(RowSets(ptr, order), group[leader], time, h, lags)

    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes:
        # Sorted by group and then by time, each fold predicts a run of ties and drops some slices.
        predict, group, time, h, lags = self._timeline(frame, complete)
        centres = time[:, None] + lags
        if isinstance(self.h, Duration):
            times, rank = np.unique(time, return_inverse=True)
            key, origin = group * len(times) + rank, group[:, None] * len(times)
            first = key.searchsorted(origin + times.searchsorted(centres - h))
            after = key.searchsorted(origin + times.searchsorted(centres + h, "right"))
        else:
            edges = pointers(np.bincount(group))
            ends = edges[group, None], edges[group + 1, None]
            first, after = np.clip(centres - h, *ends), np.clip(centres + h + 1, *ends)
        starts, stops = predict.ptr[first], predict.ptr[after]
        sizes = (stops - starts).sum(axis=1)
        check_room(sizes.sum())

        def listed() -> Folds:
            drop = RowSets.from_slices(predict.rows, starts.ravel(), stops.ravel())
            if len(lags) > 1:
                drop = RowSets.tidy(drop.ptr[:: len(lags)], drop.rows)
            return assemble(drop, predict, len(predict.rows), Purpose.NEIGHBOURS)

        return FoldSizes(predict, sizes, listed)

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        predict, group, time, h, lags = self._timeline(frame, complete)
        fold_of = predict.set_of_each_row()

        def holds(fold: Index, row: Index) -> Mask:
            apart = time[fold_of[row]] - time[fold]
            lag = lags.take(lags.searchsorted(apart - h), mode="clip")
            return (np.abs(apart - lag) <= h) & (group[fold_of[row]] == group[fold])

        # The boxes are a little wide, so that rounding takes no row out of one.
        width = h + 0.5 + 8 * np.finfo(float).eps * (time.max() + lags[-1])
        points = np.column_stack([APART * group, time / width])
        centres = (points[:, None] + np.outer(lags / width, [0, 1])).reshape(-1, 2)
        around = RowSets(len(lags) * np.arange(len(time) + 1), np.arange(len(centres)))
        return [[Condition(fold_of, holds, Boxes(points[fold_of], centres, around))]]

    def _places(self, frame: pd.DataFrame, complete: Mask) -> tuple[Index, Index]:
        """Each row's rank and, for a window that is a duration, the time of each rank."""
        if self.along is None:
            return np.arange(np.count_nonzero(complete)), np.empty(0)
        column = read(frame, complete, self.along)
        if not isinstance(self.h, Duration):
            return ranks(column), np.empty(0)
        return pd.factorize(self._times(column, self.h), sort=True)

    def _times(self, column: pd.Series, h: Duration) -> Index:
        column = quantity(column)
        if not is_time(column):
            raise NeighbourhoodError(
                f"{self!r} needs dates or durations, but {self.along!r} holds numbers. Give a "
                f"whole number of steps, or a distance with radius({self.along!r}, r)."
            )
        seasons_in_days = isinstance(self.period, Duration) and self.period.calendar
        return clock(column, local=h.calendar or seasons_in_days)

    def __repr__(self) -> str:
        seasons = {"period": self.period, "cycles": self.cycles if self.cycles > 1 else None}
        return call("window", self.h, along=self.along, by=self.by, **seasons)


def forecast(
    along: str,
    horizon: float | DurationLike,
    start: float | date | np.datetime64 | DurationLike,
    gap: float | DurationLike = 0,
) -> Neighbourhood:
    """To predict each period, leave out that period and everything after it.

    The other arguments are in the units of `along`. They are numbers if it holds numbers, and
    otherwise durations such as "7D" and a date.

    Parameters
    ----------
    along : str
        The column of times.
    horizon : float or duration
        The length of each period. A period includes its beginning but not its end.
    start : float or date
        The beginning of the first period. Earlier rows are never predicted.
    gap : float or duration, default 0
        How much is also left out before each period.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    window : Leaves out rows on both sides.
    gamncv.backtest : Forecasts each period from a fit to its past alone.

    Examples
    --------
    >>> from gamncv import nei
    >>> nei.forecast("date", "7D", start="2015-01-01", gap="1D")
    forecast('date', '7D', '2015-01-01', gap='1D')
    """
    length, lead = _length(horizon, "`horizon`"), _length(gap, "`gap`")
    if _size(length) == 0:
        raise NeighbourhoodError("`horizon` is the length of each period. Make it more than zero.")
    if _size(lead) > 0 and isinstance(lead, Duration) != isinstance(length, Duration):
        raise NeighbourhoodError(
            f"`horizon` is {length!r} but `gap` is {lead!r}. "
            "Give both as numbers or both as durations."
        )
    if not (is_number(start) or is_duration(start) or isinstance(start, date | np.datetime64)):
        raise NeighbourhoodError(f"`start` must be a finite number or a date, not {start!r}.")
    return Forecast(
        column_name(along, "`along`"), length, as_python(start), lead if _size(lead) else 0
    )


MOST_OVERLAPPING = 100_000
"""Periods. Each is a refit, so more are surely a slip in the units."""


@dataclass(frozen=True, repr=False)
class Forecast(Neighbourhood):
    along: str
    horizon: float | Duration
    start: Any
    gap: float | Duration

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.along,)

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        column = quantity(read(frame, complete, self.along))
        order, elapsed = self._in_order(column)
        horizon, gap, n = _size(self.horizon), _size(self.gap), len(order)

        # Each period that has rows is a slice of the sorted rows, and drops a slice to the end.
        past = elapsed.searchsorted(0)
        periods, sizes = np.unique(elapsed[past:] // horizon, return_counts=True)
        starts = elapsed.searchsorted(periods * horizon - gap)
        if starts[0] == 0:
            raise self._no_past(column)
        drop = RowSets.from_slices(order, starts, np.full(len(starts), n))
        predict = RowSets.tidy(pointers(sizes), order[past:])
        return assemble(drop, predict, n, Purpose.VALIDATION)

    def periods(self, column: pd.Series, step: Any = None) -> Iterator[tuple[Index, Index]]:
        """The positions of the rows before each period and of those in it, in order of time.

        A period begins every `step`, by default as the last one ends. Empty ones are skipped.
        """
        length = self.horizon if step is None else _length(step, "`step`")
        if not _size(length) or isinstance(length, Duration) != isinstance(self.horizon, Duration):
            raise NeighbourhoodError(
                f"`step` is the time from one period to the next, and cannot be {step!r}. Make it "
                f"more than zero, and in the units of the horizon, which is {self.horizon!r}."
            )
        order, elapsed = self._in_order(column)
        horizon, gap, stride = _size(self.horizon), _size(self.gap), _size(length)
        if stride >= horizon:
            which: Any = np.unique(elapsed[elapsed >= 0] // stride)
        elif (count := int(elapsed[-1] // stride) + 1) <= MOST_OVERLAPPING:
            which = np.arange(count)
        else:
            raise NeighbourhoodError(f"step={step!r} makes {count:,} periods. Use a longer one.")
        ends = elapsed.searchsorted(stride * which[:, None] + np.array([-gap, 0, horizon]))
        ends = ends[ends[:, 1] < ends[:, 2]]
        if not len(ends):
            raise NeighbourhoodError(f"With step={step!r} no period has rows. Use a shorter one.")
        if ends[0, 0] == 0:
            raise self._no_past(column)
        return ((order[:past], order[first:after]) for past, first, after in ends)

    def _in_order(self, column: pd.Series) -> tuple[Index, Array]:
        """The positions of the rows in order of time, and their times since the start."""
        since_start = self._times_since_start if is_time(column) else self._numbers_since_start
        elapsed = since_start(column)
        if elapsed.max() < 0:
            raise NeighbourhoodError(
                f"{self!r} has nothing to predict, because {self.along!r} ends at {column.max()}. "
                "Use an earlier start."
            )
        order = np.argsort(elapsed, kind="stable")
        return order, elapsed[order]

    def _no_past(self, column: pd.Series) -> NeighbourhoodError:
        return NeighbourhoodError(
            f"{self!r} leaves no rows to fit before its first period, because {self.along!r} "
            f"begins at {column.min()}. Use a later start or a smaller gap."
        )

    def _numbers_since_start(self, column: pd.Series) -> Array:
        """How far each number is past the start, nudged so that rounding never makes it early."""
        if isinstance(self.horizon, Duration) or not is_number(self.start):
            raise NeighbourhoodError(
                f"Column {self.along!r} holds numbers, so {self!r} needs numbers for its horizon "
                "and start. Give those, or convert the column with pd.to_datetime."
            )
        values, rounding = numbers(column, self.start)
        if self.horizon <= rounding:
            raise NeighbourhoodError(
                f"The horizon of {self!r} is lost in the rounding of {self.along!r}. "
                "Use a longer one."
            )
        return values + (RELATIVE_SLACK * self.horizon + rounding)

    def _times_since_start(self, column: pd.Series) -> Array:
        """Microseconds since the start."""
        if not isinstance(self.horizon, Duration):
            raise NeighbourhoodError(
                f"Column {self.along!r} holds times, so the horizon of {self!r} needs a unit. "
                "Give a duration such as '7D'."
            )
        local = self.horizon.calendar
        if column.dtype.kind == "M":
            start = self._start_date(column)
            start = start.tz_localize(None) if local else start
            return clock(column, local) - start.to_datetime64().astype("M8[us]").astype(np.int64)
        if (origin := microseconds(self.start)) is None:
            raise NeighbourhoodError(
                f"Column {self.along!r} holds durations. Give {self!r} a start such as '30D'."
            )
        return clock(column, local) - origin

    def _start_date(self, column: pd.Series) -> pd.Timestamp:
        """The start in the column's time zone, which it is taken to share if it names none."""
        try:
            start = pd.NaT if is_number(self.start) else pd.Timestamp(self.start).as_unit("us")
        except (ValueError, TypeError, OverflowError, AttributeError):  # the last from NaT
            start = pd.NaT
        if start is pd.NaT:
            raise NeighbourhoodError(
                f"Column {self.along!r} holds dates. Give {self!r} a start such as '2015-01-31'."
            )
        zone = column.dt.tz
        if start.tz is None:
            return start.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        if zone is None:
            raise NeighbourhoodError(
                f"The start of {self!r} has a time zone but {self.along!r} has none. "
                "Remove it from the start, or give the column one with .dt.tz_localize."
            )
        return start.tz_convert(zone)

    def __repr__(self) -> str:
        return call("forecast", self.along, self.horizon, self.start, gap=self.gap)


def _length(value: Any, what: str) -> float | Duration:
    if is_number(value) and value >= 0:
        return as_python(value) if isinstance(value, int | np.integer) else float(value)
    return duration(value, what)


def _size(length: float | Duration) -> float:
    return length.microseconds if isinstance(length, Duration) else length
