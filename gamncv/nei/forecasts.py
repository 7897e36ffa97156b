"""Forecasts: each period is predicted from its past alone."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import call, column_name, is_number, plain
from gamncv.nei.base import Neighbourhood
from gamncv.nei.columns import RELATIVE_SLACK, clock, is_time, numbers, quantity, read
from gamncv.nei.durations import Duration, DurationLike, duration, is_duration, microseconds
from gamncv.nei.folds import Folds, Purpose, assemble
from gamncv.nei.rowsets import RowSets, pointers


def forecast(
    along: str,
    horizon: float | DurationLike,
    start: float | date | np.datetime64 | DurationLike,
    gap: float | DurationLike = 0,
) -> Neighbourhood:
    """To predict each period, leave out that period and everything after it.

    Periods of length `horizon` follow one another from `start` to the end of the data, each
    including its beginning but not its end. `gap` also leaves out that much before each period.
    All three are in the units of the column `along`: numbers if it holds numbers, and otherwise
    durations such as "7D" and a date. Rows before `start` are never predicted.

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
    return Forecast(column_name(along, "`along`"), length, plain(start), lead if _size(lead) else 0)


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
        values, rounding = numbers(column)
        if self.horizon <= rounding:
            raise NeighbourhoodError(
                f"The horizon of {self!r} is lost in the rounding of {self.along!r}. "
                "Use a longer one."
            )
        return values - float(self.start) + (RELATIVE_SLACK * self.horizon + rounding)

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
        return plain(value) if isinstance(value, int | np.integer) else float(value)
    return duration(value, what)


def _size(length: float | Duration) -> float:
    return length.microseconds if isinstance(length, Duration) else length
