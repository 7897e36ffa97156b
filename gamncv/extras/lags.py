"""The history of an exposure, as the matrix columns of a distributed lag model."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Index
from gamncv.data.columns import read_column
from gamncv.data.frames import as_frame, find_column, from_matrix
from gamncv.errors import DataError, GamError, brief
from gamncv.nei.arguments import by_names, column_name
from gamncv.nei.sites import Sites
from gamncv.results.calls import check_room, public


@public
def lags(
    data: Any,
    columns: str | Sequence[str],
    lag: int | Sequence[int],
    along: str | None = None,
    by: str | Sequence[str] | None = None,
    *,
    name: str = "lag",
) -> pd.DataFrame:
    """Add each exposure's history as a matrix column, for a term such as te(temp_lags, lag).

    Earlier values are found by time. One that falls in a gap or before the start of its series is
    missing, so a fit leaves out that row.

    Parameters
    ----------
    data : DataFrame or dict
        The rows, in any order. They are not changed.
    columns : str or list of str
        The exposures. Each gets a column with "_lags" after its name.
    lag : int or list of int
        The longest lag, counted from 0 in steps of the series; or else all the lags.
    along : str, optional
        The column of times. By default the rows are taken to be in order and without gaps.
    by : str or list of str, optional
        Columns that define separate series.
    name : str, default "lag"
        That of the matrix column which holds the lags themselves.

    Returns
    -------
    pandas.DataFrame
        A copy of the data with the new columns.

    See Also
    --------
    GAM.relative_risk : The effect of the exposure, in all and by lag.

    Examples
    --------
    >>> found = lags({"day": [1, 2, 3, 5], "temp": [10, 20, 30, 50]}, "temp", 1, along="day")
    >>> [row.tolist() for row in found["temp_lags"]]
    [[10.0, nan], [20.0, 10.0], [30.0, 20.0], [50.0, nan]]
    """
    frame, steps = as_frame(data), _steps(lag)
    exposures = [
        column_name(x, "`columns`") for x in ([columns] if np.ndim(columns) == 0 else columns)
    ]
    check_room(f"{len(steps):,} lags", 4 * len(frame) * len(steps) * len(exposures))
    source, added = _sources(frame, steps, along, by_names(by)), {}
    for exposure in exposures:
        column = read_column(find_column(frame, exposure), exposure)
        if column.type.kind not in ("number", "boolean") or column.type.width:
            raise DataError(f"{exposure!r} holds {column.type}, and an exposure must be numbers.")
        added[f"{exposure}_lags"] = np.r_[np.where(column.present, column.values, np.nan), np.nan][
            source
        ]
    added[column_name(name, "`name`")] = np.broadcast_to(steps.astype(float), source.shape)
    for key, matrix in added.items():
        if key in frame and not np.array_equal(read_column(frame[key], key).values, matrix):
            raise DataError(
                f"The data have another column {key!r} already. Rename it, or for a second set of "
                "lags give name=."
            )
    return frame.assign(**{key: from_matrix(matrix).array for key, matrix in added.items()})


def _steps(lag: Any) -> Index:
    given = list(lag) if pd.api.types.is_list_like(lag) else [lag]
    if not all(isinstance(x, Integral) and abs(int(x)) < 10**6 for x in given):
        raise GamError(f"lag must be a whole number of steps, or a list of them, not {brief(lag)}.")
    steps = np.array(given, int) if pd.api.types.is_list_like(lag) else np.arange(lag + 1)
    if len(set(steps)) < max(len(steps), 2):
        raise GamError(f"A distributed lag needs two or more different lags, not {brief(lag)}.")
    return steps


def _sources(frame: pd.DataFrame, steps: Index, along: str | None, by: Sequence[str]) -> Index:
    """For each row and lag, the row that has the exposure, or -1."""
    times = [] if along is None else [column_name(along, "`along`")]
    placed = np.ones(len(frame), bool)
    for key in (*times, *by):
        placed &= find_column(frame, key).notna().to_numpy()
    if not placed.any():
        raise DataError("No row has a time and a group. Give some that do.")
    sites = Sites.read(frame, placed, times, by)
    if sites.counts is None:
        raise DataError(
            f"The values of {along!r} are not a whole number of steps apart, so they have no "
            "lags. Round them to a common step."
        )
    known = pd.MultiIndex.from_arrays([sites.group, sites.counts])
    if not known.is_unique:
        raise DataError(
            f"Several rows of one series have the same {along!r}, so their history is ambiguous. "
            "Name the series with by=, or find the lags in a frame of one row a time, and merge it."
        )
    rows, found = np.r_[np.flatnonzero(placed), -1], np.full((len(frame), len(steps)), -1)
    for j, step in enumerate(steps):
        earlier = pd.MultiIndex.from_arrays([sites.group, sites.counts - step])
        found[placed, j] = rows[known.get_indexer(earlier)]
    return found
