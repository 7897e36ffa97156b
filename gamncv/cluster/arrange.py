"""Move rows so that each one's neighbours are in its partition, or in that partition's halo."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.cluster.partitions import Partition
from gamncv.cluster.ranges import by_number, even_cuts
from gamncv.cluster.spread import Spread
from gamncv.errors import NeighbourhoodError
from gamncv.nei import Neighbourhood
from gamncv.nei.durations import Duration
from gamncv.nei.partitions import LeaveOneOut
from gamncv.nei.windows import Window

PLACE = "(place)"
"""A column of numbers that rise along a series, and are equal in tied rows."""


class Stretch(NamedTuple):
    """Some complete rows. Those before and after `own` are its halo."""

    frame: pd.DataFrame
    own: slice


Arrangement: TypeAlias = Callable[[Spread[Partition], pd.DataFrame], Spread[Stretch]]
"""From the partitions, and a sample of their rows."""


def arrangement(nei: Neighbourhood) -> Arrangement:
    if isinstance(nei, LeaveOneOut):
        return lambda partitions, _: partitions.derive(lambda part: _whole([part.frame]))
    if nei.within:
        return lambda partitions, _: partitions.exchange(
            _by_group, _whole, nei.within, partitions.count
        )
    if isinstance(nei, Window):
        return partial(_series, nei)
    raise NeighbourhoodError(
        f"The neighbourhoods '{nei!r}' may reach across all the partitions of a Dask frame. Use "
        "window(), groups(), or a builder with by= (the same on both sides of a |), leave out "
        "nei=, or fit in this process with data.compute()."
    )


def _whole(pieces: list[pd.DataFrame]) -> Stretch:
    frame = pd.concat(pieces)
    return Stretch(frame, slice(0, len(frame)))


def _by_group(partition: Partition, names: Sequence[str], count: int) -> dict[int, pd.DataFrame]:
    keys = partition.frame[list(names)]
    # -0.0 is in the group of 0.0, but hashes differently.
    keys = keys.assign(**{name: keys[name] + 0.0 for name in names if keys[name].dtype.kind == "f"})
    hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
    return {to: partition.frame.iloc[rows] for to, rows in by_number(hashes % count)}


def _series(window: Window, partitions: Spread[Partition], sample: pd.DataFrame) -> Spread[Stretch]:
    """Consecutive stretches, each with a halo of twice the window's half-width.

    The neighbourhood covariance needs the held-out predictors of a row's neighbours, and those
    need the neighbours' neighbours.
    """
    if window.along is None:
        numbers, sizes = zip(*partitions.each(lambda p: (p.number, len(p.frame))), strict=True)
        starts = dict(zip(numbers, np.cumsum([0, *sizes[:-1]]), strict=True))
        stretches = partitions.derive(_numbered, starts)
    else:
        cuts = even_cuts(window.positions(sample), partitions.count)
        stretches = partitions.exchange(_by_place, _in_order, window, cuts)

    steps = 0 if isinstance(window.h, Duration) else 2 * window.h
    edges = stretches.each(_edges, steps + 1)
    first, last = (np.array([places[end] for places in edges]) for end in (0, -1))
    if isinstance(window.h, Duration):
        low, high = first - 2 * window.h.microseconds, last + 2 * window.h.microseconds
    else:  # a halo may run through several short stretches
        known = np.concatenate(edges)
        steps = min(steps, len(known))
        low = known[np.maximum(known.searchsorted(first) - steps, 0)]
        high = known[np.minimum(known.searchsorted(last) + steps, len(known) - 1)]
    return stretches.exchange(_overlaps, _with_halo, first, low, high)


def _numbered(partition: Partition, starts: dict[int, int]) -> pd.DataFrame:
    number, frame = partition
    return frame.assign(**{PLACE: starts[number] + np.arange(len(frame))})


def _by_place(partition: Partition, window: Window, cuts: Array) -> dict[int, pd.DataFrame]:
    places = window.positions(partition.frame)
    frame = partition.frame.assign(**{PLACE: places})
    return {to: frame.iloc[rows] for to, rows in by_number(cuts.searchsorted(places, "right"))}


def _in_order(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(pieces).sort_values(PLACE, kind="stable")


def _edges(frame: pd.DataFrame, count: int) -> Any:
    """The first and the last few distinct places."""
    places = np.unique(frame[PLACE].to_numpy())
    return np.union1d(places[:count], places[-count:])


def _overlaps(
    frame: pd.DataFrame, first: Array, low: Array, high: Array
) -> dict[int, tuple[pd.DataFrame, bool]]:
    """The rows that each stretch needs of this one, and whether they are its own."""
    places = frame[PLACE].to_numpy()
    starts, stops = places.searchsorted(low), places.searchsorted(high, "right")
    frame = frame.drop(columns=PLACE)
    return {
        int(to): (frame.iloc[starts[to] : stops[to]], bool(first[to] == places[0]))
        for to in np.flatnonzero(starts < stops)
    }


def _with_halo(pieces: list[tuple[pd.DataFrame, bool]]) -> Stretch:
    frames, is_own = zip(*pieces, strict=True)
    j = is_own.index(True)
    start = sum(map(len, frames[:j]))
    return Stretch(pd.concat(frames), slice(start, start + len(frames[j])))
