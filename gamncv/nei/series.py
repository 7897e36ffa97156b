"""Neighbourhoods in a series: windows, and the folds of a forecast."""

from dataclasses import dataclass
from datetime import date
from typing import Any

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
from gamncv.nei.folds import Counted, Folds, FoldSizes, Neighbourhood, Purpose, assemble
from gamncv.nei.rowsets import RowSets, check_room, pointers


def window(
    h: int | DurationLike, along: str | None = None, by: Names | None = None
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

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    auto : Chooses the width from the data.

    Examples
    --------
    >>> window("3D", along="date", by="station")
    window('3D', along='date', by='station')
    """
    what = "The half-width of a window"
    reach = duration(h, what) if is_duration(h) else whole_number(h, what, least=0)
    if along is None and isinstance(reach, Duration):
        raise NeighbourhoodError(
            f"A window of {reach!r} needs the time of each row. Name its column with along=."
        )
    return Window(reach, None if along is None else column_name(along, "`along`"), by_names(by))


@dataclass(frozen=True, repr=False)
class Window(Counted):
    h: int | Duration
    along: str | None
    by: tuple[str, ...]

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

    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes:
        group = group_labels(frame, complete, self.by)
        rank, times = self._places(frame, complete)
        n = len(rank)

        # Sorted by group and then by place, each fold predicts a run of ties and drops a slice.
        key = group * n + rank
        order = np.argsort(key, kind="stable")
        key = key[order]
        ptr = np.flatnonzero(np.r_[True, key[1:] != key[:-1], True])
        leader = order[ptr[:-1]]

        if isinstance(self.h, Duration):
            now, origin = times[rank[leader]], group[leader] * n
            starts = key.searchsorted(origin + times.searchsorted(now - self.h.microseconds))
            stops = key.searchsorted(
                origin + times.searchsorted(now + self.h.microseconds, "right")
            )
        else:
            first, last = _steps_within(group[leader], min(self.h, n))
            starts, stops = ptr[first], ptr[last + 1]
        predict, sizes = RowSets(ptr, order), stops - starts
        check_room(sizes.sum())

        def listed() -> Folds:
            drop = RowSets.from_slices(order, starts, stops)
            return assemble(drop, predict, n, Purpose.NEIGHBOURS)

        return FoldSizes(predict, sizes, listed)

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
        return clock(column, local=h.calendar)

    def __repr__(self) -> str:
        return call("window", self.h, along=self.along, by=self.by)


def _steps_within(group: Index, h: int) -> tuple[Index, Index]:
    """The places h before and h after each place in a sorted array, without leaving its group."""
    sizes = np.bincount(group)
    ends = np.cumsum(sizes)
    here = np.arange(len(group))
    return np.maximum(here - h, (ends - sizes)[group]), np.minimum(here + h, ends[group] - 1)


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

    Examples
    --------
    >>> forecast("date", "7D", start="2015-01-01", gap="1D")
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
        since_start = self._times_since_start if is_time(column) else self._numbers_since_start
        elapsed = since_start(column)
        horizon, gap, n = _size(self.horizon), _size(self.gap), len(column)
        order = np.argsort(elapsed, kind="stable")
        elapsed = elapsed[order]
        if elapsed[-1] < 0:
            raise NeighbourhoodError(
                f"{self!r} has nothing to predict, because {self.along!r} ends at {column.max()}. "
                "Use an earlier start."
            )

        # Each period that has rows is a slice of the sorted rows, and drops a slice to the end.
        past = elapsed.searchsorted(0)
        periods, sizes = np.unique(elapsed[past:] // horizon, return_counts=True)
        starts = elapsed.searchsorted(periods * horizon - gap)
        if starts[0] == 0:
            raise NeighbourhoodError(
                f"{self!r} leaves no rows to fit before its first period, because {self.along!r} "
                f"begins at {column.min()}. Use a later start or a smaller gap."
            )
        drop = RowSets.from_slices(order, starts, np.full(len(starts), n))
        predict = RowSets.tidy(pointers(sizes), order[past:])
        return assemble(drop, predict, n, Purpose.VALIDATION)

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
