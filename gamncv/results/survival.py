"""Survival curves and residuals of a Cox model, and follow-up split for a Poisson one."""

from collections.abc import Hashable
from contextlib import suppress
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.data.columns import read_column, read_column_as
from gamncv.data.factors import as_factor, level_label, matched, used_levels
from gamncv.data.frames import as_frame, as_series, find_column
from gamncv.errors import DataError, GamError, brief, some, warn, without_numpy_warnings
from gamncv.families.cox import CoxPH
from gamncv.families.risk_sets import RiskSets, entry
from gamncv.formula import OFFSET
from gamncv.formula.expressions import names_in
from gamncv.formula.survival import Reader, Surv, indicator
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import critical_value
from gamncv.results.calls import check_room
from gamncv.results.predict import aligned, encoded
from gamncv.results.residuals import residuals
from gamncv.runtime import require_memory

NUMBERS = ["fit", "se", "lower", "upper"]


def survival(
    estimate: Estimate, newdata: Any, times: Any, level: float, exclude: Any = None
) -> pd.DataFrame:
    """Over each row's own follow-up; or with `times`, a row for each row and time."""
    family, design, z = estimate.model.family, estimate.model.design, critical_value(level)
    if not isinstance(family, CoxPH) or (baseline := family.baseline) is None:
        raise GamError(f"Survival curves are for the cox.ph family, not for {family.name}.")
    grid = None if times is None else _as_times(times, "times")
    table, complete, index, excluded = encoded(estimate, newdata, exclude)
    count = 1 if grid is None else len(grid)
    check_room("times=", 12 * len(index) * count)
    follow_up = _follow_up(estimate, family, newdata, grid is None)[:, complete]
    known = ~np.isnan(follow_up).any(axis=0)
    start, stop, strata = follow_up[:, known]
    X, root = design.matrix(table.columns, excluded)[known], estimate.root()
    eta, since = X @ estimate.beta + table.columns[OFFSET][known, 0], baseline.locate(start, strata)
    values = np.full((len(index), count, len(NUMBERS)), np.nan)
    for j in range(count):
        until = baseline.locate(stop if grid is None else np.full(len(X), grid[j]), strata)
        hazard, variance, slopes = (
            x[until] - x[since] for x in (baseline.hazard, baseline.variance, baseline.slopes)
        )
        slopes = (X * hazard[:, None] - slopes) @ root
        log_H = eta + baseline.log_hazard(since, until)
        se = np.sqrt(variance + np.vecdot(slopes, slopes)) / np.where(hazard > 0, hazard, 1)
        fit, lower, upper = (np.exp(-np.exp(log_H + side * z * se)) for side in (0, 1, -1))
        found = fit, np.exp(log_H - np.exp(log_H)) * se, lower, upper
        values[np.flatnonzero(complete)[known], j] = np.transpose(found)
    frame = pd.DataFrame(values.reshape(-1, len(NUMBERS)), index.repeat(count), NUMBERS)
    if grid is not None:
        frame.insert(0, "time", np.tile(grid, len(index)))
    return frame


def _as_times(times: Any, name: str) -> Array:
    """Dates and durations count in days, as they do in the data."""
    listed = times if pd.api.types.is_list_like(times) else [np.asarray(times)[()]]
    with suppress(GamError):
        column = read_column(as_series(listed, name), name)
        if isinstance(column.values, np.ndarray) and not column.type.width and column.present.all():
            return column.values.astype(float)
    raise GamError(f"{name} must be numbers on the scale of the response, not {brief(times)}.")


def _follow_up(estimate: Estimate, family: CoxPH, newdata: Any, timed: bool) -> Array:
    """The start, the stop and the stratum's number of all the rows, (3, n).

    Unless they are `timed`, all start at minus infinity and need no stop.
    """
    design = estimate.model.design
    if newdata is None:
        rows = estimate.model.data.whole
        found = np.full((3, len(rows.table.complete)), np.nan)
        found[:, rows.table.complete] = entry(rows.y), rows.y[:, 0], rows.y[:, 1]
        found[0] = found[0] if timed else -np.inf
        return found
    types, frame = design.encoder.types, as_frame(newdata, design.encoder.types)
    surv = Surv.in_design(design)
    paired = any(types[name].width for name in names_in(surv.time) if name in types)
    wanted = [*surv.strata, *surv.times * (timed or paired)]
    names = [name for node in wanted for name in names_in(node) if name in types]
    columns = {name: read_column_as(find_column(frame, name), name, types[name]) for name in names}
    reader = Reader(surv, design.encoder.evaluator, columns, len(frame))
    found = np.empty((3, len(frame)))
    found[:2] = reader.follow_up() if timed else -np.inf
    if (late := found[0] > found[1]).any():
        raise DataError(
            f"The start {surv.start} is after the stop {surv.time} in row "
            f"{frame.index[late.argmax()]}. Correct it, or give times= to survival()."
        )
    assert family.baseline is not None
    stratified = surv.strata or paired
    found[2] = _stratum_numbers(family, reader) if stratified else family.baseline.strata[0]
    return found


def _stratum_numbers(family: CoxPH, reader: Reader) -> Array:
    assert family.baseline is not None
    with_events, labels = np.unique(family.baseline.strata), family.strata
    numbers = with_events if labels is None else 1.0 + np.arange(len(labels))
    if labels is None and reader.surv.strata:
        strata: Any = as_factor(reader.numbers(reader.surv.strata[0]))
    else:
        strata = reader.strata()
    labels = labels or tuple(map(level_label, numbers))
    codes = matched(strata, labels, ordered=False).codes
    if (unseen := (codes < 0) & (strata.codes >= 0)).any():
        raise DataError(
            f"The fit has no stratum {some(used_levels(strata[unseen]))}, and so no baseline "
            f"hazard for it. Use one of {some(labels)}, or predict with type='link'."
        )
    if (empty := (codes >= 0) & ~np.isin(numbers[codes], with_events)).any():
        warn(
            f"The stratum {some(used_levels(strata[empty]))} had no events, so its survival is "
            "estimated as 1, with a meaningless interval of no width. Merge it with another."
        )
    return np.where(codes < 0, np.nan, numbers[codes])


def hazard_residuals(estimate: Estimate, type: str) -> Any:
    """Martingale residuals; or for each coefficient, Schoenfeld's or the score residuals."""
    rows, design = estimate.model.data.whole, estimate.model.design
    place = rows.table.complete, rows.table.index
    if type == "martingale":
        return aligned(residuals(estimate, "response")[:, None], *place, ["residuals"])
    sets = RiskSets.of(rows.y, rows.w)
    values = getattr(sets, type)(sets.centred(design.matrix(rows.table.columns)), estimate.eta[0])
    return aligned(values, *place, list(design.names), squeeze=False)


@without_numpy_warnings
def split_follow_up(
    data: Any, time: str, event: str, breaks: Any = 20, *, start: str | None = None
) -> pd.DataFrame:
    """Split each subject's follow-up into intervals, so that a Poisson model fits the hazard.

    That model can be fitted by NCV, and its effects may change with time. Give it a smooth of
    `midpoint` for the baseline hazard, the offset log(exposure), and `nei.groups("subject")`.

    Parameters
    ----------
    data : DataFrame or dict
        A row for each subject.
    time : str
        The column of the times at which follow-up ended. Durations count in days.
    event : str
        The column that is 1 or True if follow-up ended in the event, and 0 if it was censored. As
        in `Surv`, it may instead hold 2 and 1.
    breaks : int or array, default 20
        The times at which to split, or the number of intervals, which then have about equally
        many events.
    start : str, optional
        The column of the times at which follow-up began. By default those are zero.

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
    since, t, happened = _subjects(frame, time, event, start)
    added = ["subject", "start", "stop", "midpoint", "exposure"]
    for name in filter(frame.columns.__contains__, added):
        if name != {"start": start, "stop": time}.get(name):
            raise DataError(
                f"The data already have a column {name!r}, which would be lost. Rename it."
            )
    if isinstance(breaks, Integral):
        if not 0 < int(breaks) <= 10_000:
            raise GamError(
                f"breaks must be from 1 to 10,000 intervals, or their ends, not {breaks}."
            )
        breaks = np.quantile(
            t[happened > 0] if happened.any() else t, np.arange(1, int(breaks)) / int(breaks)
        )
    span = since.min(), t.max()
    ends = np.unique(np.r_[span, np.clip(_as_times(breaks, "breaks"), *span)])
    first = ends.searchsorted(since, "right") - 1
    counts = ends.searchsorted(t) - first
    # The copied columns, half as much again while they are gathered, and our own dozen.
    row_bytes = 1.5 * frame.memory_usage(index=False).sum() / len(frame) + 12 * 8
    require_memory(
        f"Splitting the follow-up into {counts.sum():,} rows",
        counts.sum() * row_bytes,
        f"Give fewer breaks than {len(ends) - 1:,}, or only the columns that the model uses.",
    )
    who = np.arange(len(t)).repeat(counts)
    j = np.arange(len(who)) - (counts.cumsum() - counts - first)[who]
    begin, stop = np.maximum(ends[j], since[who]), np.minimum(ends[j + 1], t[who])
    values = who, begin, stop, (ends[j] + ends[j + 1]) / 2, stop - begin
    rows = frame.reset_index(drop=True).take(who)
    rows.index = pd.RangeIndex(len(who))
    rows[event] = (happened[who] * (stop == t[who])).astype(int)
    for name, column in zip(added, values, strict=True):
        rows[name] = column
    return rows


def _subjects(frame: pd.DataFrame, time: str, event: str, start: str | None) -> list[Array]:
    """When each one's follow-up began and ended, and whether it ended in the event."""
    found = [np.zeros(len(frame))] * (start is None)
    for name in [start] * (start is not None) + [time, event]:
        if not isinstance(name, Hashable):
            raise DataError(f"Give the name of a column, not {brief(name)}.")
        column = read_column(find_column(frame, cast(str, name)), str(name))
        if column.type.kind not in ("number", "boolean", "duration") or column.type.width:
            raise DataError(f"{name!r} must be a column of numbers, not {column.type}. Convert it.")
        found.append(np.where(column.present, column.values, np.nan))
    since, t, happened = found[0], found[1], indicator(found[2])
    if (
        bad := ~(np.isfinite(t - since) & (t > since) & np.isin(happened, (0, 1)))
    ).any() or not len(t):
        where = f"Row {frame.index[bad.argmax()]} has not" if len(t) else "No row has"
        later = f"a positive {time!r}" if start is None else f"a {time!r} after its {start!r}"
        raise DataError(f"{where} {later} and an {event!r} of 0 or 1. Correct the data.")
    return [since, t, happened]
