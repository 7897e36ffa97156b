"""A Dask frame's complete rows, arranged so that each partition holds its rows' neighbours."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask
import distributed
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from gamncv.arrays import Array, Mask
from gamncv.cluster.workers import RemoteParts, SizedPart, by_number, even_cuts, finished, watch
from gamncv.data.columns import read_column
from gamncv.data.frames import find_column, holds_integers
from gamncv.errors import DataError, GamError, NeighbourhoodError
from gamncv.formula.limits import lone_limits, warn_of_lone_limits
from gamncv.formula.parser import Node
from gamncv.formula.variables import all_present, require_complete
from gamncv.nei import Neighbourhood
from gamncv.nei.arguments import LONGEST, Duration
from gamncv.nei.folds import Intersection, LeaveOneOut
from gamncv.nei.series import Window


class NumberedFrame(NamedTuple):
    number: int
    frame: pd.DataFrame


class RowCounts(NamedTuple):
    rows: int
    missing: dict[str, int]
    complete: list[int]
    """By partition."""


def current_client() -> distributed.Client:
    try:
        client = distributed.get_client()
    except ValueError:
        raise GamError(
            "A Dask frame is fitted on a dask.distributed client, and there is none. Make one "
            "with dask.distributed.Client(), or fit in this process with data.compute()."
        ) from None
    if client.asynchronous:
        raise GamError("gam() cannot use an asynchronous client. Make an ordinary one.")
    return client


def complete_partitions(
    data: Any, variables: Sequence[str], also: Sequence[str], limits: Node | None = None
) -> tuple[RemoteParts[NumberedFrame], RowCounts]:
    """The complete rows of some columns, with the same types in every partition and none empty.

    The columns in `also` are the neighbourhoods', which may be of any type. `limits` is the
    response, if it may be censored.
    """
    client, names = current_client(), list(dict.fromkeys([*variables, *also]))
    for name in names:
        find_column(make_meta(data), name)
    tasks = [dask.delayed(_open)(j, part) for j, part in enumerate(data[names].to_delayed())]
    futures = watch(client, client.compute(tasks), finished)
    partitions: RemoteParts[NumberedFrame] = RemoteParts(futures, max(len(client.nthreads()), 1))

    sizes, gaps, complete, examples = zip(*partitions.each(_count_rows, variables), strict=True)
    counts: Counter[str] = sum(map(Counter, gaps), Counter())
    counted = RowCounts(
        sum(sizes), {name: counts[name] for name in names if counts[name]}, [*complete]
    )
    require_complete(counted.rows, sum(complete), counted.missing)
    if limits is not None and counted.missing:
        lone = partitions.each(lambda part: lone_limits(part.frame, limits))
        warn_of_lone_limits(limits, np.sum(lone, axis=0).tolist())
    examples = [example for example in examples if len(example)]
    dtypes = {name: _common_dtype([example[name] for example in examples]) for name in names}
    return partitions.only(complete).derive(_completed, variables, dtypes), counted


def _open(number: int, frame: pd.DataFrame) -> SizedPart:
    columns = {name: find_column(frame, name).array for name in frame.columns}
    return SizedPart.of(NumberedFrame(number, pd.DataFrame(columns, frame.index, copy=False)))


def _present(frame: pd.DataFrame, variables: Sequence[str]) -> dict[str, Mask]:
    return {
        name: read_column(column, name).present if name in variables else column.notna().to_numpy()
        for name, column in frame.items()
    }


def _count_rows(
    partition: NumberedFrame, variables: Sequence[str]
) -> tuple[int, dict[str, int], int, pd.DataFrame]:
    """The counts of rows, missing values and complete rows, and a row that shows the types."""
    frame = partition.frame
    present = _present(frame, variables)
    complete = np.flatnonzero(all_present(present.values(), len(frame)))
    missing = {name: int(np.sum(~mask)) for name, mask in present.items()}
    return len(frame), missing, len(complete), frame.iloc[complete[:1]]


def _completed(
    partition: NumberedFrame, variables: Sequence[str], dtypes: Mapping[str, Any]
) -> NumberedFrame:
    frame = partition.frame
    frame = frame[all_present(_present(frame, variables).values(), len(frame))].astype(dtypes)
    # To astype(), unordered categories are the same in any order.
    for name, dtype in dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.set_categories(dtype.categories)
    return NumberedFrame(partition.number, frame)


def _common_dtype(columns: list[pd.Series]) -> Any:
    if not all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        dtype = pd.concat(columns).dtype
        # pandas would join signed and unsigned integers as floats.
        return object if dtype.kind == "f" and all(map(holds_integers, columns)) else dtype
    first, *others = lists = [column.cat.categories for column in columns]
    if all(first.equals(other) for other in others):
        return columns[0].dtype
    if any(column.cat.ordered for column in columns):
        raise DataError(
            f"The ordered categories of {columns[0].name!r} differ between partitions. Give "
            "them one order with .astype(pd.CategoricalDtype([...], ordered=True))."
        )
    # Lists that are each sorted were inferred, as the whole column's would have been.
    categories = first.append(others).unique()
    inferred = all(each.is_monotonic_increasing for each in lists)
    return pd.CategoricalDtype(categories.sort_values() if inferred else categories)


PLACE = "(place)"
"""A column of numbers that rise along a series, and are equal in tied rows."""


class Segment(NamedTuple):
    """Some complete rows. Those before and after `own` are its halo."""

    frame: pd.DataFrame
    own: slice


Arrangement: TypeAlias = Callable[[RemoteParts[NumberedFrame], pd.DataFrame], RemoteParts[Segment]]
"""From the partitions, and a sample of their rows."""


def arrangement(nei: Neighbourhood) -> Arrangement:
    if isinstance(nei, LeaveOneOut):
        return lambda partitions, _: partitions.derive(lambda part: _whole([part.frame]))
    if nei.within:
        return lambda partitions, _: partitions.exchange(
            _by_group, _whole, nei.within, partitions.count
        )
    if window := _enclosing_window(nei):
        return partial(_series, window)
    raise NeighbourhoodError(
        f"The neighbourhoods '{nei!r}' may reach across all the partitions of a Dask frame. Use "
        "window(), window() & radius(), groups(), or a builder with by= (the same on both sides "
        "of a |), leave out nei=, or fit in this process with data.compute()."
    )


def _enclosing_window(nei: Neighbourhood) -> Window | None:
    """A window whose rows are enough to find each fold."""
    if isinstance(nei, Intersection):
        for one, other in (nei.left, nei.right), (nei.right, nei.left):
            if other.pairwise and (window := _enclosing_window(one)):
                return window
    return nei if isinstance(nei, Window) else None


def _whole(pieces: list[pd.DataFrame]) -> Segment:
    frame = pd.concat(pieces)
    return Segment(frame, slice(0, len(frame)))


def _by_group(
    partition: NumberedFrame, names: Sequence[str], count: int
) -> dict[int, pd.DataFrame]:
    keys = partition.frame[list(names)]
    # -0.0 is in the group of 0.0, but hashes differently.
    keys = keys.assign(**{name: keys[name] + 0.0 for name in names if keys[name].dtype.kind == "f"})
    hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
    return {to: partition.frame.iloc[rows] for to, rows in by_number(hashes % count)}


def _series(
    window: Window, partitions: RemoteParts[NumberedFrame], sample: pd.DataFrame
) -> RemoteParts[Segment]:
    """Consecutive stretches, each with a halo of twice the window's reach.

    The neighbourhood covariance needs the held-out predictors of a row's neighbours, and those
    need the neighbours' neighbours.
    """
    if window.along is None:
        numbers, sizes = zip(*partitions.each(lambda p: (p.number, len(p.frame))), strict=True)
        starts = dict(zip(numbers, np.cumsum([0, *sizes[:-1]]), strict=True))
        segments = partitions.derive(_numbered, starts)
    else:
        cuts = even_cuts(window.positions(sample), partitions.count)
        segments = partitions.exchange(_by_place, _in_order, window, cuts)

    steps = 0 if isinstance(window.h, Duration) else 2 * window.reach
    edges = segments.each(_edges, steps + 1)
    first, last = (np.array([places[end] for places in edges]) for end in (0, -1))
    if isinstance(window.h, Duration):
        halo = 2 * min(window.reach, LONGEST)
        low, high = first - halo, last + halo
    else:  # a halo may run through several short stretches
        known = np.concatenate(edges)
        steps = min(steps, len(known))
        low = known[np.maximum(known.searchsorted(first) - steps, 0)]
        high = known[np.minimum(known.searchsorted(last) + steps, len(known) - 1)]
    return segments.exchange(_overlaps, _with_halo, first, low, high)


def _numbered(partition: NumberedFrame, starts: dict[int, int]) -> pd.DataFrame:
    number, frame = partition
    return frame.assign(**{PLACE: starts[number] + np.arange(len(frame))})


def _by_place(partition: NumberedFrame, window: Window, cuts: Array) -> dict[int, pd.DataFrame]:
    places = window.positions(partition.frame)
    frame = partition.frame.assign(**{PLACE: places})
    return {to: frame.iloc[rows] for to, rows in by_number(cuts.searchsorted(places, "right"))}


def _in_order(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(pieces).sort_values(PLACE, kind="stable")


def _edges(frame: pd.DataFrame, count: int) -> Any:
    """The first and the last few distinct places."""
    places = frame[PLACE].to_numpy()  # which are in order
    places = places[np.r_[True, places[1:] != places[:-1]]]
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


def _with_halo(pieces: list[tuple[pd.DataFrame, bool]]) -> Segment:
    frames, is_own = zip(*pieces, strict=True)
    j = is_own.index(True)
    start = sum(map(len, frames[:j]))
    return Segment(pd.concat(frames), slice(start, start + len(frames[j])))
