"""Survival curves and residuals of a Cox model, and follow-up split for a Poisson one."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.data.columns import read_column
from gamncv.data.frames import as_frame, find_column
from gamncv.errors import DataError, GamError, brief, without_numpy_warnings
from gamncv.families.cox import CoxPH
from gamncv.fit.cox import RiskSets
from gamncv.formula import OFFSET
from gamncv.formula.parser import Call, Constant, is_call, parse
from gamncv.formula.variables import all_present, read_columns, select
from gamncv.inference.estimate import Estimate
from gamncv.results.calls import check_room
from gamncv.results.predict import aligned, critical_value, encoded

NUMBERS = ["fit", "se", "lower", "upper"]


def survival(
    estimate: Estimate, newdata: Any, times: Any, level: float, exclude: Any = None
) -> pd.DataFrame:
    """At each row's own time; or with `times`, a row for each row and time."""
    family, design, z = estimate.model.family, estimate.model.design, critical_value(level)
    if not isinstance(family, CoxPH) or (baseline := family.baseline) is None:
        raise GamError(f"Survival curves are for the cox.ph family, not for {family.name}.")
    table, complete, index, excluded = encoded(estimate, newdata, exclude)
    own, strata = (x[complete] for x in _times_and_strata(estimate, newdata, times is None))
    grid = own[:, None] if times is None else np.tile(_as_times(times), (table.n, 1))
    check_room("times=", 8 * grid.size)
    X, root = design.matrix(table.columns, excluded), estimate.root()
    ratio, known = np.exp(X @ estimate.beta + table.columns[OFFSET][:, 0]), ~np.isnan(own + strata)
    values = np.full((len(index), grid.shape[1], len(NUMBERS)), np.nan)
    for j, column in enumerate(grid[known].T):
        at = baseline.locate(column, strata[known])
        slopes = (X[known] * baseline.hazard[at, None] - baseline.slopes[at]) @ root
        H = ratio[known] * baseline.hazard[at]
        se = ratio[known] * np.sqrt(baseline.variance[at] + np.vecdot(slopes, slopes))
        factor = np.exp(z * se / np.where(H > 0, H, 1))  # the band is symmetric in log H
        found = np.exp(-H), np.exp(-H) * se, np.exp(-H * factor), np.exp(-H / factor)
        values[np.flatnonzero(complete)[known], j] = np.transpose(found)
    frame = pd.DataFrame(values.reshape(-1, len(NUMBERS)), index.repeat(grid.shape[1]), NUMBERS)
    if times is not None:
        frame.insert(0, "time", np.tile(_as_times(times), len(index)))
    return frame


def _as_times(times: Any) -> Array:
    try:
        values = np.array(times, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or np.isnan(values).any():
        raise GamError(f"times must be numbers on the scale of the response, not {brief(times)}.")
    return values


def _times_and_strata(estimate: Estimate, newdata: Any, timed: bool) -> Array:
    """Of all the rows, (2, n). The times are zeros unless they are asked for."""
    model, encoder = estimate.model, estimate.model.design.encoder
    if newdata is None:
        found = np.full((2, len(model.data.whole.table.complete)), np.nan)
        found[:, model.data.whole.table.complete] = model.data.whole.y[:, :2].T
        return found
    response: Any = parse(model.design.formulas[0])[0]
    nodes = [response, Constant(1.0, "1")]
    if isinstance(response, Call) and is_call(response, "cbind", "Surv"):
        nodes[0], second = response.arguments[:2]
        nodes[1] = (
            second
            if response.function == "cbind"
            else dict(response.keywords).get("strata", nodes[1])
        )
    paired = getattr(encoder.types.get(getattr(response, "name", "")), "width", None)
    nodes[0] = nodes[0] if timed or paired else Constant(0.0, "0")
    frame = as_frame(newdata, encoder.types)
    columns = read_columns(frame, nodes)
    present = all_present((column.present for column in columns.values()), len(frame))
    values = [encoder.evaluator.value(node, select(columns, present)) for node in nodes]
    found = np.full((2, len(frame)), np.nan)
    found[0, present], found[1, present] = values[0].T[:2] if paired else values
    return found


def residuals_by_coefficient(estimate: Estimate, type: str) -> pd.DataFrame:
    """Schoenfeld's or the score residuals."""
    rows, design = estimate.model.data.whole, estimate.model.design
    values = getattr(RiskSets.of(rows.y), type)(design.matrix(rows.table.columns), estimate.eta[0])
    return aligned(values, rows.table.complete, rows.table.index, list(design.names), squeeze=False)


@without_numpy_warnings
def split_follow_up(data: Any, time: str, event: str, breaks: Any = 20) -> pd.DataFrame:
    """Split each subject's follow-up into intervals, so that a Poisson model fits the hazard.

    That model can be fitted by NCV, and its effects may change with time. Give it a smooth of
    `midpoint` for the baseline hazard, the offset log(exposure), and `nei.groups("subject")`.

    Parameters
    ----------
    data : DataFrame or dict
        A row for each subject.
    time : str
        The column of positive follow-up times.
    event : str
        The column that is 1 or True if follow-up ended in the event, and 0 if it was censored.
    breaks : int or array, default 20
        The times at which to split, or the number of intervals, which then have about equally
        many events.

    Returns
    -------
    pandas.DataFrame
        A row for each subject and interval at risk. It has the columns of `data`, with `event`
        now 1 only in the interval of the event, and adds `subject` (the position of the row in
        `data`), `start`, `stop`, `midpoint` (that of the whole interval) and `exposure`.

    See Also
    --------
    families.CoxPH : Needs no intervals, but is fitted by REML.

    Examples
    --------
    >>> from gamncv import split_follow_up
    >>> rows = split_follow_up({"t": [3.0, 1.5], "died": [1, 0]}, "t", "died", breaks=[2])
    >>> rows[["subject", "exposure", "died"]].values.tolist()
    [[0.0, 2.0, 0.0], [0.0, 1.0, 1.0], [1.0, 1.5, 0.0]]
    """
    frame = as_frame(data)
    columns = [read_column(find_column(frame, name), name) for name in (time, event)]
    if any(c.type.kind not in ("number", "boolean") or c.type.width for c in columns):
        raise DataError(f"{time!r} and {event!r} must be columns of numbers. Convert them.")
    t, happened = (np.where(column.present, column.values, np.nan) for column in columns)
    if (bad := ~(np.isfinite(t) & (t > 0) & np.isin(happened, (0, 1)))).any() or not len(t):
        where = f"Row {frame.index[bad.argmax()]} has not" if len(t) else "No row has"
        raise DataError(
            f"{where} a positive {time!r} and an {event!r} of 0 or 1. Correct the data."
        )
    added = ["subject", "start", "stop", "midpoint", "exposure"]
    for name in filter(frame.columns.__contains__, added):
        raise DataError(f"The data already have a column {name!r}, which would be lost. Rename it.")
    if isinstance(breaks, Integral):
        if not 0 < int(breaks) <= 10_000:
            raise GamError(
                f"breaks must be from 1 to 10,000 intervals, or their ends, not {breaks}."
            )
        breaks = np.quantile(
            t[happened > 0] if happened.any() else t, np.arange(1, int(breaks)) / int(breaks)
        )
    ends = np.unique(np.r_[0, np.clip(_as_times(breaks), 0, t.max()), t.max()])
    counts = ends.searchsorted(t)
    who = np.arange(len(t)).repeat(counts)
    j = np.arange(len(who)) - (counts.cumsum() - counts)[who]
    stop = np.minimum(ends[j + 1], t[who])
    values = who, ends[j], stop, (ends[j] + ends[j + 1]) / 2, stop - ends[j]
    new = {
        event: (happened[who] * (stop == t[who])).astype(int),
        **dict(zip(added, values, strict=True)),
    }
    return frame.iloc[who].reset_index(drop=True).assign(**new)
