"""Windows: the rows just before and just after, in a series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import Names, by_names, call, column_name, whole_number
from gamncv.nei.base import Neighbourhood
from gamncv.nei.columns import clock, group_labels, is_time, quantity, ranks, read
from gamncv.nei.durations import Duration, DurationLike, duration, is_duration
from gamncv.nei.folds import Folds, Purpose, assemble
from gamncv.nei.rowsets import RowSets


def window(
    h: int | DurationLike, along: str | None = None, by: Names | None = None
) -> Neighbourhood:
    """To predict a row, leave out that row and `h` either side of it.

    A whole number `h` counts complete rows in their order in the data or, given a column `along`,
    that column's distinct values: tied rows go together, and a gap of any length is one step.
    A duration such as "3D" takes the rows whose `along` differs by that much or less.
    With `by`, a column or a list of them, each group is a series of its own.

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
class Window(Neighbourhood):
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

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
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
        drop = RowSets.from_slices(order, starts, stops)
        return assemble(drop, RowSets(ptr, order), n, Purpose.NEIGHBOURS)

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
