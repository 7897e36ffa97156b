"""A Dask frame's partitions: their columns, their types, and which of their rows are complete."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask
import distributed
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from gamncv.arrays import Mask
from gamncv.cluster.held import Held
from gamncv.cluster.spread import Spread
from gamncv.cluster.watch import finished, watch
from gamncv.errors import DataError, GamError
from gamncv.formula.columns import read_column
from gamncv.formula.encoder import all_present
from gamncv.formula.frames import find_column
from gamncv.formula.sample import require_complete


class Partition(NamedTuple):
    number: int
    frame: pd.DataFrame


class Tally(NamedTuple):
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
    data: Any, variables: Sequence[str], also: Sequence[str]
) -> tuple[Spread[Partition], Tally]:
    """The complete rows of some columns, with the same types in every partition and none empty.

    The columns in `also` are the neighbourhoods', which may be of any type.
    """
    client, names = current_client(), list(dict.fromkeys([*variables, *also]))
    for name in names:
        find_column(make_meta(data), name)
    tasks = [dask.delayed(_open)(j, part) for j, part in enumerate(data[names].to_delayed())]
    futures = watch(client, client.compute(tasks), finished)
    partitions: Spread[Partition] = Spread(futures, max(len(client.nthreads()), 1))

    sizes, gaps, complete, examples = zip(*partitions.each(_survey, variables), strict=True)
    counts: Counter[str] = sum(map(Counter, gaps), Counter())
    tally = Tally(sum(sizes), {name: counts[name] for name in names if counts[name]}, [*complete])
    require_complete(tally.rows, sum(complete), tally.missing)
    examples = [example for example in examples if len(example)]
    dtypes = {name: _common_dtype([example[name] for example in examples]) for name in names}
    return partitions.only(complete).derive(_completed, variables, dtypes), tally


def _open(number: int, frame: pd.DataFrame) -> Held:
    return Held.of(Partition(number, frame))


def _present(frame: pd.DataFrame, variables: Sequence[str]) -> dict[str, Mask]:
    return {
        name: read_column(column, name).present if name in variables else column.notna().to_numpy()
        for name, column in frame.items()
    }


def _survey(
    partition: Partition, variables: Sequence[str]
) -> tuple[int, dict[str, int], int, pd.DataFrame]:
    """The counts of rows, missing values and complete rows, and a row that shows the types."""
    frame = partition.frame
    present = _present(frame, variables)
    complete = np.flatnonzero(all_present(present.values(), len(frame)))
    missing = {name: int(np.sum(~mask)) for name, mask in present.items()}
    return len(frame), missing, len(complete), frame.iloc[complete[:1]]


def _completed(
    partition: Partition, variables: Sequence[str], dtypes: Mapping[str, Any]
) -> Partition:
    frame = partition.frame
    frame = frame[all_present(_present(frame, variables).values(), len(frame))].astype(dtypes)
    # To astype(), unordered categories are the same in any order.
    for name, dtype in dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.set_categories(dtype.categories)
    return Partition(partition.number, frame)


def _common_dtype(columns: list[pd.Series]) -> Any:
    if not all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        return pd.concat(columns).dtype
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
