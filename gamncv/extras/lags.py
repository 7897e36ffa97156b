"""The matrices of a distributed lag: each row's history of an exposure, and the lags."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.data.columns import read_column
from gamncv.data.frames import as_frame, find_column, from_matrix
from gamncv.errors import DataError, GamError, rows, warn
from gamncv.nei.arguments import by_names, column_name, column_names, is_number
from gamncv.nei.sites import Sites
from gamncv.results.calls import check_room, public
from gamncv.results.exposures import LAG, SUFFIX, listed_lags


@public
def lags(
    data: Any,
    exposure: str | Sequence[str],
    lag: int | Sequence[int],
    *,
    along: str,
    by: str | Sequence[str] | None = None,
    name: str = LAG,
) -> Any:
    """Add the matrices for a distributed lag, such as `te(x_lags, lag)` or `s(lag, by=x_lags)`.

    Lags are found by time, so the rows may be in any order. An entry is missing if its time is
    absent from the row's group, or has no exposure. A fit leaves out rows with such entries.

    Parameters
    ----------
    data : DataFrame or dict
        At most one row for each time in each group.
    exposure : str or list of str
        The columns whose histories are wanted.
    lag : int, range or list of int
        The longest lag, so that 21 means 0 to 21; or else the lags themselves. They count the
        steps of the series: days if the dates are daily, and months if they are monthly.
    along : str
        The column of times: numbers, dates or durations.
    by : str or list of str, optional
        The columns whose groups are separate series.
    name : str, default "lag"
        The name of the matrix of lags. Exposures with different lags need different names.

    Returns
    -------
    DataFrame or dict
        A copy of the data with a matrix `x_lags` for each exposure `x`, and the matrix of lags.
        A polars frame or a dict stays one, and anything else becomes a pandas frame.

    See Also
    --------
    GAM.relative_risk : The effect of the exposure, over all lags or by lag.
    GAM.attributable : The cases that are due to it.

    Examples
    --------
    >>> from gamncv import lags
    >>> lags({"day": [1, 2, 4], "x": [10, 20, 40]}, "x", 2, along="day")["x_lags"]
    array([[10., nan, nan],
           [20., 10., nan],
           [40., nan, 20.]])
    """
    exposures, groups = column_names(exposure, "`exposure`"), by_names(by)
    along, name = column_name(along, "`along`"), column_name(name, "`name`")
    names = [x + SUFFIX for x in exposures]
    if name in names:
        raise GamError(f"{name!r} is to hold an exposure's history. Choose another name=.")
    frame = as_frame(data, [*exposures, along, *groups, *names, name])
    steps = _steps(lag, len(frame) * (len(exposures) + 3))
    added = {name: np.tile(steps, (len(frame), 1))}
    values = [_numbers(frame, x) for x in exposures]
    earlier = _earlier_rows(frame, along, groups, steps)
    added = {key: np.r_[x, np.nan][earlier] for key, x in zip(names, values, strict=True)} | added
    _check_names(frame, added, name)

    if isinstance(data, Mapping):
        return {**data, **added}
    if (polars := sys.modules.get("polars")) and isinstance(data, polars.DataFrame):
        return data.with_columns(polars.Series(key, X) for key, X in added.items())
    result = as_frame(data).copy()
    for key, X in added.items():
        result[key] = from_matrix(X).to_numpy()
    return result


def _steps(lag: Any, height: int) -> Array:
    """The lags, if there is room for matrices of this height."""
    if is_number(lag) and lag >= 0 and lag == int(lag):
        lag = range(int(lag) + 1)
    if isinstance(lag, Sequence):
        check_room(f"{len(lag):,} lags", height * len(lag))
    steps = listed_lags(lag)
    if is_number(lag) or (steps % 1).any():
        raise GamError(
            "lag counts whole steps of the series. Give the longest, such as 21, or a list of them."
        )
    return steps


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    column = read_column(find_column(frame, name), name)
    if column.type.kind not in ("number", "boolean") or column.type.width:
        raise DataError(f"The exposure {name!r} holds {column.type}. Give it one number a row.")
    return np.where(column.present, column.values, np.nan)


def _earlier_rows(frame: pd.DataFrame, along: str, by: Sequence[str], steps: Array) -> Index:
    """For each row and lag, the row of its group that is so many steps earlier, or else -1."""
    labels = find_column(frame, along)
    placed = np.all([find_column(frame, key).notna() for key in (along, *by)], axis=0)
    if not placed.any():
        raise DataError(f"No row has both a time in {along!r} and a group. Give some that do.")
    if isinstance(kind := frame[along].dtype, pd.CategoricalDtype) and kind.ordered:
        # A level without rows is a gap.
        frame = frame.assign(**{along: frame[along].cat.codes})
    sites, own = Sites.read(frame, placed, [along], by), np.flatnonzero(placed)
    if sites.step is None or sites.counts is None:
        raise DataError(
            f"The times in {along!r} have no regular step, so a lag has no meaning. Round them to "
            "one, such as a day."
        )
    if (tied := own[sites.order[sites.gaps < sites.step.size / 2]]).size:
        raise DataError(
            f"{along!r} repeats a time in {rows(len(tied))}, such as {labels.iloc[tied[0]]}, "
            f"in a series whose step is {sites.step}. Name the columns that tell the series apart "
            "with by=, or keep one row for each time."
        )
    times = pd.MultiIndex.from_arrays([sites.group, sites.counts])
    earlier = np.full((len(frame), len(steps)), -1)
    for j, step in enumerate(steps):
        found = times.get_indexer(pd.MultiIndex.from_arrays([sites.group, sites.counts - step]))
        earlier[own, j] = np.where(found < 0, -1, own[found])
    if len(frame) > np.ptp(steps) + 1 and (earlier < 0).any(axis=1).all():
        warn(
            f"No row has all its lags, with {along!r} in steps of {sites.step}. Use fewer lags, or "
            "if the gaps are not to count, number the times and use that column for along=."
        )
    return earlier


def _check_names(frame: pd.DataFrame, added: Mapping[str, Array], name: str) -> None:
    """An earlier history may be replaced, but not the lags that other histories go with."""
    for key in added.keys() & set(frame.columns):
        old = read_column(find_column(frame, key), key)
        if key == name and not np.array_equal(np.ravel(old.values), added[key].ravel()):
            raise DataError(
                f"The data already have a column {name!r}, which does not hold these lags. Drop "
                f"it, or name the new one with name='{name}2'."
            )
        if not old.type.width and added[key].shape[1] > 1:
            raise DataError(f"The data already have a column {key!r}. Rename it.")
